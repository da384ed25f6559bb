"""From texts to a certified classifier, with no Trainer."""

import os
import random
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_ssrcps.calibration import certify
from lightning_ssrcps.calibration.finding import check_seed, make_goal
from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.certificate import Certificate
from lightning_ssrcps.errors import warn
from lightning_ssrcps.llm.bias import MIN_TEXTS, check_shares, fit_bias
from lightning_ssrcps.llm.certified import CertifiedClassifier
from lightning_ssrcps.llm.classifier import TextClassifier
from lightning_ssrcps.llm.gains import measure_gains
from lightning_ssrcps.llm.models.identity import text_digest
from lightning_ssrcps.llm.models.precision import coarse_arithmetic
from lightning_ssrcps.llm.progress import working
from lightning_ssrcps.llm.prompts.cutting import Encoded
from lightning_ssrcps.llm.prompts.texts import clean
from lightning_ssrcps.llm.readers.base import check_batch_size
from lightning_ssrcps.llm.storage.saved_logits import collect_logits
from lightning_ssrcps.tasks import EarlyExit

_PRECISIONS = {
    torch.float16: "16-true",
    torch.bfloat16: "bf16-true",
    torch.float32: "32-true",
    torch.float64: "64-true",
}
_FEW_REPEATS = 0.01
_SERVED_SAMPLE = 200  # texts that are classified again, to measure the effect of coarse rounding


def calibrate(
    classifier: TextClassifier,
    unlabeled: Sequence[str] = (),
    labeled: Sequence[str] = (),
    labels: Sequence[str | int] = (),
    *,
    alpha: float = 0.1,
    delta: float = 0.1,
    method: str = "auto",
    marginal: bool = False,
    loss: str = "gap",
    bias_texts: int = 0,
    class_shares: Sequence[float] | None = None,
    keep_repeats: bool | None = None,
    outputs: str | os.PathLike[str] | None = None,
    batch_size: int | None = None,
    progress: bool = True,
    seed: int = 0,
) -> CertifiedClassifier:
    """Certify that, with probability at least 1 − delta, early exit loses at most alpha of accuracy.

    Args:
        unlabeled, labeled: Texts drawn at random from those that the classifier will see.
        labels: A class name or index for each of `labeled`.
        marginal, loss: As in `EarlyExit`. `method` and `seed` are as in `certify`.
        bias_texts: How many unlabeled texts to set aside for correcting the model's class bias.
        class_shares: How common each class is, for that correction. The default is equally common.
        keep_repeats: True if repeated texts are independent draws, and False if they are copies. By default
            up to 1% are taken for copies, and more are an error.
        outputs: A folder for the model's outputs. Texts that it already holds are not read again.
        batch_size: The most texts in one pass. By default, passes are sized by their tokens.
    """
    # Whatever can be refused is refused before the long run.
    task = EarlyExit(marginal=marginal, loss=loss)
    goal = make_goal(task, method, alpha, delta, None)
    if len(labeled) != len(labels):
        raise ValueError(f"There are {len(labeled)} labeled texts and {len(labels)} labels.")
    if not len(labeled) and goal.method.name != "auto":
        raise ValueError(f"method={method!r} needs labeled texts. Only 'auto' can do without.")
    if classifier.cutting.max_steps == 1:
        warn("The classifier has one step, so it cannot exit early. Put a student in front of it.")
    options = Options(bias_texts, class_shares, keep_repeats, outputs, batch_size, progress, seed)
    read = read_texts(classifier, unlabeled, labeled, labels, options)
    count = len(read.labels)
    with working("Certifying", progress):
        certificate = certify(
            task,
            read.logits[:count] or None,
            read.labels if count else None,
            read.logits[count:] or None,
            alpha=alpha,
            delta=delta,
            method=method,
            seed=seed,
        )
    return read.bound(certificate, progress)


class Options(NamedTuple):
    """The arguments of `calibrate` that say how texts are read."""

    bias_texts: int
    class_shares: Sequence[float] | None
    keep_repeats: bool | None
    outputs: str | os.PathLike[str] | None
    batch_size: int | None
    progress: bool
    seed: int


class ReadTexts(NamedTuple):
    """The texts to certify on, with the labeled ones first, and the classifier that gave their logits."""

    classifier: TextClassifier
    texts: list[str]
    encoded: list[Encoded]
    logits: list[Tensor]
    labels: Tensor
    caveats: list[Caveat]

    def bound(self, certificate: Certificate, progress: bool = True) -> CertifiedClassifier:
        certificate = replace(certificate, caveats=(*certificate.caveats, *self.caveats))
        return bind(self.classifier, certificate, self.encoded, self.logits, self.labels, progress)


