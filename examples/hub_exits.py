"""From a hub name to a certified folder and back, with no labels. It takes a few minutes on a CPU."""

from functools import partial

from imdb_data import load_reviews
from torch.utils.data import DataLoader
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from lightning_ssrcps import EarlyExit, EarlyExitModule, add_exits, certify_model

NAME = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"


def main(texts: list[str], folder: str = "runs/hub_exits", alpha: float = 0.02) -> EarlyExitModule:
    model = AutoModelForSequenceClassification.from_pretrained(NAME)
    tokenizer = AutoTokenizer.from_pretrained(NAME)
    encode = partial(tokenizer, padding=True, truncation=True, return_tensors="pt")
    fitting, calibration = (DataLoader(half, 32, collate_fn=encode) for half in (texts[::2], texts[1::2]))

    exits = add_exits(model, fitting)
    served = certify_model(EarlyExit(marginal=True), exits, unlabeled=calibration, alpha=alpha)
    served.save_pretrained(folder, tokenizer)

    served = EarlyExitModule.from_pretrained(folder)
    print(served.certificate)
    print(served(encode(["A joy.", "Not what I hoped for."])))
    return served


if __name__ == "__main__":
    main([" ".join(review.split()[-20:]) for review in load_reviews()[0][:3000]])
