"""`ssrcps calibrate`: from a model and files of texts to a saved folder."""

from __future__ import annotations

import heapq
import random
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from lightning_ssrcps import llm
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.cli import sheets
from lightning_ssrcps.cli.common import hosting_options, input_file, say, usable_device
from lightning_ssrcps.cli.inputs import InputFile, Row, class_indices, read_rows
from lightning_ssrcps.cli.inputs.input_file import Allowance, Tally
from lightning_ssrcps.errors import warn
from lightning_ssrcps.llm.certifying import certify_plan, check_promise
from lightning_ssrcps.llm.plan import Options, Plan
from lightning_ssrcps.llm.progress import working
from lightning_ssrcps.llm.prompts.prompt import Template
from lightning_ssrcps.llm.storage.folder import OUTPUTS
from lightning_ssrcps.tasks import EarlyExit

AWAITING_LABELS = 3  # the exit status
_MANY_TEXTS = 50_000
_LOCAL_OPTIONS = ("steps", "step_tokens", "max_tokens", "tokenizer", "revision")

Example = tuple[InputFile, Row]


def run(args: Namespace) -> int:
    args.hosted |= args.base_url is not None
    args.student |= args.hosted or args.encoder is not None
    _check_options(args)
    task = EarlyExit(marginal=args.marginal or args.net, loss="net" if args.net else "gap")
    check_promise(task, args.alpha, args.delta, args.method, has_labels=bool(args.labeled))
    template, answers, device = _template(args), _answers(args), usable_device(args.device)
    no_label = Tally()
    with working("Reading the files"):
        unlabeled = _sample(_examples(args, None, no_label), "unlabeled", args)
        labeled = _sample(_examples(args, args.label_column, no_label), "labeled", args)
    student = llm.Student(args.encoder, device=device, seed=args.seed) if args.student else None
    classifier = (
        _hosted(args, template, answers) if args.hosted else _local(args, template, answers).to(device)
    )
    with working("Checking the texts"):
        unlabeled, labeled = _with_tokens(classifier, unlabeled), _with_tokens(classifier, labeled)
        labels = [class_indices(source, [row], classifier.classes)[0] for source, row in labeled]
    args.out.mkdir(parents=True, exist_ok=True)  # fail now, not after an hour of reading
    outputs = args.outputs or args.out / OUTPUTS
    fitting = student, args.student_texts, args.bias_texts, args.class_shares
    options = Options(*fitting, args.keep_repeats, outputs, args.batch_size, True, args.seed)
    plan = Plan(
        classifier, [row.text for _, row in unlabeled], [row.text for _, row in labeled], labels, options
    )
    if args.dry_run:
        print(plan)
        return 0
    say(str(plan))
    choose = None if args.budget is None else partial(sheets.go_on, args)
    certified = certify_plan(plan, task, args.alpha, args.delta, args.method, choose)
    if certified is None:
        return AWAITING_LABELS
    if no_label.count:
        caveats = (*certified.certificate.caveats, _missing_labels_caveat(no_label.count))
        certified.certificate = replace(certified.certificate, caveats=caveats)
        warn(caveats[-1])
    certified.save(args.out)
    print(certified.certificate)
    print(certified.gains)
    return 0 if certified.certificate.certified else 1


def _local(args: Namespace, template: Template | None, answers: dict[str, str] | None) -> llm.TextClassifier:
    with working("Starting"):
        classifier_type = llm.TextClassifier  # imports Lightning and transformers
    options = {name: getattr(args, name) for name in _LOCAL_OPTIONS}
    return classifier_type(args.model, template, answers, dtype=args.dtype, **options)


def _hosted(
    args: Namespace, template: Template | None, answers: dict[str, str] | None
) -> llm.HostedClassifier:
    if template is None or answers is None:
        raise ValueError("A hosted model needs --template, and --answer for each class.")
    return llm.HostedClassifier(args.model, template, answers, options=args.request, **hosting_options(args))


