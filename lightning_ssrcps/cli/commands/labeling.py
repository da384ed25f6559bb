"""`ssrcps calibrate --budget`: each run reads the labels that came back, and asks for the next ones."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.cli.commands.common import say
from lightning_ssrcps.cli.reading import Source
from lightning_ssrcps.cli.sheets import read_sheets, write_sheet
from lightning_ssrcps.labeling.session import Labeling
from lightning_ssrcps.tasks import EarlyExit

STATE = "labeling.npz"
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")  # what a spreadsheet may have saved the sheet as


def go_on(
    args: Namespace, task: EarlyExit, logits: list[Tensor], texts: Sequence[str], classes: Sequence[str]
) -> Certificate | None:
    """The certificate, or None while labels are awaited."""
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
    answers = read_sheets([Source(path, encoding=args.encoding, say=say) for path in paths], texts, classes)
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
