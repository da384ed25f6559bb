"""`ssrcps calibrate`: from a model and files of texts to a saved folder."""

from __future__ import annotations

import heapq
import random
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

from lightning_ssrcps import llm
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.cli import sheets
from lightning_ssrcps.cli.commands.common import input_file, say, usable_device
from lightning_ssrcps.cli.inputs import InputFile, Row, class_indices, read_rows
from lightning_ssrcps.cli.inputs.input_file import Allowance, Tally
from lightning_ssrcps.errors import warn
from lightning_ssrcps.llm.progress import working
from lightning_ssrcps.llm.prompts.prompt import Template
from lightning_ssrcps.tasks import EarlyExit

AWAITING_LABELS = 3  # the exit status
_MANY_TEXTS = 50_000

Example = tuple[InputFile, Row]


def run(args: Namespace) -> int:
    _check_options(args)
    template, answers, device = _template(args), _answers(args), usable_device(args.device)
    no_label = Tally()
    with working("Reading the files"):
        unlabeled = _sample(_examples(args, None, no_label), "unlabeled", args)
        labeled = _sample(_examples(args, args.label_column, no_label), "labeled", args)
    with working("Starting"):
        classifier_type = llm.TextClassifier  # imports Lightning and transformers

    classifier = classifier_type(
        args.model,
        template,
        answers,
        steps=args.steps,
        step_tokens=args.step_tokens,
        max_tokens=args.max_tokens,
        tokenizer=args.tokenizer,
        dtype=args.dtype,
        revision=args.revision,
    ).to(device)
    with working("Checking the texts"):
        unlabeled, labeled = _with_tokens(classifier, unlabeled), _with_tokens(classifier, labeled)
        labels = [class_indices(source, [row], classifier.classes)[0] for source, row in labeled]
    args.out.mkdir(parents=True, exist_ok=True)  # fail now, not after an hour of reading
    certified = _certified(args, classifier, unlabeled, labeled, labels)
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


def _certified(
    args: Namespace,
    classifier: llm.TextClassifier,
    unlabeled: list[Example],
    labeled: list[Example],
    labels: list[int],
) -> llm.CertifiedClassifier | None:
    """None while the labels of --budget are awaited."""
    from lightning_ssrcps.llm.certifying import Options, calibrate, read_texts  # which is slow to import

    texts = [row.text for _, row in unlabeled], [row.text for _, row in labeled], labels
    task = EarlyExit(marginal=args.marginal or args.net, loss="net" if args.net else "gap")
    outputs = args.outputs or args.out / "outputs"
    options = Options(
        args.bias_texts, args.class_shares, args.keep_repeats, outputs, args.batch_size, True, args.seed
    )
    if args.budget is None:
        named = {"alpha": args.alpha, "delta": args.delta, "method": args.method, **options._asdict()}
        return calibrate(classifier, *texts, marginal=task.marginal, loss=task.loss, **named)
    read = read_texts(classifier, *texts, options)
    certificate = sheets.go_on(args, task, read.logits, read.texts, classifier.classes)
    return None if certificate is None else read.bound(certificate)


def _check_options(args: Namespace) -> None:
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


def _with_tokens(classifier: llm.TextClassifier, examples: list[Example]) -> list[Example]:
    """Leave out texts of which the tokenizer keeps nothing. `classify` gives those no label either."""
    kept, invisible = [], []
    for example in examples:
        if classifier.tokenize(example[1].text):
            kept.append(example)
        else:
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
    if args.system is not None and not args.chat:
        raise ValueError("--system needs --chat.")
    if not args.chat:
        return args.template
    if args.template is None:
        raise ValueError("--chat needs --template.")
    system = [] if args.system is None else [{"role": "system", "content": args.system}]
    return [*system, {"role": "user", "content": args.template}]