def read_texts(
    classifier: TextClassifier,
    unlabeled: Sequence[str],
    labeled: Sequence[str],
    labels: Sequence[str | int],
    options: Options,
) -> ReadTexts:
    """Sift the texts, run the model on every step of each, and correct its bias if that is asked for."""
    bias_texts, class_shares, keep_repeats, outputs, batch_size, progress, seed = options
    check_seed(seed)
    check_batch_size(batch_size)
    if class_shares is not None and not bias_texts:
        raise ValueError("class_shares is only for bias correction. Set bias_texts too.")
    check_shares(class_shares, len(classifier.classes))
    targets = classifier.class_indices(labels)
    with working("Tokenizing", progress):
        encoded = classifier.encode(labeled, "labeled") + classifier.encode(unlabeled, "unlabeled")
    texts = [*labeled, *unlabeled]

    kept, caveats = _sift_repeats(texts, targets.tolist(), keep_repeats)
    with_label = [i for i in kept if i < len(labeled)]
    for_bias, without_label = _set_aside([i for i in kept if i >= len(labeled)], bias_texts, seed)
    if not with_label and not without_label:
        raise ValueError("There are no texts left to certify with. Give more unlabeled or labeled texts.")
    if not for_bias:
        classifier.check_unseen(texts)
    for caveat in caveats:
        warn(caveat)
    classifier = classifier.binding_adapters(True)

    folder = None if outputs is None else Path(outputs)
    rows = collect_logits(classifier, [encoded[i] for i in kept], folder, batch_size, progress)
    raw = dict(zip(kept, rows, strict=True))
    if for_bias:
        bias = fit_bias([raw[i] for i in for_bias], classifier.cutting.max_steps, class_shares)
        classifier = classifier.with_bias(bias, (text_digest(texts[i]) for i in for_bias))

    used = with_label + without_label
    logits = [classifier.correct(raw[i]) for i in used]
    return ReadTexts(
        classifier, [texts[i] for i in used], [encoded[i] for i in used], logits, targets[with_label], caveats
    )


def bind(
    classifier: TextClassifier,
    certificate: Certificate,
    texts: Sequence[Encoded],
    logits: list[Tensor],
    labels: Tensor,
    progress: bool = True,
) -> CertifiedClassifier:
    """Tie a certificate to the classifier that gave its `logits`, and say what it gains on those `texts`.

    `labels` are those of the first texts, which must be a random sample for the accuracy to mean anything.
    """
    precision = _PRECISIONS[classifier.model.dtype]
    with working("Binding the certificate", progress):
        certificate = replace(certificate, precision=precision, fingerprint=classifier.fingerprint())
        certified = CertifiedClassifier(classifier, certificate)
    if cause := coarse_arithmetic(classifier.model):
        caveat = _rounding_caveat(certified, cause, texts, logits, progress)
        certified.certificate = replace(certificate, caveats=(*certificate.caveats, caveat))
        warn(caveat)
    cost = classifier.new_reader().cost
    with working("Measuring the gains", progress):
        certified.gains = measure_gains(certificate, classifier.classes, texts, logits, labels, cost)
    for message in certified.gains.warnings():
        warn(message)
    return certified


def _rounding_caveat(
    certified: CertifiedClassifier, cause: str, texts: Sequence[Encoded], logits: list[Tensor], progress: bool
) -> Caveat:
    """Serve a sample of the calibration texts, and count the decisions that are not the calibrated ones."""
    sample = random.Random(0).sample(range(len(texts)), min(len(texts), _SERVED_SAMPLE))
    calibrated = certified.certificate.predict([logits[i] for i in sample])
    served = certified.classify([texts[i] for i in sample], progress=progress)
    labels = int((torch.tensor([result.index for result in served]) != calibrated.label).sum())
    steps = int((torch.tensor([result.step for result in served]) != calibrated.step).sum())
    return Caveat(
        "rounding",
        f"With {cause}, a text's logits depend slightly on its batch, so those served differ from those "
        f"calibrated. Of {len(sample)} calibration texts classified again, {labels} got another label and "
        f"{steps} halted at another step. Use plain float32 to avoid it.",
    )


def _sift_repeats(texts: list[str], labels: list[int], keep: bool | None) -> tuple[list[int], list[Caveat]]:
    """Return the indices to use and a report of any repeats. The labeled texts come first in `texts`."""
    first: dict[str, int] = {}
    originals = [first.setdefault(clean(text), i) for i, text in enumerate(texts)]
    repeats = [(i, original) for i, original in enumerate(originals) if i != original]
    if not repeats:
        return list(range(len(texts))), []

    overlap = sum(original < len(labels) <= i for i, original in repeats)
    conflicts = sum(i < len(labels) and labels[i] != labels[original] for i, original in repeats)
    report = f"{len(repeats):,} of the {len(texts):,} texts repeat an earlier one."
    if overlap:
        report += f" Of these, {overlap:,} are in both the labeled and the unlabeled data."
    if conflicts:
        report += f" In {conflicts:,}, the label differs from the first one."
    if keep:
        return list(range(len(texts))), [
            Caveat("repeats", f"{report} The guarantee needs them to be independent draws.")
        ]
    # Dropping real repeats would hide a text that is much of the traffic, and keeping copies would
    # overstate the evidence. Only the user knows which these are.
    in_both = {original for i, original in repeats if original < len(labels) <= i}
    if keep is None and len(repeats) - len(in_both) > _FEW_REPEATS * len(texts):
        raise ValueError(
            f"{report} If texts repeat like this in real use, pass keep_repeats=True (--keep-repeats). "
            "If they are copies, pass keep_repeats=False (--no-keep-repeats)."
        )
    advice = "If they repeat in real use too, the guarantee needs keep_repeats=True."
    return list(first.values()), [Caveat("repeats", f"{report} Each was used once. {advice}")]


def _set_aside(indices: list[int], count: int, seed: int) -> tuple[list[int], list[int]]:
    """Split off `count` at random, since files are often sorted."""
    if count and not MIN_TEXTS <= count <= len(indices):
        raise ValueError(
            f"bias_texts must be 0, or at least {MIN_TEXTS} and at most the {len(indices)} unlabeled texts, "
            f"got {count}."
        )
    chosen = set(random.Random(seed).sample(indices, count))
    return sorted(chosen), [i for i in indices if i not in chosen]
