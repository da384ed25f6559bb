"""`ssrcps calibrate --budget`: the spreadsheets in which people label texts, and how they come back."""

import re
import zlib
from argparse import Namespace
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.cli.common import say
from lightning_ssrcps.cli.inputs import FileError, InputFile, Record, Row, class_indices, read_records
from lightning_ssrcps.cli.inputs.columns import fold
from lightning_ssrcps.cli.inputs.input_file import Allowance
from lightning_ssrcps.cli.spreadsheet import BYTE_ORDER_MARK, csv_line
from lightning_ssrcps.files import atomic_write
from lightning_ssrcps.labeling.session import Labeling
from lightning_ssrcps.llm.plan import Tested
from lightning_ssrcps.tasks import EarlyExit

SKIP_WORDS = ("skip", "?")
LONGEST_CELL = 32_000  # Excel keeps 32,767 characters
_ID = re.compile(r"row(\d+)x[0-9a-f]{8}", re.IGNORECASE)  # with letters, it is never taken for a number
_BREAK = re.compile(r"[^\S ]+")  # white space other than spaces, so that a row stays on one line
STATE = "labeling.npz"
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")  # what a spreadsheet may have saved the sheet as


def write_sheet(path: Path, rows: Sequence[int], texts: Sequence[str]) -> None:
    lines = [csv_line([_id(row, texts), "", _BREAK.sub(" ", texts[row][:LONGEST_CELL])]) for row in rows]
    with atomic_write(path) as file:
        content = "".join([BYTE_ORDER_MARK, csv_line(["id", "label", "text"]), *lines])
        file.write(content.encode(errors="replace"))


def refusing_sheets(source: InputFile) -> InputFile:
    """A sheet's texts were chosen for being hard, so they must never pass for a random sample."""

    def screen(content: str) -> None:
        if found := _ID.search(content):
            raise source.error(
                None,
                f"the id {found[0]} shows that this is a sheet from --budget. Its texts were chosen, so they "
                "are no random sample, and cannot be --labeled or --unlabeled. Run the command that wrote it "
                "again, with this file as --filled.",
            )

    source.screen = screen
    return source


def read_sheets(
    sources: Sequence[InputFile], texts: Sequence[str], classes: Sequence[str], label_column: str = "label"
) -> dict[int, int | None]:
    """The class of each row that was filled in, or None where it was skipped."""
    answers: dict[int, int | None] = {}
    places: dict[int, str] = {}
    for source in sources:
        for row, cells in _filled_rows(source, texts, label_column):
            is_skip = fold(cells.label or "") in {*SKIP_WORDS} - {*map(fold, classes)}
            answer = None if is_skip else class_indices(source, [cells], classes)[0]
            if answers.setdefault(row, answer) != answer:
                raise source.error(cells.line, f"this text has another label in {places[row]}. Keep one.")
            places[row] = f"{source.name}, {source.unit} {cells.line}"
    return answers


def _filled_rows(source: InputFile, texts: Sequence[str], label_column: str) -> Iterator[tuple[int, Row]]:
    found = []
    for record, column in _records(source, label_column):
        text, name, label = (_cell(record.fields.get(key)) for key in ("text", "id", column))
        match = _ID.fullmatch(name.lower())
        if match and int(match[1]) < len(texts) and match[0] == _id(int(match[1]), texts):
            found.append((int(match[1]), Row(record.line, text, label)))
        elif label:
            raise source.error(
                record.line,
                f"the id {name!r:.40} is not one that this labeling wrote. Leave the id column as it is, and "
                "check that the file belongs to this folder.",
            )
    # A spreadsheet may mangle a text, which does no harm. One that has moved to another id does.
    known = {_letters(texts[row]) for row, _ in found} - {""}
    for row, cells in found:
        if _letters(cells.text) in known and _letters(cells.text) != _letters(texts[row]):
            raise source.error(
                cells.line,
                "the text belongs to another id, as when one column is sorted without the others. Undo that, "
                "and sort whole rows.",
            )
        if cells.label:
            yield row, cells


