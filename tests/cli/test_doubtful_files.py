"""No row is dropped, merged or misread without a word."""

import gzip
from pathlib import Path

import pytest

from lightning_ssrcps.cli.inputs import FileError, InputFile, Row, class_indices, decoding
from tests.cli.files import labeled, parquet, source, table, texts, workbook

SENTENCES = {
    "cp1252": ["That’s a lovely café", "Très bon film, à voir", "Schöne Grüße", "“Fine” – for 5 €…"],
    "cp1250": ["Świetny film, naprawdę żałuję, że się skończył. Aktorzy grają wyśmienicie, muzyka też."] * 3,
    "cp1251": ["Это очень хороший фильм, который стоит посмотреть всей семьёй"],
    "cp1253": ["Μια πολύ καλή ταινία που αξίζει να τη δει κανείς στον κινηματογράφο"],
    "cp932": ["とても良い映画でした。家族みんなで楽しめました。"],
    "gb18030": ["这部电影非常好看，我们全家都很喜欢，推荐大家去看。"],
    "mac-roman": ["Très bien, déjà vu", "That’s a lovely café"],
}


@pytest.mark.parametrize("encoding", SENTENCES)
def test_an_evident_code_page_is_read_and_named(tmp_path, encoding):
    notes, content = [], "\r\n".join(SENTENCES[encoding]).encode(encoding)
    assert texts(source(tmp_path, "a.txt", content, notes)) == SENTENCES[encoding]
    assert f"read as {encoding}" in notes[0]


def test_an_unclear_code_page_is_asked_for(tmp_path):
    content = "fine\na naïve plot".encode("cp1252")
    with pytest.raises(FileError, match=r"line 2: .* unclear.*--encoding cp1252 for 'naïve'"):
        texts(source(tmp_path, "a.txt", content))
    assert texts(source(tmp_path, "a.txt", content, encoding="cp1252")) == ["fine", "a naïve plot"]
    assert texts(source(tmp_path, "a.txt", "naïve".encode("utf-16"), encoding="cp1252")) == ["naïve"]


def test_a_code_page_can_show_itself_late(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "_BLOCK", 300)
    lines = ["That’s a café", *["plain"] * 60, *SENTENCES["cp1250"]]
    assert texts(source(tmp_path, "a.txt", "\n".join(lines).encode("cp1250"))) == lines


@pytest.mark.parametrize(
    "content",
    [
        "id,channel,message\n1,email,Hello\n2,text,Cancel it\n3,phone,Thanks\n",
        "channel;message\n\nemail;Hello\n\ntext;Cancel it\n\nphone;Thanks\n",
        ",channel,message\nA,text,Cancel it\nB,phone,Thanks\n",
        "channel\nemail\ntext\nphone\n",
        'channel,message\nemail,"Reply by\ntext\nplease"\nphone,Thanks\n',
        workbook(A=[["channel", "message"], ["text", "Cancel it"], ["phone", "Thanks"]]),
    ],
    ids=range(6),
)
def test_a_row_that_holds_the_columns_name_is_no_header(tmp_path, content):
    with pytest.raises(FileError, match=r"there is no 'text' column. The columns found are .*'channel'"):
        texts(source(tmp_path, "a.csv", content))


@pytest.mark.parametrize("before", [0, 300])
def test_stray_quotes_in_tsv_are_text(tmp_path, before):
    rows = [("fine", 1)] * before + [('"Superb, he said', 1), ("poor", 0), ('so slow"', 0), ('"Up"', 1)]
    content, notes = "label\ttext\n" + "".join(f"{label}\t{text}\n" for text, label in rows), []
    assert labeled(source(tmp_path, "a.tsv", content, notes)) == rows
    assert "read as text" in notes[0]


@pytest.mark.parametrize(
    "content",
    [
        'label,text\n1,"Superb, he said\n0,poor\n0,so slow"\n',
        'text;label\n"Superb;positive\npoor;negative\nso slow";negative\n',
    ],
)
def test_stray_quotes_in_csv_are_refused(tmp_path, content):
    with pytest.raises(FileError, match="line 2: a double quote opens here and closes on line 4"):
        texts(source(tmp_path, "a.csv", content))
    assert len(texts(source(tmp_path, "a.csv", content, quotes="paired"))) == 1


def test_a_letter_with_commas_is_one_text(tmp_path):
    letter = "Hello, Ann\nThanks, Bo"
    for rows in ([["id", "text"], [1, letter]], [["text", "label"], [letter, "positive"]]):
        assert texts(source(tmp_path, "a.csv", table(rows))) == [letter]


def test_one_column_from_a_spreadsheet_with_semicolons(tmp_path):
    content = 'Reviews of March\nBy Ann\ntext\ngood, really\n  \n"bad; sadly"\n'
    assert texts(source(tmp_path, "a.csv", content)) == ["good, really", "bad; sadly"]


def test_quotes_can_be_declared_literal(tmp_path):
    assert texts(source(tmp_path, "a.csv", 'text\n"Up" is good\n', quotes="literal")) == ['"Up" is good']


