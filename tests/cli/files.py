"""A small table, and ways to save and read it."""

import csv
import io

from lightning_ssrcps.cli.inputs import InputFile, class_indices, read_rows

CLASSES = ("negative", "positive")
TABLE = [["text", "label"], ['Café, "good"; fine', "positive"], ["bad\nand worse", "negative"], ["007", "1"]]
EXPECTED = [('Café, "good"; fine', 1), ("bad\nand worse", 0), ("007", 1)]


def table(rows=TABLE, **dialect):
    file = io.StringIO()
    csv.writer(file, **{"lineterminator": "\r\n"} | dialect).writerows(rows)
    return file.getvalue()


def source(folder, name, content, notes=None, **options):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return InputFile(path, say=([] if notes is None else notes).append, **options)


def labeled(file):
    rows = list(read_rows(file, label_column="label"))
    return list(zip([row.text for row in rows], class_indices(file, rows, CLASSES), strict=True))


def texts(file):
    return [row.text for row in read_rows(file)]


def workbook(**sheets):
    import openpyxl

    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def parquet(**columns):
    import pyarrow.parquet

    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(columns), file, row_group_size=2)
    return file.getvalue()