def _records(source: InputFile, label_column: str) -> list[tuple[Record, str]]:
    """Each record, with the name of its label's column. A sheet that we wrote still calls that "label".

    Only ids and labels matter, so the texts may be gone, or in a code page that cannot be told.
    """
    failures, encodings = [], (source.encoding, "latin-1")
    for column in dict.fromkeys([label_column, "label"]):
        source.options = {column: "--label-column"}
        for columns, source.encoding in product([("text", "id", column), ("id", column)], encodings):
            records, allowance = [], Allowance("its rows", "Keep only those of the sheet.")
            try:
                for record in read_records(source, columns):
                    allowance.spend(source, record.fields)
                    records.append((record, column))
            except FileError as error:
                failures.append(error)
                continue
            if column != label_column and not any(_cell(record.fields[column]) for record, _ in records):
                source.note(f"it has no column {label_column!r}, and its 'label' column is empty.")
            return records
    raise failures[0]


def _id(row: int, texts: Sequence[str]) -> str:
    return f"row{row}x{zlib.crc32(texts[row].encode(errors='replace')):08x}"


def _cell(value: object) -> str:
    return "" if value is None else str(value).strip()


def _letters(text: str) -> str:
    return "".join(filter(str.isalnum, fold(" ".join(text.split())[:2000])))[:500]


def go_on(args: Namespace, task: EarlyExit, tested: Tested) -> Certificate | None:
    """The certificate, or None while labels are awaited."""
    logits, texts, classes = tested.logits, [text.text for text in tested.texts], tested.classifier.classes
    options = {"budget": args.budget, "alpha": args.alpha, "delta": args.delta, "seed": args.seed}
    state = args.out / STATE
    if state.exists():
        labeling = Labeling.load(state)
        if difference := labeling.differs_from(task, logits, options):
            raise ValueError(
                f"The labeling in {args.out} was begun with {difference}. Run the command that began it, or "
                "give another --out to begin anew."
            )
        _take_answers(labeling, args, texts, classes)
    elif args.filled or args.finish:
        raise ValueError(f"No labeling has been begun in {args.out}. Give the --out of the first run.")
    else:
        labeling = Labeling(task, logits, **options)
        if not labeling.done and _sheet(args, labeling).exists():
            raise ValueError(f"{_sheet(args, labeling)} is left from another labeling. Give another --out.")
    if args.finish:
        labeling.finish()
    labeling.save(state)
    if labeling.done:
        return labeling.certificate

    sheet = _sheet(args, labeling)
    if not _returned(sheet):
        write_sheet(sheet, labeling.ask().tolist(), texts)
    print(labeling)
    print(f"Fill in the label column of {sheet} with one of: {', '.join(classes)}.")
    print("Write skip where you cannot tell, which counts as the worst case. Then run this command again.")
    return None


def _take_answers(labeling: Labeling, args: Namespace, texts: Sequence[str], classes: Sequence[str]) -> None:
    if labeling.done:
        return
    paths = dict.fromkeys([*_returned(_sheet(args, labeling)), *args.filled])
    answers = read_sheets(
        [InputFile(path, encoding=args.encoding, say=say) for path in paths],
        texts,
        classes,
        args.label_column,
    )
    asked, earlier = set(labeling.asked.tolist()), labeling.answers
    unused = [row for row in answers if row not in asked and earlier.get(row, -1) != answers[row]]
    if unused:
        say(f"{len(unused):,} labels are not of this round, and were not used. Earlier rounds are final.")
    rows = [row for row in answers if row in asked]
    labeling.tell([answers[row] for row in rows], rows)
    if rows and not labeling.done and set(labeling.asked.tolist()) == asked:
        say("the labels so far are saved. For a sheet of only the rows that are left, move this one away.")


def _sheet(args: Namespace, labeling: Labeling) -> Path:
    return Path(args.out, f"to_label_{labeling.round}.csv")


def _returned(sheet: Path) -> list[Path]:
    return [sheet.with_suffix(suffix) for suffix in SUFFIXES if sheet.with_suffix(suffix).exists()]
