"""Watching one more call of the model, to see which tensors and which submodules give its outputs."""

import inspect
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_ssrcps.certificate.route import Layout
from lightning_ssrcps.inference.hooks import copied, to_device
from lightning_ssrcps.inference.modes import cast_inputs
from lightning_ssrcps.inference.pipeline import Caller
from lightning_ssrcps.inference.weights.fingerprint import plain_name
from lightning_ssrcps.inference.weights.inventory import names_in_use, same_values, uncompiled
from lightning_ssrcps.reading.records import Batch, Findings
from lightning_ssrcps.tasks.outputs.names import logits_of

DEEPEST_PART = 3
NO_INPUTS = ("labels", "return_dict", "output_attentions", "output_hidden_states")  # in transformers


class Call(NamedTuple):
    arguments: dict[str, Any]
    outputs: Any = None
    as_returned: Any = None  # a copy, since the caller may go on to change the outputs in place


def find_what_gives_the_outputs(batch: Batch, found: Findings) -> None:
    if not (batch.is_first and found.binds):
        return
    pipeline, calls, results = batch.pipeline, dict[str, Call](), []
    children = _whole_networks(pipeline.model)

    def compute() -> None:
        # On a copy, since the model may have kept the original, which is no part of it.
        prepared = pipeline.prepare(copied(batch.pristine), batch.loaded.loader_index)
        results.append(pipeline.run(prepared).outputs)

    def before(name: str, child: nn.Module, inputs: Any, named: Any) -> None:
        calls[name] = Call(copied(_arguments(child, inputs, named)))

    def after(name: str, child: nn.Module, inputs: Any, outputs: Any) -> None:
        calls[name] = Call(calls[name].arguments, logits_of(outputs), copied(logits_of(outputs)))

    with uncompiled(), ExitStack() as handles:
        for name, child in children.items():
            handles.enter_context(child.register_forward_pre_hook(partial(before, name), with_kwargs=True))
            handles.enter_context(child.register_forward_hook(partial(after, name)))
        found.in_use = names_in_use(pipeline.model, compute)
        if children and not results:
            with suppress(Exception):  # then no part is certified alone
                compute()
    for name, call in calls.items():
        is_passed_on = results and call.outputs is results[0] and _same(call.outputs, call.as_returned)
        if is_passed_on and (layout := _layout_giving(call, children[name], batch)):
            found.parts[plain_name(name)] = layout


def _whole_networks(model: nn.Module) -> dict[str, nn.Module]:
    """The submodules that someone might serve alone: near the top, and with a fair share of the weights."""

    def size(module: nn.Module) -> int:
        return sum(p.numel() for p in module.parameters() if not nn.parameter.is_lazy(p))

    least = max(size(model) // 10, 1)
    return {
        name: child
        for name, child in model.named_modules()
        if name and name.count(".") < DEEPEST_PART and not isinstance(child, torch.jit.ScriptModule)
        if size(child) >= least
    }


def _layout_giving(call: Call, child: nn.Module, batch: Batch) -> Layout | None:
    """How serving would call `child` on this batch, if that is how the model did call it."""

    def compare(*inputs: Any, **named: Any) -> Any:
        if not _same(_arguments(child, inputs, named), call.arguments):
            raise ValueError("The model gave it other arguments.")
        return call.outputs

    pipeline = batch.pipeline
    caller = Caller(child, pipeline.caller.keys, compute=compare)
    with suppress(Exception):
        inputs = to_device(cast_inputs(batch.pristine, pipeline.precision), pipeline.device)
        caller(inputs, batch.labeled and caller.keys.label is not None)
    return caller.layout


def _arguments(module: nn.Module, inputs: Any, named: Mapping[str, Any]) -> dict[str, Any]:
    """By name, however they were passed."""
    names: list[str] = []
    with suppress(ValueError):  # a builtin has no signature
        every = inspect.signature(module.forward).parameters.values()
        names = [p.name for p in every if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    given = {names[i] if i < len(names) else str(i): value for i, value in enumerate(inputs)} | dict(named)
    return {name: value for name, value in given.items() if value is not None and name not in NO_INPUTS}


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.dtype == second.dtype and same_values(first, second)
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return first is second or (isinstance(first, str) and isinstance(second, str) and first == second)
