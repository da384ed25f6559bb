"""Every way of saving a table gives the same rows."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import re
import sys
import types
import zipfile
from pathlib import Path

import pytest

from lightning_ssrcps.cli.inputs import FileError, InputFile, Record, Row, decoding, read_records, read_rows
from tests.cli.files import EXPECTED, TABLE, labeled, parquet, source, table, texts, workbook

TEXTS, LABELS = map(list, zip(*EXPECTED, strict=True))
RECORDS = [{"id": 7, "Text": text, "label": label} for text, label in EXPECTED]
VARIANTS = {
    "clean.csv": table(),
    "mark.csv": table().encode("utf-8-sig"),
    "utf16.csv": table().encode("utf-16"),
    "unmarked.csv": table().encode("utf-16-be"),
    "utf32.csv": table().encode("utf-32"),
    "windows.csv": table().encode("cp1252"),
    "old mac.csv": table().replace("\r\n", "\r"),
    "doubled returns.csv": table().replace("\r\n", "\r\r\n"),
    "dos.csv": table() + "\x1a",
    "semicolons.csv": table(delimiter=";"),
    "excel hint.csv": "sep=;\r\n" + table(delimiter=";"),
    "tabs.TSV": table(delimiter="\t"),
    "unicode text.txt": table(delimiter="\t").encode("utf-16"),
    "no suffix": table(),
    "title.csv": 'Reviews, "March\n\n' + table(),
    "preamble.csv": "Exported,March\nBy,Ann\n" + table(),
    "blank rows.csv": table([TABLE[0], [], TABLE[1], ["", " "], *TABLE[2:], []]),
    "more columns.csv": table([[i or "", *reversed(row), ""] for i, row in enumerate(TABLE)]),
    "letter case.csv": table([[" Text", "LABEL "], *[[t, f" {label.upper()}"] for t, label in TABLE[1:]]]),
    "joined.csv": table(TABLE[:2]).encode("utf-8-sig") + table(TABLE[:1] + TABLE[2:]).encode("utf-8-sig"),
    "packed.csv.gz": gzip.compress(table().encode("utf-16")),
    "packed.tsv.bz2": bz2.compress(table(delimiter="\t").encode()),
    "packed.xz": lzma.compress(json.dumps(RECORDS).encode()),
    "lines.jsonl": "\n\n".join(json.dumps({"Text": text, "label": float(label)}) for text, label in EXPECTED),
    "lines with lists.json": "\n".join(json.dumps({"tags": [{"text": "no"}]} | r) for r in RECORDS),
    "indented objects.json": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "array.json": json.dumps(RECORDS),
    "indented array.jsonl": json.dumps(RECORDS, indent=1),
    "wrapped.json": json.dumps({"count": 3, "tags": ["a"], "about": {"by": "Ann"}, "reviews": RECORDS}),
    "lists.json": json.dumps({"label": LABELS, "id": [1, 2, 3], "text": TEXTS}),
    "pandas columns.json": json.dumps(
        {"text": dict(zip("902", TEXTS, strict=True)), "label": {"0": 0, "2": 1, "9": 1}}
    ),
    "pandas index.json": json.dumps(dict(enumerate(RECORDS))),
    "pandas split.json": json.dumps({"columns": ["text", "label"], "index": [0, 1, 2], "data": EXPECTED}),
    "pandas table.json": json.dumps({"schema": {"fields": [{"name": "text"}]}, "data": RECORDS}),
    "book.xlsx": workbook(
        Notes=[["By Ann"]], Reviews=[["March"], [], *TABLE[:3], [], ["007", 1, "a remark"]]
    ),
    "columns.parquet": parquet(id=[1, 2, 3], text=TEXTS, label=LABELS),
    "bytes.parquet.gz": gzip.compress(parquet(text=[text.encode() for text in TEXTS], label=LABELS)),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_result(tmp_path, name):
    file = source(tmp_path, name, VARIANTS[name])
    assert labeled(file) == EXPECTED
    assert texts(file) == TEXTS


class Pipe(io.BytesIO):
    def seekable(self):
        return False


@pytest.mark.parametrize("name", VARIANTS)
def test_standard_input_needs_no_name(tmp_path, monkeypatch, name):
    content = source(tmp_path, name, VARIANTS[name]).path.read_bytes()
    monkeypatch.setattr(sys, "stdin", types.SimpleNamespace(buffer=Pipe(content)))
    assert texts(InputFile(Path("-"))) == TEXTS


@pytest.mark.parametrize("name", [name for name in VARIANTS if name.endswith((".csv", ".json", ".jsonl"))])
@pytest.mark.parametrize("size", [4, 7])
def test_where_a_block_ends_does_not_matter(tmp_path, monkeypatch, name, size):
    file = source(tmp_path, name, VARIANTS[name], encoding="cp1252" if name == "windows.csv" else None)
    whole = list(read_rows(file, label_column="label"))
    monkeypatch.setattr(decoding, "_BLOCK", size)
    assert list(read_rows(file, label_column="label")) == whole


@pytest.mark.parametrize(
    ("start", "row"),
    [("text\n", "good\n"), ("", '{"text": "good"}\n'), ("[", '"good",'), ('{"text": {', '"1": "good",')],
)
def test_rows_come_before_the_input_ends(monkeypatch, start, row):
    monkeypatch.setattr(decoding, "_BLOCK", 1000)
    monkeypatch.setattr("lightning_ssrcps.cli.inputs.json_scanner.LONGEST_FIELD", 5000)
    pipe = Pipe((start + row * 100_000).encode())
    monkeypatch.setattr(sys, "stdin", types.SimpleNamespace(buffer=pipe))
    assert next(read_rows(InputFile(Path("-")))).text == "good"
    assert pipe.tell() < 20_000


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "id,text\n1,good\n2,\n3,bad\n"),
        ("a.csv", 'text\ngood\n""\nbad\n'),
        ("a.jsonl", '{"text": "good"}\n{"text": NaN}\n{"text": "bad"}'),
        ("a.json", '["good", null, "bad"]'),
        ("a.json", '{"texts": ["good", " ", "bad"]}'),
        ("a.xlsx", workbook(Sheet=[["id", "text"], [1, "good"], [2], [3, "bad"]])),
        ("a.parquet", parquet(text=["good", None, "bad"])),
    ],
    ids=lambda value: str(value)[:9],
)
def test_an_empty_cell_keeps_its_row(tmp_path, name, content):
    assert texts(source(tmp_path, name, content)) == ["good", "", "bad"]


def test_any_columns_can_be_read(tmp_path):
    file = source(tmp_path, "a.csv", "Label;Row;Text\nyes;4;good\n")
    assert list(read_records(file, ["row", "label"])) == [Record(2, {"row": "4", "label": "yes"})]


def test_plain_lines_keep_their_numbers_and_punctuation(tmp_path):
    file = source(tmp_path, "a.txt", '"one", two\n\nthree\u2028four\x0c;\n'.encode("utf-16"))
    assert list(read_rows(file)) == [Row(1, '"one", two'), Row(3, "three\u2028four\x0c;")]


def test_a_long_text(tmp_path):
    assert labeled(source(tmp_path, "a.csv", f"text,label\n{'a' * 200_000},1")) == [("a" * 200_000, 1)]


def test_a_workbooks_values_become_texts(tmp_path):
    rows = [["text"], [42], [datetime.date(2024, 5, 2)], [True], ["one_x000D_\ntwo"]]
    assert texts(source(tmp_path, "a.xlsx", workbook(A=rows))) == ["42", "2024-05-02", "TRUE", "one\ntwo"]


def test_other_sheets_are_named_and_can_be_chosen(tmp_path):
    content, notes = workbook(Train=[["text"], ["good"]], Test=[["text"], ["bad"]], Empty=[]), []
    assert texts(source(tmp_path, "a.xlsx", content, notes)) == ["good"]
    assert "read the sheet 'Train', and not ['Test']" in notes[0]
    assert texts(source(tmp_path, "a.xlsx", content, sheet="test")) == ["bad"]
    with pytest.raises(FileError, match="no sheet is called 'Dev'"):
        texts(source(tmp_path, "a.xlsx", content, sheet="Dev"))


def test_a_sheet_that_declares_too_few_rows_is_read_whole(tmp_path):
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook(A=TABLE))) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1:B2"', old.read(name)))
    assert labeled(source(tmp_path, "a.xlsx", changed.getvalue())) == EXPECTED
