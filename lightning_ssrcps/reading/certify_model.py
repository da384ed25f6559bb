"""Certifying any `nn.Module` in one call, by the callback's own pass and checks."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn

from lightning_ssrcps.errors import warn
from lightning_ssrcps.inference.exits import ExitModel
from lightning_ssrcps.inference.layouts import Keys
from lightning_ssrcps.inference.modes import PRECISIONS, model_device, true_dtype
from lightning_ssrcps.inference.modules import CertifiedModule, EarlyExitModule, check_is_module
from lightning_ssrcps.inference.pipeline import Caller, Pipeline
from lightning_ssrcps.reading.certifier import Note, certify_readout, origin_of
from lightning_ssrcps.reading.isolation import as_a_side_pass
from lightning_ssrcps.reading.loaders import CalibrationData, flatten, joined
from lightning_ssrcps.reading.ranks import share_buffers
from lightning_ssrcps.reading.read_pass import ReadPass
from lightning_ssrcps.reading.records import Examples
from lightning_ssrcps.reading.settings import Settings
from lightning_ssrcps.search.base import Design
from lightning_ssrcps.tasks.base import Task


def certify_model(
    task: Task | None,
    model: nn.Module,
    labeled: Any = None,
    unlabeled: Any = None,
    *,
    alpha: float = 0.1,
    delta: float = 0.1,
    method: str = "auto",
    seed: int = 0,
    imputer: nn.Module | Callable[..., Any] | None = None,
    delta_split: float | None = None,
    input_key: str | int | Sequence[str | int] | None = None,
    label_key: str | int | None = None,
    unit_key: str | int | None = None,
    weight_key: str | int | None = None,
    max_weight: float | None = None,
    class_shares: Sequence[float] | None = None,
    device: torch.device | str | None = None,
    precision: str | None = None,
    progress: bool = True,
) -> CertifiedModule | EarlyExitModule:
    """Run a model over calibration data, and wrap it with a certificate that is bound to its weights.

    It needs no Trainer. Under `torch.distributed`, call it on every rank with the same loaders.

    Args:
        task: the rule and its risk. None picks the one that suits the shapes of the outputs and labels.
        model: any module that returns logits, or an object that has them, as Hugging Face models do.
        labeled: a loader, or a list of batches, of i.i.d. examples that the model was not trained on. Batches
            may be tuples, dicts or a tokenizer's output. For `EarlyExit` it may be None.
        unlabeled: the same, of other examples from the same distribution. Labels in it are ignored.
        alpha: the limit on the risk.
        delta: the promise is P(risk <= alpha) >= 1 - delta.
        method: as in `certify`.
        seed: sets the order of the examples. Choosing it by the result voids the guarantee.
        imputer: a model from inputs to logits. By default the model imputes for itself.
        delta_split: for method="binary", the share of delta that goes to the unlabeled bound.
        input_key: where a batch holds the inputs, as keys or positions, if that is not plain to see.
        label_key: where it holds the labels.
        unit_key: where it holds each row's unit, such as a patient's id, if rows of one unit are related.
            The batches of both samples need it.
        weight_key: where it holds each row's known weight. Estimated weights void the promise. Unlabeled
            batches are used only if they have it too.
        max_weight: the most that any weight could be, by the sampling design.
        class_shares: each class's share in service, if the labeled data has other shares. The unlabeled data
            is then not read.
        device: the model is moved there. By default it stays where it is, and batches go to it.
        precision: as a Trainer's, such as "bf16-mixed". A "true" one casts the model. Serving repeats it.
        progress: show a progress bar for a pass that takes more than a second.

    Returns:
        An `EarlyExitModule` for `EarlyExit`, and otherwise a `CertifiedModule`. Read its `certificate`.

    >>> from lightning_ssrcps import PredictionSets
    >>> model, x = nn.Linear(8, 4), 5 * torch.randn(600, 8)
    >>> y = torch.distributions.Categorical(logits=model(x)).sample()
    >>> served = certify_model(PredictionSets(), model, [(x[:200], y[:200])], [x[200:]])
    >>> served.certificate.certified, served(x[:3]).shape
    (True, torch.Size([3, 4]))
    """
    check_is_module(model)
    if precision is not None and precision not in PRECISIONS:
        raise ValueError(f"`precision` must be one of {PRECISIONS}, got {precision!r}.")
    if labeled is None and unlabeled is None:
        raise ValueError(
            "There is nothing to calibrate on. Pass a labeled loader, an unlabeled one, or both."
        )
    keys, design = Keys(input_key, label_key, unit_key, weight_key), Design(class_shares, max_weight)  # type: ignore[arg-type]
    settings = Settings(
        task, alpha, delta, method, labeled, unlabeled, imputer, seed, delta_split, keys, design
    )
    if isinstance(model, ExitModel) and task is not None and not task.stepwise:
        raise ValueError(f"Exits are for EarlyExit. For {type(task).__name__}, pass `exits.model`.")
    data = CalibrationData.open(flatten(labeled), flatten(unlabeled))
    if device is not None:
        model.to(device)
    if (dtype := true_dtype(precision)) is not None:
        model.to(dtype)
    share_buffers(model)

    pipeline = Pipeline(Caller(model, keys), None, precision, model_device(model))
    with as_a_side_pass(model, pipeline.device or torch.device("cpu")):
        read = ReadPass(pipeline, settings, progress=progress).run(data)
        outcome = certify_readout(read, origin_of(read, Examples(joined([]), joined([]))), settings)
    for message in (*map(Note, data.notes), *outcome.warnings):
        (logging.getLogger(__name__).info if isinstance(message, Note) else warn)(message)
    wrapper = EarlyExitModule if read.task.stepwise else CertifiedModule
    served = wrapper(model, outcome.certificate)
    served.training = False
    return served