def _check_options(args: Namespace) -> None:
    for name in _LOCAL_OPTIONS if args.hosted else ("request", "concurrency"):
        if getattr(args, name) is not None:
            kind = "a local model, and not for --hosted" if args.hosted else "a model that is --hosted"
            raise ValueError(f"--{name.replace('_', '-')} is for {kind}.")
    if args.student_texts is not None and not args.student:
        raise ValueError("--student-texts needs --student.")
    if args.budget is None and (args.filled or args.finish):
        raise ValueError("--filled and --finish need the --budget that began the labeling.")
    if args.budget is not None and (args.labeled or args.method != "auto"):
        raise ValueError("--budget chooses among the --unlabeled texts, and takes no --labeled or --method.")
    for path in args.filled:
        if not path.is_file():
            raise FileNotFoundError(f"--filled {path} is not a file.")
    if not args.unlabeled and not args.labeled:
        raise ValueError("Give texts to calibrate on, with --unlabeled FILE or --labeled FILE.")
    if [str(path) for path in args.unlabeled + args.labeled].count("-") > 1:
        raise ValueError("Standard input (-) can be read only once.")
    if args.out.exists() and not args.out.is_dir():
        raise ValueError(f"--out {args.out} is a file, and must be a folder.")


def _examples(args: Namespace, label_column: str | None, no_label: Tally) -> Iterator[Example]:
    """Yield the usable rows of the unlabeled files, or of the labeled ones, and count the others."""
    allowance = Allowance("the texts", "A few thousand usually do: see --sample.")
    for path in args.unlabeled if label_column is None else args.labeled:
        source, empty, unlabeled, used = sheets.refusing_sheets(input_file(path, args)), Tally(), Tally(), 0
        for row in read_rows(source, args.text_column, label_column):
            if not row.text:
                empty.add(row.line)
            elif row.label == "":
                unlabeled.add(row.line)
            else:
                used += 1
                if args.sample is None:
                    allowance.spend(source, row.text)
                yield source, row
        if not used:
            wanted = "a text" if label_column is None else "both a text and a label"
            raise source.error(None, f"no row has {wanted}.")
        empty.report(source, "rows skipped because their text is empty")
        unlabeled.report(source, "rows skipped because their label is empty")
        no_label.add(unlabeled.first, unlabeled.count)


def _sample(examples: Iterator[Example], kind: str, args: Namespace) -> list[Example]:
    """Keep all, or those with the smallest random keys. A larger sample then contains a smaller one."""
    generator, total = random.Random(f"{kind} {args.seed}"), 0

    def keyed() -> Iterator[tuple[float, int, Example]]:
        nonlocal total
        for total, example in enumerate(examples, 1):
            if total == _MANY_TEXTS and args.sample is None:
                say(f"there are over {total:,} {kind} texts. A few thousand usually do: see --sample.")
            yield generator.random(), total, example

    kept = list(keyed()) if args.sample is None else heapq.nsmallest(args.sample, keyed())
    if len(kept) < total:
        say(f"took a random sample of {len(kept):,} of the {total:,} {kind} texts.")
    return [example for _, _, example in sorted(kept, key=lambda entry: entry[1])]


def _with_tokens(
    classifier: llm.TextClassifier | llm.HostedClassifier, examples: list[Example]
) -> list[Example]:
    """Leave out texts of which the tokenizer keeps nothing. `classify` gives those no label either."""
    kept, invisible = [], []
    for example in examples:
        try:
            classifier.encode_one(example[1].text, "The text")
            kept.append(example)
        except ValueError:
            invisible.append(example)
    if invisible:
        source, row = invisible[0]
        Tally(len(invisible), row.line).report(source, "rows skipped because their text has no tokens")
    return kept


def _missing_labels_caveat(count: int) -> Caveat:
    return Caveat(
        "unchecked",
        f"{count:,} row(s) of the labeled files had no label, and were skipped. The guarantee needs labels "
        "to be missing at random, and not because those texts were hard. That cannot be checked.",
    )


def _answers(args: Namespace) -> dict[str, str] | None:
    if args.answer is None:
        return None
    if len(dict(args.answer)) < len(args.answer):
        raise ValueError("Two --answer options name the same class.")
    return dict(args.answer)


def _template(args: Namespace) -> Template | None:
    if not args.chat and not args.hosted:
        if args.system is not None:
            raise ValueError("--system needs --chat.")
        return args.template
    if args.template is None:
        raise ValueError(f"--{'chat' if args.chat else 'hosted'} needs --template.")
    system = [] if args.system is None else [{"role": "system", "content": args.system}]
    return [*system, {"role": "user", "content": args.template}]
