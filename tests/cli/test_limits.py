"""A file that would fill the memory is refused, and the refusal names the limit."""

import gzip
import io
import sys
import zipfile

import psutil
import pytest

from lightning_ssrcps.cli.inputs import FileError
from tests.cli.files import labeled, parquet, source, texts, workbook

INPUTS = "lightning_ssrcps.cli.inputs"


@pytest.fixture
def _little_memory():
    """Allow 500 MB more than the process has, where the system can enforce that."""
    if sys.platform != "linux":
        yield
        return
    import resource

    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 500_000_000, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_AS, before)


def endless(start, unit):
    """Two gigabytes, in a few megabytes of gzip."""
    return gzip.compress(start.encode()) + gzip.compress((unit * (2**20 // len(unit))).encode()) * 2000


def with_part(name, content):
    file = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(A=[["text"], ["good"]]))) as old,
        zipfile.ZipFile(file, "w") as new,
    ):
        for part in old.namelist():
            new.writestr(part, content(old.read(part)) if part.endswith(name) else old.read(part))
    return file.getvalue()


@pytest.mark.usefixtures("_little_memory")
@pytest.mark.parametrize(
    ("name", "start", "unit", "cause"),
    [
        ("a.txt.gz", "good\n", "a", "line 2: the line"),
        ("a.csv.gz", 'id,text\n1,"', "a" * 4095 + "\n", "line 2: the row"),
        ("a.csv.gz", 'id,text\n1,"', "a" * 4092 + '\n","', "line 2: the row"),
        ("a.jsonl.gz", '{"text": "good"}\n{"text": "', "a", "line 2: a JSON value"),
        ("a.json.gz", '[{"text": "good", "more": [', '"' + "a" * 1021 + '",', "line 1: a JSON value"),
        ("a.json.gz", '{"text": "good"}', " ", "white space after the first value"),
    ],
    ids=range(6),
)
def test_a_huge_text_file(tmp_path, name, start, unit, cause):
    with pytest.raises(FileError, match=f"{cause} is over the limit of 10,000,000 characters"):
        texts(source(tmp_path, name, endless(start, unit)))


def test_a_syntax_error_in_a_large_file_is_not_blamed_on_the_limit(tmp_path):
    with pytest.raises(FileError, match="line 1: this is not one whole JSON value"):
        texts(source(tmp_path, "a.json.gz", endless('[{"text": good}, ', '"good",')))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "a.xlsx",
            lambda: workbook(A=[["text"], *([f"{i}" * 9000] for i in range(99))]),
            "1 MB for a workbook",
        ),
        (
            "a.xlsx",
            lambda: with_part("sheet1.xml", lambda xml: xml.replace(b"</row>", b"<c/>" * 60_000 + b"</row>")),
            "a row or entry of .*sheet1.xml is over the limit",
        ),
        (
            "a.xlsx",
            lambda: with_part("styles.xml", lambda xml: xml + b" " * 200_000),
            "styles.xml is over the limit",
        ),
        (
            "a.xlsx",
            lambda: with_part("sheet1.xml", lambda xml: xml.replace(b'r="2"', b'r="2000000000"')),
            "limit of 1,000 rows",
        ),
        (
            "a.parquet",
            lambda: parquet(text=["a" * 2_000_000], label=["1"]),
            "unpacks to \\d MB, over the limit of 1 MB",
        ),
        (
            "a.parquet",
            lambda: parquet(text=["good", "a" * 200_000], label=["1", "0"]),
            "row 2: a value is over the limit",
        ),
        (
            "a.parquet.gz",
            lambda: gzip.compress(parquet(text=["good"]) + bytes(3_000_000)),
            "limit of 2 MB for one that is piped",
        ),
        (
            "a.json",
            lambda: '{"text": [' + '"good",' * 20_000 + '"bad"], "label": []}',
            "its columns are over the limit of 1 MB",
        ),
    ],
)
def test_what_cannot_be_streamed(tmp_path, monkeypatch, name, content, message):
    for module in ("input_file", "workbook", "parquet"):
        monkeypatch.setattr(f"{INPUTS}.{module}.MOST_IN_MEMORY", 1_000_000)
        monkeypatch.setattr(f"{INPUTS}.{module}.LONGEST_FIELD", 100_000)
    monkeypatch.setattr(f"{INPUTS}.input_file.LARGEST_COPY", 2_000_000)
    monkeypatch.setattr(f"{INPUTS}.workbook._MOST_ROWS", 1000)
    with pytest.raises(FileError, match=message):
        (texts if name == "a.xlsx" else labeled)(source(tmp_path, name, content()))
