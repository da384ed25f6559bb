import pytest

from tests.cli.running import LABELS, TEXTS, calibrate
from tests.llm import tiny


@pytest.fixture(scope="session")
def work(tmp_path_factory):
    """A folder with a model, files of texts, and `saved`, calibrated from them."""
    work = tmp_path_factory.mktemp("cli")
    tiny.save_model(work / "model")
    tiny.save_model(work / "other", tiny.model())
    (work / "texts.txt").write_text("\n".join(TEXTS[38:]))
    rows = [
        f"{text};{['NEGATIVE', 'Positive'][label]}" for text, label in zip(TEXTS[:40], LABELS, strict=False)
    ]
    (work / "labeled.csv").write_text("\n".join(["My reviews", "Text;Label", *rows]), "utf-16")
    files = ["--unlabeled", work / "texts.txt", "--labeled", work / "labeled.csv"]
    assert calibrate(work, work / "saved", *files, "--bias-texts", 30) == 0
    return work
