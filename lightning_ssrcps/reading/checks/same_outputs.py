"""Checks that the other ways of calling the model give the outputs that are being certified."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.inference.batches import named_tensor
from lightning_ssrcps.inference.hooks import copied, to_device
from lightning_ssrcps.inference.layouts import HOOK
from lightning_ssrcps.inference.model_outputs import (
    SAME_CODE,
    SAME_FUNCTION,
    agree,
    has_forward,
    model_outputs,
    network_of,
)
from lightning_ssrcps.inference.modes import cast_inputs, is_half, modes_restored
from lightning_ssrcps.inference.modules import Wrapper
from lightning_ssrcps.inference.pipeline import Caller, Pipeline
from lightning_ssrcps.inference.stepwise import all_logits, has_steps
from lightning_ssrcps.reading.isolation import buffers_restored, isolated_rng
from lightning_ssrcps.reading.records import Batch, Findings

# The batches of each sample on which a bare call is compared, from 0. They are few, since each costs a pass.
COMPARED = {0, 7, 63, 511}
# In training mode these only add noise to what they give in eval mode.
NOISY_LAYERS = ("torch.nn.modules.dropout", "torch.nn.modules.batchnorm")


def bare_call_agrees(batch: Batch, found: Findings) -> None:
    """Compare the model, called on a batch's own inputs, with the path through the user's hooks."""
    pipeline = batch.pipeline
    if not pipeline.hooks or batch.number not in COMPARED or "bare_call" in found.caveats:
        return
    caller = Caller(pipeline.model, pipeline.caller.keys, found.bare_layout)
    try:
        by_forward = _called_bare(batch, caller)
        by_steps = _called_bare(batch, _by_steps(caller)) if _reads_two_ways(pipeline.model) else None
    except Exception:  # only the hooks can read this batch
        finding = "could not be compared with"
    else:
        same = _agree(by_forward, batch.result.outputs, pipeline, SAME_CODE)
        same &= by_steps is None or _agree(by_steps, batch.result.outputs, pipeline, SAME_FUNCTION)
        finding = "" if same else "differ from"
    found.bare_layout = caller.layout
    if finding:
        names = " and ".join(f"`{name}`" for name in pipeline.hooks)
        found.caveats["bare_call"] = Caveat(
            "bare_call",
            f"Batches went through {names}, and the outputs {finding} those of a call on bare inputs. The "
            "guarantee covers `predict_batch(batch)`, and not such a call.",
        )


def steps_agree(batch: Batch, found: Findings) -> None:
    """Calibration reads `forward` and serving reads the step protocol, so the two must be one function."""
    pipeline = batch.pipeline
    if HOOK in pipeline.hooks:
        return  # serving then reads the steps only if a bare call agrees
    if not (batch.is_first and batch.task.stepwise and _reads_two_ways(pipeline.model)):
        return
    with pipeline.computing():
        by_steps = _by_steps(pipeline.caller)(batch.prepared).outputs
    if not _agree(by_steps, batch.result.outputs, pipeline, SAME_FUNCTION):
        raise ValueError(
            "The logits from `read_step` and `step_logits` differ from those being calibrated, so the "
            "certificate would not cover what is served. Make the two agree, or remove `forward`."
        )


def modes_agree(batch: Batch, found: Findings) -> None:
    """A module may scale its outputs only in eval mode, and have validation compare unscaled ones."""
    pipeline = batch.pipeline
    if not (batch.is_first and found.binds and pipeline.left_training):
        return
    left = {
        name: part
        for name, part in pipeline.model.named_modules()
        if name in pipeline.left_training and not part.training and type(part).__module__ not in NOISY_LAYERS
    }
    if not left:
        return
    with modes_restored(pipeline.model), buffers_restored(pipeline.model), _same_draws(batch):
        for part in left.values():
            part.training = True
        prepared = pipeline.prepare(copied(batch.pristine), batch.loaded.loader_index)
        try:
            same = _agree(pipeline.run(prepared).outputs, batch.result.outputs, pipeline, SAME_CODE)
        except Exception:  # it may take other arguments in training mode
            same = False
    if not same:
        found.caveats["modes"] = Caveat(
            "modes",
            f"Validation runs `{next(iter(left)) or type(pipeline.model).__name__}` in training mode, which "
            "changes the outputs. Calibration and serving run it in eval mode, so the guarantee is only as "
            "good as the labels suit those outputs. If validation's labels are scaled, calibrate on a "
            "`labeled` loader whose labels are not.",
        )


def left_padding_is_idle(batch: Batch, found: Findings) -> None:
    """BERT and GPT-2 count positions from the edge, so padding on the left moves every token."""
    if not (batch.is_first and found.binds):
        return
    mask, pipeline = named_tensor(batch.prepared, "attention_mask"), batch.pipeline
    if mask is None or mask.ndim != 2 or mask[:, :1].all():
        return

    def shortened(part: Tensor) -> Tensor:
        return part[:, 1:] if part.shape[:2] == mask.shape else part

    with suppress(Exception), _same_draws(batch):  # other parts of the batch may need the full width
        padded = mask[:, 0] == 0
        outputs = pipeline.run(apply_to_collection(copied(batch.prepared), Tensor, shortened)).outputs
        expected = batch.result.outputs
        if outputs.shape == expected.shape and not _agree(
            outputs[padded], expected[padded], pipeline, SAME_FUNCTION
        ):
            found.caveats["rounding"] = Caveat(
                "rounding",
                "The rows are padded on the left, and the outputs depend on by how much. The guarantee holds "
                "only if every batch, here and in service, is padded to one fixed length. Pad on the right.",
            )


def find_wrappers(batch: Batch, found: Findings) -> None:
    """The wrappers whose model gives the outputs. Another head, or logits before a temperature, would not."""
    if not batch.is_first:
        return
    pipeline = batch.pipeline
    models = {name: part.model for name, part in pipeline.model.named_modules() if isinstance(part, Wrapper)}
    if not models:
        return
    with _last_calls(models) as calls, _same_draws(batch):
        prepared = pipeline.prepare(batch.loaded.batch, batch.loaded.loader_index)
        outputs = pipeline.run(prepared, batch.labeled).outputs

    def matches(model: nn.Module, /, *inputs: Any, **named: Any) -> Tensor:
        ways = [model_outputs(model, *inputs, **named)]
        if _reads_two_ways(model):
            ways.append(all_logits(network_of(model), *inputs, **named))
        return torch.tensor([_agree(other, outputs, pipeline, SAME_FUNCTION) for other in ways])

    for name, model in models.items():
        call, caller = calls.get(name), Caller(model, pipeline.caller.keys, compute=partial(matches, model))
        # A model that cannot take the batch is not the one being certified.
        with suppress(Exception), pipeline.computing():
            if (matches(model, *call[0], **call[1]) if call else caller(prepared).outputs).all():
                found.wrappers.append(name)


def _called_bare(batch: Batch, caller: Caller) -> Any:
    pipeline = batch.pipeline
    inputs = to_device(copied(cast_inputs(batch.loaded.batch, pipeline.precision)), pipeline.device)
    labeled = batch.labeled and caller.keys.label is not None  # only then do the labels move the inputs
    with _same_draws(batch), pipeline.computing():
        return caller(inputs, labeled).outputs


@contextmanager
def _same_draws(batch: Batch) -> Iterator[None]:
    """Draw the random numbers that the batch's own call drew."""
    with isolated_rng(batch.pipeline.device or torch.device("cpu")):
        batch.rewind_rng()
        yield


@contextmanager
def _last_calls(models: dict[str, nn.Module]) -> Iterator[dict[str, Any]]:
    """The arguments that each model was last called with."""
    calls: dict[str, Any] = {}

    def note(name: str, model: nn.Module, inputs: Any, named: Any) -> None:
        calls[name] = inputs, named

    with ExitStack() as handles:
        for name, model in models.items():
            handles.enter_context(model.register_forward_pre_hook(partial(note, name), with_kwargs=True))
        yield calls


def _reads_two_ways(model: nn.Module) -> bool:
    network = network_of(model)
    return has_steps(network) and has_forward(network)


def _by_steps(caller: Caller) -> Caller:
    assert isinstance(caller.model, nn.Module)
    return Caller(
        caller.model, caller.keys, caller.layout, compute=partial(all_logits, network_of(caller.model))
    )


def _agree(a: Any, b: Any, pipeline: Pipeline, tolerances: tuple[float, float]) -> bool:
    return agree(a, b, tolerances[is_half(pipeline.model, pipeline.precision, a, b)])
