"""Texts and their labels."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from lightning_ssrcps.cli.inputs.columns import fold
from lightning_ssrcps.cli.inputs.input_file import InputFile
from lightning_ssrcps.cli.inputs.records import read_records
from lightning_ssrcps.llm.prompts.texts import check_text


@dataclass(frozen=True)
class Row:
    """An empty cell is an empty string. `label` is None if labels were not asked for."""

    line: int
    text: str
    label: str | None = None


def read_rows(source: InputFile, text_column: str = "text", label_column: str | None = None) -> Iterator[Row]:
    """Yield a file's texts, with their labels if `label_column` is given."""
    source.options = {text_column: "--text-column"}
    if label_column is not None:
        if fold(label_column) == fold(text_column):
            raise ValueError("--text-column and --label-column name the same column.")
        source.options[label_column] = "--label-column"
    record = None
    for record in read_records(source, list(source.options)):
        text = record.fields[text_column]
        if _is_missing(text):
            text = ""
        else:
            try:
                check_text(text, f"the {text_column!r} field")
            except (TypeError, ValueError) as error:
                raise source.error(record.line, str(error)) from None
        label = None if label_column is None else _label(record.fields[label_column])
        yield Row(record.line, text.strip(), label)
    if record is None:
        raise source.error(None, "there are no texts in it.")


def class_indices(source: InputFile, rows: Sequence[Row], classes: Sequence[str]) -> list[int]:
    """Match labels to class names in any letter case, or else read them all as indices from 0."""
    folded = [fold(name) for name in classes]
    index = {name: i for i, name in enumerate(folded) if folded.count(name) == 1}
    index |= {name: i for i, name in enumerate(classes)}
    # Where classes are called 1 to 5, the label 1 is a name.
    numbered = any(name.isdecimal() for name in folded)
    if not numbered:
        index |= {str(i): i for i in range(len(classes))}
    indices = []
    for row in rows:
        label = row.label or ""
        found = index.get(label, index.get(fold(re.sub(r"^(\d+)[.,]0+$", r"\1", label))))
        if found is None:
            problem = f"the label {label!r:.60} is not a class" if label else "the label is missing"
            numbers = "" if numbered else f", or a number from 0 to {len(classes) - 1}"
            raise source.error(row.line, f"{problem}. Use one of {', '.join(classes)}{numbers}.")
        indices.append(found)
    return indices


def _is_missing(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or (isinstance(value, float) and math.isnan(value))


def _label(value: object) -> str:
    if _is_missing(value):
        return ""
    return str(value).lower() if isinstance(value, bool) else str(value).strip()
