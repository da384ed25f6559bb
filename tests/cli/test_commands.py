import csv
import json
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import pytest
import torch

import lightning_ssrcps
from lightning_ssrcps import Certificate
from lightning_ssrcps.cli.arguments import build_parser
from lightning_ssrcps.llm import CertifiedClassifier
from lightning_ssrcps.llm.models import loading
from tests.cli.running import LABELS, TEXTS, calibrate, run
from tests.llm import tiny


def test_calibrate_saves_what_was_asked_for(work):
    loaded = CertifiedClassifier.load(work / "saved")
    certificate = loaded.certificate
    assert (certificate.alpha, certificate.n_labeled, certificate.n_unlabeled) == (0.2, 40, 230)
    assert "2 are in both the labeled and the unlabeled data" in certificate.caveats[-1]
    assert (loaded.classifier.template, loaded.classifier.answers) == (tiny.TEMPLATE, tiny.ANSWERS)
    assert list((work / "saved" / "outputs").glob("*/*.safetensors"))


def test_nothing_certified_is_status_1(work, tmp_path, capsys):
    (tmp_path / "few.txt").write_text("\n".join(TEXTS[:3]))
    assert (
        calibrate(work, tmp_path, "--unlabeled", tmp_path / "few.txt", "--chat", "--system", "Be brief") == 1
    )
    assert "ssrcps: warning: Could not certify" in capsys.readouterr().err
    assert run("inspect", tmp_path) == 1
    assert capsys.readouterr().out.startswith("Not certified")
    assert [m["role"] for m in CertifiedClassifier.load(tmp_path).classifier.template] == ["system", "user"]


def test_classify_prints_the_librarys_results(work, capsys):
    assert run("classify", work / "saved", work / "texts.txt") == 0
    results = CertifiedClassifier.load(work / "saved").classify(TEXTS[38:])
    assert list(map(json.loads, capsys.readouterr().out.splitlines())) == [
        pytest.approx({"text": text, "line": line, **asdict(result)}, abs=1e-5)
        for line, (text, result) in enumerate(zip(TEXTS[38:], results, strict=True), 1)
    ]


def test_text_in_csv_stays_text_in_a_spreadsheet(work, tmp_path):
    risky = ["=1+1", "+good", "-bad", "@SUM(A1)", "007", "1/2", "1e5", "May 2", "TRUE"]
    plain = ["café, 10 out of 10", 'a;"=b"', "May"]
    (tmp_path / "in.txt").write_text("\n".join(risky + plain), "utf-8")
    assert run("classify", work / "saved", tmp_path / "in.txt", "--out", tmp_path / "out.csv") == 0
    content = (tmp_path / "out.csv").read_text("utf-8")
    assert content.startswith("\ufeff")
    written = [row["text"] for row in csv.DictReader(content[1:].splitlines())]
    assert written == [f"'{text}" for text in risky] + plain


def test_a_stale_model_is_refused_and_the_old_output_kept(work, tmp_path, capsys):
    out = tmp_path / "out.csv"
    out.write_text("precious")
    assert run("classify", work / "saved", work / "texts.txt", "--model", work / "other", "--out", out) == 1
    assert "stale certificate" in capsys.readouterr().err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


def test_inspect_a_folder(work, capsys):
    certificate = Certificate.from_json((work / "saved" / "certificate.json").read_text())
    assert run("inspect", work / "saved") == 0
    gains = CertifiedClassifier.load(work / "saved").gains
    assert capsys.readouterr().out == f"{certificate}\n{gains}\n"
    assert run("inspect", work / "saved", "--json", "--model", work / "other") == 1
    stale = Certificate.from_json(capsys.readouterr().out)
    assert stale.caveats[-1].code == "stale"
    assert stale == replace(certificate, certified=False, caveats=stale.caveats)


def test_inspect_a_checkpoint(work, tmp_path, capsys):
    loaded = CertifiedClassifier.load(work / "saved")
    state, entry = (
        loaded.classifier.state_dict(),
        {"certificate": loaded.certificate.to_json(), "stale": False},
    )
    for name, weights in {"good": state, "stale": state | {"bias": state["bias"] + 1}}.items():
        torch.save({"state_dict": weights, "ssrcps": {"ssrcps": entry}}, tmp_path / f"{name}.ckpt")
    assert run("inspect", tmp_path / "good.ckpt", "--json") == 0
    assert Certificate.from_json(capsys.readouterr().out) == loaded.certificate
    assert run("inspect", tmp_path / "stale.ckpt") == 1
    assert "Stale" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("calibrate model --out new", "--unlabeled FILE"),
        ("calibrate model --out new --unlabeled missing.txt", "missing.txt"),
        (
            "calibrate model --out new --labeled labeled.csv --label-column stars",
            "labeled.csv, line 2: there is no 'stars' column",
        ),
        ("calibrate model --out new --unlabeled texts.txt --chat", "--chat needs --template"),
        ("calibrate model --out new --unlabeled texts.txt --device abacus", "--device abacus cannot be used"),
        ("calibrate model --out new --unlabeled texts.txt --answer a=b --answer a=c", "the same class"),
        (
            "calibrate model --out new --labeled labeled.csv --template {text}: --answer a=x --answer b=y",
            "labeled.csv, line 3: the label",
        ),
        ("classify saved labeled.csv --out labeled.csv", "would overwrite the input"),
        ("classify saved texts.txt --out a.xlsx", "neither .csv nor .jsonl"),
        ("classify saved texts.txt --out new/a.csv", "a folder that exists"),
        ("classify model texts.txt", "it has no classifier.json"),
        ("inspect texts.txt", "malformed"),
        ("inspect saved --model ./gone", "There is no model at ./gone"),
    ],
)
def test_bad_input_is_status_2_with_its_cause(work, monkeypatch, capsys, command, message):
    monkeypatch.chdir(work)
    assert run(*command.split()) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not (work / "new").exists()


