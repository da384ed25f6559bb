"""Whether other ways of calling the model give the outputs that are being certified."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_ssrcps.caveats import Caveat
from lightning_ssrcps.inference import hooks
from lightning_ssrcps.inference.layouts import HOOK
from lightning_ssrcps.inference.model_outputs import has_forward, model_outputs, network_of
from lightning_ssrcps.inference.modes import cast_inputs
from lightning_ssrcps.inference.modules import Wrapper
from lightning_ssrcps.inference.pipeline import Caller, Pipeline
from lightning_ssrcps.inference.stepwise import all_logits, has_steps
from lightning_ssrcps.reading.isolation import isolated_rng

# Tolerances as shares of the largest output, in full and in half precision.
SAME_CODE = 1e-4, 0.02
SAME_FUNCTION = 2e-3, 0.1  # reading by steps adds its numbers up in another order


@dataclass
class BareCall:
    """Compares the model, called on a batch's own inputs, with the path through the user's hooks."""

    pipeline: Pipeline
    caller: Caller
    verdict: str = "same"  # until a batch shows it to be "different", or it is "unknown"

    def outputs(self, batch: Any, labeled: bool) -> list[Any]:
        """By `forward`, then by the steps if there are any. The hooks will draw the same random numbers."""
        pipeline, network = self.pipeline, network_of(self.pipeline.model)
        labeled = labeled and self.caller.keys.label is not None  # only then do they move the inputs

        def call(caller: Caller) -> Any:
            inputs = hooks.to_device(hooks.copied(cast_inputs(batch, pipeline.precision)), pipeline.device)
            with isolated_rng(pipeline.device or torch.device("cpu")), pipeline.computing():
                return caller(inputs, labeled).outputs

        found = [call(self.caller)]
        if has_steps(network) and has_forward(network):
            found.append(call(_by_steps(self.caller)))
        return found

    @contextmanager
    def comparing(self, batch: Any, labeled: bool) -> Iterator[list[Any]]:
        """Append the certified outputs to the list that this yields."""
        try:
            bare = self.outputs(batch, labeled)
        except Exception:  # only the hooks can read this batch
            bare, self.verdict = [], "unknown"
        certified: list[Any] = []
        yield certified
        for outputs, tolerance in zip(bare, (SAME_CODE, SAME_FUNCTION), strict=False):
            if not _agree(outputs, certified[0], self.pipeline, tolerance):
                self.verdict = "different"


def bare_call_caveat(verdicts: list[str], hook_names: tuple[str, ...]) -> Caveat | None:
    if set(verdicts) == {"same"}:
        return None
    finding = "differ from" if "different" in verdicts else "could not be compared with"
    names = " and ".join(f"`{name}`" for name in hook_names)
    return Caveat(
        "bare_call",
        f"Batches went through {names}, and the outputs {finding} those of a call on bare inputs. The "
        "guarantee covers `predict_batch(batch)`, and not such a call.",
    )


def check_steps(pipeline: Pipeline, prepared: Any, outputs: Any) -> None:
    """Calibration reads `forward` and serving reads the step protocol, so the two must be one function."""
    if HOOK in pipeline.hooks:
        return  # serving then reads the steps only if `BareCall` found them to agree
    network = network_of(pipeline.model)
    if not (has_steps(network) and has_forward(network)):
        return
    with pipeline.computing():
        by_steps = _by_steps(pipeline.caller)(prepared).outputs
    if not _agree(by_steps, outputs, pipeline, SAME_FUNCTION):
        raise ValueError(
            "The logits from `read_step` and `step_logits` differ from those being calibrated, so the "
            "certificate would not cover what is served. Make the two agree, or remove `forward`."
        )


@contextmanager
def recording(module: nn.Module) -> Iterator[dict[str, Any]]:
    """For each wrapper inside `module`, by name, the arguments that its model was last called with."""
    calls: dict[str, Any] = {
        name: None for name, child in module.named_modules() if isinstance(child, Wrapper)
    }
    handles = [
        module.get_submodule(f"{name}.model").register_forward_pre_hook(
            lambda _, args, named, name=name: calls.update({name: (args, named)}), with_kwargs=True
        )
        for name in calls
    ]
    try:
        yield calls
    finally:
        for handle in handles:
            handle.remove()


def matching_wrappers(pipeline: Pipeline, prepared: Any, outputs: Any, calls: dict[str, Any]) -> list[str]:
    """The wrappers whose model gives `outputs`. Another head, or logits before a temperature, would not."""

    def matches(model: nn.Module, /, *inputs: Any, **named: Any) -> Tensor:
        found, network = [model_outputs(model, *inputs, **named)], network_of(model)
        if has_steps(network) and has_forward(network):
            found.append(all_logits(network, *inputs, **named))
        return torch.tensor([_agree(other, outputs, pipeline, SAME_FUNCTION) for other in found])

    names = []
    for name, call in calls.items():
        model = pipeline.model.get_submodule(f"{name}.model")
        caller = Caller(model, pipeline.caller.keys, compute=partial(matches, model))
        # A model that cannot take the batch is not the one being certified.
        with suppress(Exception), pipeline.computing():
            if (matches(model, *call[0], **call[1]) if call else caller(prepared).outputs).all():
                names.append(name)
    return names


def _by_steps(caller: Caller) -> Caller:
    assert isinstance(caller.model, nn.Module)
    return Caller(
        caller.model, caller.keys, caller.layout, compute=partial(all_logits, network_of(caller.model))
    )


def _agree(a: Any, b: Any, pipeline: Pipeline, tolerances: tuple[float, float]) -> bool:
    if isinstance(a, tuple | list) and isinstance(b, tuple | list):
        return len(a) == len(b) and all(_agree(x, y, pipeline, tolerances) for x, y in zip(a, b, strict=True))
    if not (isinstance(a, Tensor) and isinstance(b, Tensor) and a.squeeze().shape == b.squeeze().shape):
        return False
    dtypes = {a.dtype, b.dtype, *(parameter.dtype for parameter in pipeline.model.parameters())}
    half = str(pipeline.precision).endswith("mixed") or not dtypes.isdisjoint({torch.float16, torch.bfloat16})
    a, b = a.squeeze().float(), b.squeeze().float()
    scale = float(b.nan_to_num(0, 0, 0).abs().max()) if b.numel() else 0.0
    return torch.allclose(a.to(b.device), b, rtol=0, atol=tolerances[half] * scale)