def test_whatever_is_skipped_or_joined_is_said(tmp_path):
    notes = []
    content = 'March\ntext,id\ngood,1\n\n,\ntext,id\n"bad\nfilm",2\n\n'
    assert texts(source(tmp_path, "a.csv", content, notes)) == ["good", "bad\nfilm"]
    assert [note.partition("a.csv: ")[2] for note in notes] == [
        "the header is line 2. Skipped 1 above it as a title.",
        "rows that span several lines inside double quotes: 1, the first at line 7.",
        "blank rows skipped: 2, the first at line 4.",
        "repeats of the header skipped: 1, the first at line 6.",
    ]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", ": there are no texts"),
        ("a.csv", "text,label\n", ": there are no texts"),
        ("a.csv", "review_id,Review,label\n1,good,1", ", line 1: .* Did you mean --text-column 'Review'"),
        ("a.csv", "text,sentiment\ngood,1", ", line 1: .* Did you mean --label-column 'sentiment'"),
        ("a.csv", "text,Text,label\na,b,1", ", line 1: more than one column"),
        ("a.csv", 'text,label\n"a\nb",1\ngood, really,1', ", line 4: the row has 3 field"),
        ("a.csv", "label,text,\n1,good, really,", ", line 2: the row has 4 field"),
        ("a.csv", "text,label\ngood", ", line 2: the row has 1 field"),
        ("a.csv", 'text,label\na,1\n"good,1\nbad,0\n', ", line 3: a field opens with a double quote"),
        ("a.csv", "text,label\ngood,1\nbad,2", ", line 3: the label '2' is not a class"),
        ("a.csv", "text,label\na,1\nb\0,1", ", line 3: it has NUL bytes"),
        ("a.csv", "text,label\ncafé,1\n".encode() + b"caf\xe9 caf\xe9,1", ", line 3: .* two encodings"),
        ("a.csv.gz", gzip.compress(table().encode())[:-9], ": the compressed data is cut short"),
        ("a.jsonl", '{"text": "a", "label": 1}\n{"text": "b', ", line 2: this is not one whole JSON value"),
        ("a.jsonl", '{"text": "a", "label": 1}\n{"label": 1}', ", line 2: there is no 'text' column"),
        ("a.jsonl", '{"text": "a", "text": "b", "label": 1}', ", line 1: more than one column"),
        ("a.jsonl", '{"text": 7, "label": 1}', ", line 1: the 'text' field must be a string"),
        ("a.jsonl", '{"text": "\\ud83d", "label": 1}', ", line 1: the 'text' field is not valid Unicode"),
        ("a.json", '[{"text": "a", "label": 1},\n{"text": "b", "label": 1}', ", line 3: .* cut short"),
        ("a.json", '[["a", 1]]', ", row 1: expected an object with named fields"),
        ("a.json", '{"data": [{"review": "a"}]}', ": .* Did you mean --text-column 'review'"),
        ("a.json", '{"text": ["a", "b"], "label": [1]}', ": 'label' and 'text' do not have the same rows"),
        ("a.json", '{"text": {"0": "a", "0": "b"}, "label": {"0": 1}}', ": .* its index has repeats"),
        ("a.json", '{"0": {"text": "a", "label": 1}, "1": {"label": 1}}', ": the entry '1' has no 'text'"),
        ("a.json", '{"a": [{"text": "a", "label": 1}], "b": [{"text": "b"}]}', ": .* both in 'a' and in 'b'"),
        ("a.txt", "good", ": plain lines have no 'label' column"),
        ("a.xlsx", "good", ": its name ends in .xlsx, but it holds plain text"),
        ("a.xlsx", workbook(A=[["text"]])[:-40], ": it is not an xlsx workbook, or is damaged"),
        ("a.xls", b"\xd0\xcf\x11\xe0", ": this is an old or password-protected"),
        ("a.parquet", parquet(text=["a"])[:-9], ": it is cut short, damaged or not Parquet"),
        ("a.parquet", parquet(text=["a"]), ": there is no 'label' column"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "bytes",
)
def test_errors_name_the_file_place_and_cause(tmp_path, name, content, message):
    with pytest.raises(FileError, match=name + message):
        labeled(source(tmp_path, name, content))


def test_a_table_without_a_name_is_not_taken_for_plain_lines(tmp_path):
    with pytest.raises(FileError, match="no 'text' column"):
        texts(source(tmp_path, "a", "review,stars\ngood,5\n"))
    assert texts(source(tmp_path, "a", "good, really\nbad, sadly\n")) == ["good, really", "bad, sadly"]


def test_numbers_are_names_where_classes_are_numbered():
    file, classes = InputFile(Path("a")), ("1", "2", "3")
    assert class_indices(file, [Row(1, "a", "1"), Row(2, "b", "3.0")], classes) == [0, 2]
    with pytest.raises(FileError, match="'0' is not a class"):
        class_indices(file, [Row(1, "a", "0")], classes)
