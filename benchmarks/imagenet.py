"""The paper's ImageNet experiment with ResNet-50, on your own copy of the images: `make bench-imagenet`.

The folder holds validation images, and a `labels.csv` with the columns `file` and `label` (0 to 999). The
models' logits are kept in runs/benchmarks, so only the first run is slow.
"""

import argparse
import csv
import hashlib
import warnings
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from populations import CACHE, label_multiple, print_table
from torch import Tensor
from tqdm.auto import tqdm
from transformers import AutoImageProcessor, AutoModelForImageClassification

from lightning_ssrcps import CertificateWarning, PredictionSets, certify

MODEL, IMPUTER = "microsoft/resnet-50", "google/vit-base-patch16-224"
METHODS = ("labeled", "binary", "wsr", "clt", "imputed", "auto")
ALPHA, DELTA, SIDE, BATCH = 0.15, 0.1, 224, 16


def read_labels(folder: Path) -> tuple[list[Path], Tensor]:
    with (folder / "labels.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    return [folder / row["file"] for row in rows], torch.tensor([int(row["label"]) for row in rows])


@torch.inference_mode()
def logits_of(name: str, files: list[Path], crop: bool) -> Tensor:
    key = hashlib.sha256(repr((name, crop, [(f.name, f.stat().st_size) for f in files])).encode())
    path = CACHE / f"imagenet_{key.hexdigest()[:16]}.pt"
    if not path.exists():
        processor = AutoImageProcessor.from_pretrained(name)
        model, parts = AutoModelForImageClassification.from_pretrained(name), []
        for start in tqdm(range(0, len(files), BATCH), name):
            images = [Image.open(file).convert("RGB") for file in files[start : start + BATCH]]
            if not crop:
                images = [image.resize((SIDE, SIDE), Image.Resampling.BICUBIC) for image in images]
            parts.append(model(**processor(images, do_resize=crop, return_tensors="pt")).logits)
        CACHE.mkdir(parents=True, exist_ok=True)
        torch.save(torch.cat(parts), path)
    return torch.load(path)


def thresholds(
    logits: Tensor, labels: Tensor, imputed: Tensor | None, method: str, n: int, splits: int
) -> list[float]:
    """Samples are drawn with replacement, so the images are the population and the true risk is known."""
    found = []
    for seed in range(splits):
        rows = np.random.default_rng(seed).integers(len(labels), size=len(labels))
        i, j = rows[:n], rows[n:]
        options = {} if imputed is None else {"imputed": imputed[i], "unlabeled_imputed": imputed[j]}
        options |= {"alpha": ALPHA, "delta": DELTA, "method": method, "seed": seed}
        found.append(certify(PredictionSets("aps"), logits[i], labels[i], logits[j], **options).threshold)
    return found


def risks_and_sizes(logits: Tensor, labels: Tensor, levels: list[float]) -> np.ndarray:
    """True miscoverage and mean set size at each threshold, [2, thresholds], over APS's uniform draw."""
    p, order = logits.double().softmax(dim=1).sort(dim=1, descending=True)
    likelier, is_true = p.cumsum(dim=1) - p, order == labels[:, None]
    chances = (((level - likelier) / p).clamp(0, 1) for level in levels)
    return np.array([[1 - chance[is_true].mean(), chance.sum(dim=1).mean()] for chance in chances]).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no-crop", action="store_true", help="for images that were cropped already")
    parser.add_argument("--no-imputer", action="store_true", help="leave out ViT, which is the slower model")
    parser.add_argument("--labels", type=int, default=130)
    parser.add_argument("--splits", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore", CertificateWarning)

    files, labels = read_labels(args.folder)
    names = [MODEL] if args.no_imputer else [MODEL, IMPUTER]
    logits = {name: logits_of(name, files, not args.no_crop) for name in names}
    for name, outputs in logits.items():
        print(f"{name}: {(outputs.argmax(dim=1) == labels).double().mean():.1%} of {len(labels):,} images")

    runs = {f"`{method}`": (None, method) for method in METHODS}
    if IMPUTER in logits:
        runs["`auto`, with ViT as the imputer"] = logits[IMPUTER], "auto"
    results = {
        name: risks_and_sizes(
            logits[MODEL], labels, thresholds(logits[MODEL], labels, *run, args.labels, args.splits)
        )
        for name, run in runs.items()
    }
    rows = []
    for name, (risks, sizes) in results.items():
        multiple = label_multiple(risks, results["`labeled`"][0], ALPHA)
        figures = f"{1 - risks.mean():.3f}", f"{sizes.mean():.1f}", f"{np.mean(risks > ALPHA):.0%}"
        rows.append([name, *figures, f"{multiple:.2f}" if risks.mean() < ALPHA else "-"])
    print_table(["Method", "Coverage", "Set size", "Splits above α", "Label multiple"], rows)


if __name__ == "__main__":
    main()
