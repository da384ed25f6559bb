import csv
import io
import json
import re

import pytest

from lightning_ssrcps import Labeling
from lightning_ssrcps.cli.inputs import InputFile, Row
from lightning_ssrcps.cli.results import FORMATS
from lightning_ssrcps.cli.sheets import read_sheets, write_sheet
from lightning_ssrcps.llm import CertifiedClassifier
from tests.cli.files import parquet, table, workbook
from tests.cli.running import LABELS, TEXTS, calibrate

CLASSES = ["negative", "positive"]
TRUTH = {text: CLASSES[label] for text, label in zip(TEXTS, LABELS, strict=True)}
ODD = ["=SUM(A1)", "Два\nряда", 'She said "no", twice; then left', "0012", "Très bien"]


def rows_of(sheet):
    with sheet.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))[1:]


def save(sheet, rows, encoding="utf-8", delimiter=","):
    with sheet.open("w", encoding=encoding, errors="replace", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows([["ID", "Label", "Text"], *rows])


def test_calibrate_asks_in_sheets_and_goes_on_when_they_come_back(work, tmp_path, capsys):
    def again(*more):
        options = ["--net", "--budget", 30, "--bias-texts", 30, "--outputs", work / "saved" / "outputs"]
        return calibrate(work, tmp_path, "--unlabeled", work / "texts.txt", *options, "--alpha", 0.1, *more)

    assert again() == 3
    assert "to_label_1.csv with one of: negative, positive" in capsys.readouterr().out
    first = [[name, TRUTH[text], text] for name, _, text in rows_of(tmp_path / "to_label_1.csv")]
    save(tmp_path / "to_label_1.csv", [[first[0][0], "", first[0][2]], *first[1:]])
    assert again() == 3
    assert "1 rows await labels" in capsys.readouterr().out
    assert again("--alpha", 0.3) == 2
    assert "begun with alpha 0.1" in capsys.readouterr().err

    (tmp_path / "export.csv").write_text(table([["id", "label", "Mood"], [first[0][0], "", "Skip"]]))
    status, number = again("--filled", tmp_path / "export.csv", "--label-column", "mood"), 2
    while status == 3:
        sheet = tmp_path / f"to_label_{number}.csv"
        rows = [[name, TRUTH[text].upper(), text] for name, _, text in rows_of(sheet)]
        save(sheet, sorted(rows, key=lambda row: row[2]), "utf-16", ";")
        status, number = again(), number + 1
    assert (status, number > 2) == (0, True)
    certificate = CertifiedClassifier.load(tmp_path).certificate
    labeling = Labeling.load(tmp_path / "labeling.npz")
    assert (certificate.task.loss, certificate.cutoff) == ("net", labeling.certificate.cutoff)
    assert certificate.n_labeled == len(labeling.answers) - 1


@pytest.mark.parametrize(
    "options", [["--finish"], ["--budget", 9, "--method", "wsr"], ["--budget", 9, "--finish"]]
)
def test_options_that_do_not_go_together(work, tmp_path, options):
    outputs = ["--outputs", work / "saved" / "outputs"]
    assert calibrate(work, tmp_path, "--unlabeled", work / "texts.txt", *outputs, *options) == 2


def test_a_spreadsheet_may_mangle_the_texts(tmp_path):
    write_sheet(sheet := tmp_path / "sheet.csv", range(5), ODD)
    rows = rows_of(sheet)
    assert [row[2] for row in rows[:2]] == ["'=SUM(A1)", "Два ряда"]
    rows[3][2] = "12"
    for row, label in zip(rows, ["1", "negative ", "?", "POSITIVE", ""], strict=True):
        row[1] = label
    save(sheet, rows[::-1], "cp1252", ";")
    assert read_sheets([InputFile(sheet)], ODD, CLASSES) == {0: 1, 1: 0, 2: None, 3: 1}
    sheet.write_text(f"id,label\n{rows[4][0]},positive\n")
    assert read_sheets([InputFile(sheet)], ODD, CLASSES) == {4: 1}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a, b: [[a[0], "positive", b[2]], [b[0], "", a[2]]], "line 2: the text belongs to another id"),
        (lambda a, b: [[a[0], "posittive", a[2]]], "line 2: the label 'posittive' is not a class"),
        (lambda a, b: [[a[0], "0", a[2]], [a[0], "1", a[2]]], "line 3: this text has another label"),
        (lambda a, b: [["row2x00000000", "0", a[2]]], "not one that this labeling wrote"),
    ],
)
def test_a_sheet_that_cannot_be_trusted_is_refused(tmp_path, change, message):
    write_sheet(sheet := tmp_path / "sheet.csv", [2, 4], ODD)
    save(sheet, change(*rows_of(sheet)))
    with pytest.raises(ValueError, match=message):
        read_sheets([InputFile(sheet)], ODD, CLASSES)


@pytest.mark.parametrize("kind", ["csv", "json", "xlsx", "parquet"])
def test_a_filled_sheet_is_never_taken_for_a_random_sample(work, tmp_path, capsys, kind):
    write_sheet(sheet := tmp_path / "sheet.csv", [2, 4], ODD)
    ids, _, texts = zip(*rows_of(sheet), strict=True)
    columns = {"text": texts, "label": CLASSES, "Task ID": ids}
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    saved = {"csv": table(rows).encode("utf-16"), "json": json.dumps(columns).encode()}
    content = saved.get(kind) or (workbook(A=rows) if kind == "xlsx" else parquet(**columns))
    (filled := tmp_path / f"filled.{kind}").write_bytes(content)
    for option in ("--labeled", "--unlabeled"):
        assert calibrate(work, tmp_path / "out", option, filled) == 2
        assert f"the id {ids[0]} shows that this is a sheet from --budget" in capsys.readouterr().err


@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_no_text_of_a_sheet_or_of_results_is_run_or_retyped(tmp_path, separator):
    odd = ["fine;=1+1;x", "007", "1/2", 'a;"=1+1"', "a; @SUM(1);007", "ends;", "+1", "a\t=1\n-2", "a,=1,b"]
    write_sheet(sheet := tmp_path / "sheet.csv", range(len(odd)), odd)
    layout = FORMATS["csv"]()
    results = "".join(layout.row_part(Row(9, text)) + layout.result_part({"label": text}) for text in odd)
    for content in (sheet.read_text("utf-8-sig"), results):
        cells = [cell for row in csv.reader(io.StringIO(content), delimiter=separator) for cell in row]
        assert len(cells) >= len(odd)
        assert [cell for cell in cells if re.match(r"\s*[-=+@]|007|1/2", cell)] == []
