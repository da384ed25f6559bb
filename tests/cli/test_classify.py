"""`classify` streams, keeps every row, and loses no finished work."""

import csv
import json
import shutil

import pytest

from lightning_ssrcps.cli.commands import classify as command
from lightning_ssrcps.cli.outputs import Output, resumable_file
from lightning_ssrcps.cli.results import FORMATS
from lightning_ssrcps.llm import CertifiedClassifier
from tests.cli.files import table
from tests.cli.running import TEXTS, run

ROWS = ["", *TEXTS[:5], 'a "good"\nfilm, café', "\u200b", "", "=1+1", *TEXTS[5:20], ""]


@pytest.fixture
def texts(tmp_path):
    (tmp_path / "in.csv").write_text(table([["id", "text"], *enumerate(ROWS)]), "utf-8", newline="")
    return tmp_path / "in.csv"


def interrupt(monkeypatch, after, *arguments):
    write = Output.write

    def write_some(self, *record):
        if self.totals.rows == after:
            raise KeyboardInterrupt
        write(self, *record)

    with monkeypatch.context() as patch:
        patch.setattr(Output, "write", write_some)
        assert run("classify", *arguments) == 130


@pytest.mark.parametrize("held", [command._HELD_BYTES, 1000])
def test_a_row_without_a_text_is_kept_without_a_label(work, texts, capsys, monkeypatch, held):
    monkeypatch.setattr(command, "_HELD_BYTES", held)
    assert run("classify", work / "saved", texts) == 0
    out, err = capsys.readouterr()
    records = list(map(json.loads, out.splitlines()))
    assert [record["text"] for record in records] == ROWS
    readable = [text for text in ROWS if text.strip("\u200b")]
    labels = iter(result.label for result in CertifiedClassifier.load(work / "saved").classify(readable))
    assert [record["label"] for record in records] == [next(labels) if t in readable else None for t in ROWS]
    assert "no text: 4, the first at line 2" in err
    assert err.count("span several lines") == 1


@pytest.mark.parametrize(("kind", "cut"), [("csv", 0), ("csv", 1), ("jsonl", 30)])
def test_an_interrupted_run_continues(work, texts, tmp_path, monkeypatch, capsys, kind, cut):
    out, whole = tmp_path / f"out.{kind}", tmp_path / f"whole.{kind}"
    assert run("classify", work / "saved", texts, "--out", whole, "--batch-size", 1) == 0
    summary = capsys.readouterr().err.splitlines()[-2:]
    out.write_text("precious")
    arguments = [work / "saved", texts, "--out", out, "--batch-size", 1]
    interrupt(monkeypatch, 12, *arguments)
    (partial,) = tmp_path.glob("*.partial")
    assert str(partial) in capsys.readouterr().err
    assert out.read_text() == "precious"
    partial.write_bytes(partial.read_bytes()[: -cut or None])  # as a power cut could leave it

    assert run("classify", *arguments) == 0
    err = capsys.readouterr().err
    assert f"continuing after the {11 if cut else 12} results" in err
    assert err.splitlines()[-2:] == summary
    assert out.read_bytes() == whole.read_bytes()
    assert not partial.exists()


def test_results_of_rows_that_have_changed_are_not_reused(work, texts, tmp_path, monkeypatch, capsys):
    arguments = [work / "saved", texts, "--out", tmp_path / "out.csv"]
    interrupt(monkeypatch, 12, *arguments)
    texts.write_bytes(texts.read_bytes().replace(TEXTS[2].encode(), b"bad bad bad"))
    assert run("classify", *arguments) == 0
    assert "continuing after the 3 results" in capsys.readouterr().err
    with (tmp_path / "out.csv").open(encoding="utf-8-sig", newline="") as file:
        records = list(csv.DictReader(file))
    assert (len(records), records[3]["text"], records[3]["label"]) == (len(ROWS), "bad bad bad", "negative")


def test_results_of_another_certificate_are_neither_reused_nor_lost(
    work, texts, tmp_path, monkeypatch, capsys
):
    interrupt(monkeypatch, 12, work / "saved", texts, "--out", tmp_path / "out.csv")
    other = shutil.copytree(work / "saved", tmp_path / "other") / "certificate.json"
    other.write_text(json.dumps(json.loads(other.read_text()) | {"alpha": 0.3}))
    assert run("classify", other.parent, texts, "--out", tmp_path / "out.csv") == 0
    assert "continuing" not in capsys.readouterr().err
    assert len(list(tmp_path.glob("*.partial"))) == 1


def test_two_runs_cannot_write_one_file(tmp_path):
    same = (tmp_path / "out.csv", FORMATS["csv"](), "job", print)
    with resumable_file(*same), pytest.raises(ValueError, match="Another run"), resumable_file(*same):
        pass


def test_a_fault_at_a_files_end_shows_before_any_work(work, texts, capsys):
    texts.write_bytes(texts.read_bytes() + b"99,good,really\n")
    assert run("classify", work / "saved", texts) == 2
    assert capsys.readouterr().out == ""


def test_a_fault_in_a_pipe_comes_after_the_results_before_it(work, texts, monkeypatch, capsys):
    texts.write_bytes(texts.read_bytes() + b"99,good,really\n")
    with texts.open() as pipe:
        monkeypatch.setattr("sys.stdin", pipe)
        assert run("classify", work / "saved", "-") == 2
    out, err = capsys.readouterr()
    assert [json.loads(line)["text"] for line in out.splitlines()] == ROWS
    assert "standard input, line 29: the row has 3" in err
