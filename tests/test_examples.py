"""The examples run from end to end, on small stand-ins for their data."""

import gzip
import hashlib
import struct
import sys
from pathlib import Path

import fashion_abstention
import fashion_cascade
import fashion_data
import fashion_scenes
import fashion_sets
import fashion_shift
import imdb_early_exit
import imdb_llm
import numpy as np
import pytest
import torch

from tests.llm import tiny
from tests.support import quietly


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that what seed_everything sets is undone


@pytest.fixture
def idx_files(tmp_path):
    """Three images a file, each filled with its label."""
    (folder := tmp_path / "idx").mkdir()
    for index, name in enumerate(fashion_data.MD5):
        values = np.arange(3, dtype=np.uint8) + 3 * (index // 2)
        values = np.tile(values[:, None, None], (1, 28, 28)) if "images" in name else values
        header = struct.pack(f">4B{values.ndim}I", 0, 0, 8, values.ndim, *values.shape)
        (folder / f"{name}.gz").write_bytes(gzip.compress(header + values.tobytes()))
    return folder


def test_idx_files_are_read_gzipped_or_not(idx_files):
    zipped = idx_files / "t10k-images-idx3-ubyte.gz"
    zipped.with_suffix("").write_bytes(gzip.decompress(zipped.read_bytes()))
    zipped.unlink()
    images, labels = fashion_data.load_fashion(idx_files)
    assert images.shape == (6, 1, 28, 28)
    assert sorted(labels.tolist()) == list(range(6))
    assert (255 * images[:, 0, 5, 5]).round().tolist() == labels.tolist()


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: b"<html>", lambda data: b""])
def test_a_damaged_idx_file_is_named(idx_files, damage):
    path = idx_files / "train-images-idx3-ubyte.gz"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=r"train-images.* is not a whole IDX file"):
        fashion_data.load_fashion(idx_files)


def test_downloads_are_checked_before_they_are_kept(idx_files, tmp_path, monkeypatch):
    with pytest.raises(OSError, match="damaged"):
        fashion_data.download(tmp_path / "cache", idx_files.as_uri())
    assert not list((tmp_path / "cache").iterdir())
    for name in fashion_data.MD5:
        checksum = hashlib.md5((idx_files / f"{name}.gz").read_bytes()).hexdigest()
        monkeypatch.setitem(fashion_data.MD5, name, checksum)
    folder = fashion_data.download(tmp_path / "cache", idx_files.as_uri())
    assert len(fashion_data.load_fashion(folder)[1]) == 6


@pytest.mark.parametrize(
    ("example", "result"),
    [(fashion_sets, "coverage"), (fashion_abstention, "answered"), (fashion_shift, "Drift: the")],
)
def test_fashion(example, result, monkeypatch, capsys):
    labels = torch.randint(10, (70_000,))
    images = torch.rand(70_000, 1, 28, 28)
    images[range(len(labels)), 0, labels] += 0.5
    monkeypatch.setattr(example, "load_fashion", lambda folder: (images, labels))
    monkeypatch.setattr(sys, "argv", ["example", "--epochs", "1"])
    with quietly():
        example.main()
    printed = capsys.readouterr().out
    assert "Certified: " in printed
    assert result in printed


def test_fashion_scenes(tmp_path, monkeypatch, capsys):
    labels = torch.randint(2, (690,))
    images = (0.3 + 0.6 * labels[:, None, None, None]).expand(-1, 1, 28, 28)
    monkeypatch.setattr(fashion_scenes, "load_fashion", lambda folder: (images, labels))
    monkeypatch.setattr(sys, "argv", ["example", "--epochs", "1", "--picture", "sets.png"])
    with quietly():
        fashion_scenes.main()
    printed = capsys.readouterr().out
    assert "11 classes are always included" in printed  # ten labeled scenes are too few
    assert "coverage 100.0%" in printed
    assert (tmp_path / "sets.png").read_bytes().startswith(b"\x89PNG")


def test_fashion_cascade(monkeypatch, capsys):
    labels = torch.randint(10, (3500,))
    images = torch.rand(3500, 1, 28, 28)
    images[range(len(labels)), 0, 2 * labels] += 2
    monkeypatch.setattr(fashion_cascade, "load_fashion", lambda folder: (images, labels))
    monkeypatch.setattr(fashion_cascade, "WIDTH", 4)
    monkeypatch.setattr(fashion_cascade, "REPEATS", 1)
    monkeypatch.setattr(sys, "argv", ["example", "--epochs", "2"])
    fashion_cascade.main()
    printed = capsys.readouterr().out
    assert "Certified: " in printed
    assert float(printed.split("sent on to the large model")[1].split("%")[0]) < 50


def test_imdb_early_exit(monkeypatch, capsys):
    monkeypatch.setattr(imdb_early_exit, "load_reviews", lambda: tiny.reviews(16_500))
    monkeypatch.setattr(imdb_early_exit, "VOCABULARY", 512)
    monkeypatch.setattr(imdb_early_exit, "WORDS_PER_STEP", 5)
    imdb_early_exit.main(["--plot", "plot.png"])
    printed = capsys.readouterr().out
    assert Path("plot.png").stat().st_size > 10_000
    assert "Certified: " in printed
    assert float(printed.split("share of the text read")[1].split("%")[0]) < 90


def test_imdb_llm(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(imdb_llm, "load_reviews", lambda: tiny.reviews(440))
    monkeypatch.setattr(imdb_llm, "TEMPLATE", tiny.TEMPLATE)
    monkeypatch.setattr(imdb_llm, "ANSWERS", tiny.ANSWERS)
    options = f"--unlabeled 400 --held-out 40 --max-tokens 40 --model {tiny.save_model(tmp_path / 'model')}"
    monkeypatch.setattr(sys, "argv", ["example", *options.split()])
    imdb_llm.main()
    printed = capsys.readouterr().out
    assert "Certified: " in printed
    assert float(printed.split("Tokens read:")[1].split("%")[0]) < 90