def test_serve_without_its_extra(work, monkeypatch, capsys):
    monkeypatch.setattr(loading, "find_spec", lambda name: None)
    assert run("serve", work / "saved") == 2
    assert 'pip install ".[serve]"' in capsys.readouterr().err


def test_an_empty_api_key_does_not_open_the_server(work, monkeypatch, capsys):
    pytest.importorskip("fastapi")
    monkeypatch.setenv("SSRCPS_API_KEY", "")
    assert run("serve", work / "saved") == 2
    assert "SSRCPS_API_KEY is empty" in capsys.readouterr().err


@pytest.mark.parametrize("option", ["--alpha=10", "--steps=0", "--answer=great"])
def test_bad_options(capsys, option):
    with pytest.raises(SystemExit, match="2"):
        build_parser().parse_args(["calibrate", "model", "--out", "new", option])
    assert "expected" in capsys.readouterr().err


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        run("--version")
    assert capsys.readouterr().out == f"ssrcps {lightning_ssrcps.__version__}\n"


def test_an_unforeseen_error_is_not_taken_for_a_stale_certificate(work, monkeypatch, capsys):
    def fail(*args):
        raise RuntimeError("out of memory")

    monkeypatch.setattr(CertifiedClassifier, "load", fail)
    assert run("classify", work / "saved", work / "texts.txt") == 2
    assert capsys.readouterr().err.startswith("ssrcps: error: RuntimeError: out of memory")
    assert run("classify", work / "saved", work / "texts.txt", "--traceback") == 2
    assert "in fail" in capsys.readouterr().err


def test_truncated_weights_are_status_2(work, tmp_path, capsys):
    weights = tiny.save_model(tmp_path) / "model.safetensors"
    weights.write_bytes(weights.read_bytes()[:-100])
    assert run("inspect", work / "saved", "--model", tmp_path) == 2
    assert str(tmp_path) in capsys.readouterr().err.splitlines()[-1]


def test_calibrate_skips_and_counts_empty_cells_and_says_what_was_gained(work, tmp_path, capsys):
    rows = [f"{text},{label}" for text, label in zip(TEXTS[:60], LABELS, strict=False)]
    (tmp_path / "a.csv").write_text(
        "\n".join(["text,label", ",1", "good,", "\u200b,0", *rows, " ,0"]), "utf-8"
    )
    calibrate(work, tmp_path, "--labeled", tmp_path / "a.csv")
    out, err = capsys.readouterr()
    assert "text is empty: 2, the first at line 2" in err
    assert "label is empty: 1, the first at line 3" in err
    assert "text has no tokens: 1, the first at line 4" in err
    loaded = CertifiedClassifier.load(tmp_path)
    assert (loaded.certificate.n_labeled, loaded.certificate.caveats[-1].code) == (60, "unchecked")
    assert out == f"{loaded.certificate}\n{loaded.gains}\n"
    assert "Accuracy on 60 labeled texts" in out


def test_a_sample_is_random_over_all_files_and_repeatable(work, tmp_path, monkeypatch):
    samples = []

    def record(classifier, unlabeled, *args, **options):
        samples.append([int(text) for text in unlabeled])
        raise KeyboardInterrupt

    monkeypatch.setattr("lightning_ssrcps.cli.commands.calibrate.Plan", record)
    for name, numbers in {"a.txt": range(1000), "b.txt": range(1000, 4000)}.items():
        (tmp_path / name).write_text("\n".join(map(str, numbers)))
    for options in ([400], [400], [500], [400, "--seed", 1]):
        files = ["--unlabeled", tmp_path / "a.txt", tmp_path / "b.txt"]
        assert calibrate(work, tmp_path, *files, "--sample", *options) == 130
    first, again, larger, other = map(set, samples)
    assert len(first) == 400
    assert other != first == again < larger
    for quarter in range(4):  # 100 are expected, with a standard deviation of 8
        assert 70 < sum(number // 1000 == quarter for number in first) < 130


def imported_by(*arguments):
    script = "import sys; from lightning_ssrcps.cli import main\ntry: main()\nfinally: print(*sys.modules)"
    result = subprocess.run(
        [sys.executable, "-c", script, *arguments], capture_output=True, text=True, check=True
    )
    return set(result.stdout.split())


def test_help_does_not_import_torch():
    imported = imported_by("--help")
    assert {"calibrate", "argparse"} <= imported
    assert "torch" not in imported


def test_inspecting_a_checkpoint_imports_little_beside_torch():
    imported = imported_by("inspect", Path(__file__).parents[1] / "data/format_1.ckpt")
    assert {"Threshold:", "torch"} <= imported
    slow = {"lightning", "transformers", "torchmetrics", "scipy.stats", "scipy.optimize", "scipy.special"}
    assert not imported & slow
