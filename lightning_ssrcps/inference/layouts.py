"""Telling which parts of a batch are the model's inputs, and which the labels."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lightning_ssrcps.certificate.route import Key, Layout
from lightning_ssrcps.inference.batches import (
    IMPUTED,
    describe,
    fields_of,
    is_column,
    is_positional,
    is_text,
    place_of,
)
from lightning_ssrcps.inference.lightning_internals import is_a
from lightning_ssrcps.inference.model_outputs import network_of

HOOK = "ssrcps_step"
HOOK_ADVICE = f"give the module an `{HOOK}(batch)` that returns (logits, labels), with None for no labels"

INPUT_NAMES = {
    *("x", "input", "inputs", "data", "features", "image", "images", "img", "imgs", "pixel_values"),
    *("input_ids", "tokens", "text", "texts", "audio", "waveform", "signal", "video"),
}
LABEL_NAMES = {"y", "label", "labels", "target", "targets", "class", "class_id", "gt", "seg", "segmentation"}
MASK_NAMES = {"mask", "masks"}  # the labels of an image, but an input beside tokens


class UnclearBatchError(TypeError):
    """The batch could be read in two ways, or in none."""

    def __init__(self, batch: Any, problem: str, line: str) -> None:
        super().__init__(
            f"{problem} The batch is {describe(batch)}. Say so with SSRCPSCallback({line}), likewise in "
            f"`certify_model`, or {HOOK_ADVICE}."
        )


@dataclass(frozen=True)
class Keys:
    """What the user said of the batches, if anything."""

    inputs: Key | Sequence[Key] | None = None
    label: Key | None = None
    unit: Key | None = None
    weight: Key | None = None

    def __post_init__(self) -> None:
        if self.inputs is not None and (not self.given or any(type(k) not in (str, int) for k in self.given)):
            raise ValueError(
                f"`input_key` must be a key, a position, or a list of them, got {self.inputs!r}."
            )
        named = {"label_key": self.label, "unit_key": self.unit, "weight_key": self.weight}
        for argument, key in named.items():
            if not (key is None or type(key) in (str, int)):
                raise ValueError(f"`{argument}` must be a key or a position, got {key!r:.60}.")
        if self.label in self.given:
            raise ValueError(f"`input_key` and `label_key` are both {self.label!r}.")
        if self.label in self.aside or (self.unit is not None and self.unit == self.weight):
            raise ValueError("`label_key`, `unit_key` and `weight_key` must name different parts of a batch.")

    @property
    def aside(self) -> tuple[Key, ...]:
        """The parts that tell how a row was sampled. They are no labels, and inputs only if they must be."""
        return tuple(key for key in (self.unit, self.weight) if key is not None)

    @property
    def given(self) -> tuple[Key, ...]:
        if self.inputs is None:
            return ()
        return tuple(self.inputs) if isinstance(self.inputs, list | tuple) else (self.inputs,)  # type: ignore[return-value]


class Signature:
    """What a model or a function can be called with."""

    def __init__(self, model: Callable[..., Any]) -> None:
        self.is_from_transformers = False
        if isinstance(model, nn.Module):
            network = network_of(model)
            network = getattr(network, "_orig_mod", network)
            network = getattr(network, "takes_the_inputs_of", network)
            network = network.get_base_model() if is_a(network, "PeftModel") else network
            self.is_from_transformers = type(network).__module__.startswith("transformers.")
            model = getattr(network, "split_steps", network.forward)
        try:
            self._signature = inspect.signature(model)
        except ValueError:  # a builtin or a scripted function
            self._signature = inspect.signature(lambda *inputs, **named: None)
        every = self._signature.parameters.values()
        self.named = {p.name: p for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
        self.required = [name for name, p in self.named.items() if p.default is p.empty]

    def takes(self, *inputs: Any, **named: Any) -> bool:
        try:
            self._signature.bind(*inputs, **named)
        except TypeError:
            return False
        return True

    def takes_names(self, keys: Sequence[Key]) -> bool:
        return (
            bool(keys)
            and all(type(key) is str for key in keys)
            and self.takes(**dict.fromkeys(map(str, keys)))
        )


def candidates(batch: Any, signature: Signature, keys: Keys, labeled: bool) -> list[Layout | Exception]:
    """Ways to call the model on this batch, to be tried in turn. An error stands where one would be a guess.

    They differ only in how the model takes its inputs, which a call settles. What a call cannot settle, such
    as which of two parts is the label, is never tried.
    """
    if is_positional(batch):
        return [_by_position(batch, signature, keys, labeled)]
    fields = fields_of(batch)
    label = _named_label(batch, signature, keys, labeled)
    aside = tuple(key for key in keys.aside if key not in signature.required)
    rest = [key for key in fields if key not in (label, IMPUTED, *aside)]
    if keys.given:
        _require(batch, keys.given, "input_key")
        by_name = all(key in signature.named for key in keys.given)
        return [Layout(keys.given, label, "keywords" if by_name else "positional", chosen=True)]

    found: list[Layout | Exception] = []
    named = [key for key in rest if key in signature.named]
    # A model of transformers takes any keyword, and would seem to need the batch's ids and texts.
    if isinstance(batch, Mapping) and signature.takes_names(rest) and not signature.is_from_transformers:
        found.append(Layout(tuple(rest), label, "keywords", aside=aside))
    by_names = Layout(tuple(named), label, "keywords", aside=aside)
    if signature.takes_names(named) and by_names not in found:
        found.append(by_names)
    if signature.takes(batch) and not (named and isinstance(batch, Mapping)):
        found.append(Layout((), label, "whole"))
    if not named:
        found.append(_single_input(batch, rest, label))

    # A rival label is harmless only where the model is seen to take it as an input.
    rivals = [key for key in rest if key in _label_like(fields, signature)]
    if label is not None and rivals and labeled and keys.label is None:
        found = [
            x for x in found if isinstance(x, Layout) and (x.passing == "whole" or {*rivals} <= {*x.inputs})
        ]
        found.append(_two_labels(batch, [label, *rivals]))
    return found or [UnclearBatchError(batch, "The model does not take the batch's keys.", "input_key=...")]


def holds_keywords(given: Mapping[str, Any], model: nn.Module, layout: Layout | None) -> bool:
    """Whether a dict that is a call's only argument holds the model's arguments, and is not one itself."""
    if layout is not None and layout.passing != "positional":
        return layout.passing == "keywords"
    signature = Signature(model)
    is_encoding = layout is None and type(given).__module__.startswith("transformers.")
    return (signature.is_from_transformers or is_encoding) and next(iter(signature.named), None) in given


def without_labels(given: Mapping[str, Any], model: nn.Module, layout: Layout | None) -> dict[str, Any]:
    """Or, where the inputs are known by name, without all that the model has no use for."""
    if layout is not None and layout.passing == "keywords" and layout.size is None:
        if layout.chosen or given.keys() <= {*layout.inputs, layout.label}:
            return {key: value for key, value in given.items() if key in layout.inputs}
        wanted = {*layout.inputs, *Signature(model).named} - {layout.label, "label", "labels", *layout.aside}
        return {key: value for key, value in given.items() if key in wanted}
    labels = {IMPUTED, "label", "labels", None if layout is None else layout.label}
    if layout is None:
        labels |= LABEL_NAMES - Signature(model).named.keys()
    return {key: value for key, value in given.items() if key not in labels}


def _label_like(fields: Mapping[Key, Any], signature: Signature) -> list[Key]:
    found: list[Key] = []
    for key in fields:
        name = str(key).lower()
        if name in LABEL_NAMES and (key not in signature.required or key in ("label", "labels")):
            found.append(key)
        if (
            name in MASK_NAMES
            and key not in signature.named
            and fields.keys().isdisjoint({"input_ids", "tokens"})
        ):
            found.append(key)
    return found


def _named_label(batch: Any, signature: Signature, keys: Keys, labeled: bool) -> Key | None:
    fields = fields_of(batch)
    if keys.label is not None:
        if labeled:
            _require(batch, [keys.label], "label_key")
        return keys.label if keys.label in fields else None
    found = [key for key in _label_like(fields, signature) if key not in (*keys.given, *keys.aside)]
    if len(found) < 2:
        return found[0] if found else None
    usual = [key for key in ("labels", "label") if key in found]
    if labeled and (keys.given or not usual):
        raise _two_labels(batch, found)
    return [*usual, *found][0]


def _single_input(batch: Any, rest: list[Key], label: Key | None) -> Layout | Exception:
    fields = fields_of(batch)
    found = [key for key in rest if str(key).lower() in INPUT_NAMES]
    if len(found) != 1:  # names do not settle it, but ids and file names are no rivals
        tensors = [
            key for key in found or rest if isinstance(fields[key], Tensor) and not _is_id(fields[key])
        ]
        found = tensors or found or rest
    if len(found) == 1:
        return Layout((found[0],), label)
    if not found:
        return UnclearBatchError(batch, "Nothing in the batch looks like an input.", "input_key=...")
    return UnclearBatchError(batch, f"Any of {found} could be the input.", f"input_key={found[0]!r}")


def _by_position(batch: Any, signature: Signature, keys: Keys, labeled: bool) -> Layout:
    items = list(fields_of(batch).values())
    given = [_position(batch, key, "input_key") for key in keys.given]
    label = _position(batch, keys.label, "label_key") if labeled and keys.label is not None else None
    aside = [place_of(batch, key) for key in keys.aside]
    free = [position for position in range(len(items)) if position not in (label, *aside)]
    if not free:
        raise UnclearBatchError(batch, "Nothing in the batch looks like an input.", "input_key=...")
    # The inputs come first, and are as few as the model can do with.
    is_nested = _holds_the_arguments(items[free[0]], signature) and len(items) <= len(signature.required)
    count = 1 if is_nested or isinstance(items[free[0]], Mapping) else max(len(signature.required), 1)
    inputs = given or free[:count]
    others = [position for position in free if position not in inputs]

    if labeled and others:
        takes_more = not (given or is_nested) and signature.takes(*range(len(inputs) + 1))
        following = others[0]
        if label is None:
            label = following
            rivals = [p for p in others[1:] if _could_be_label(items[p], items[label], takes_more)]
            if rivals and not given and _is_id(items[inputs[0]]) and not _is_id(items[label]):
                line = f"input_key={label}, label_key={rivals[0]}"
                raise UnclearBatchError(batch, f"Item {inputs[0]} could be an id, and not the input.", line)
            if rivals and not takes_more:
                raise _two_labels(batch, [label, *rivals])
            if rivals:
                raise _input_or_label(batch, inputs, following, rivals[0])
        elif takes_more and following < label and not _is_id(items[following]):
            raise _input_or_label(batch, inputs, following, label)

    first = items[inputs[0]]
    if signature.is_from_transformers and is_column(first):
        raise TypeError(
            f"The model takes tensors, but the batch is {describe(batch)}. Apply its tokenizer or image "
            "processor in the loader's `collate_fn`."
        )
    # The model would run without its mask, and say nothing.
    may_lose_mask = signature.is_from_transformers and others and not (labeled or given)
    if may_lose_mask and _same_shape(items[others[0]], first):
        problem = f"Item {others[0]} could be the attention mask."
        raise UnclearBatchError(batch, problem, f"input_key={[*inputs, others[0]]}")
    if len(inputs) == 1 and _holds_the_arguments(first, signature):
        return Layout(tuple(inputs), label, "unpacked", len(items))
    if len(inputs) == 1 and isinstance(first, Mapping) and signature.takes_names(list(first)):
        inner = tuple(name for name in first if name != "labels" and isinstance(first[name], Tensor))
        return Layout(tuple(inputs), label, "keywords", len(items), inner=inner)
    return Layout(tuple(inputs), label, "positional", len(items))


def _holds_the_arguments(item: Any, signature: Signature) -> bool:
    """As `(a, b)` does in the batch `((a, b), y)`, for a `forward(a, b)`."""
    return isinstance(item, list | tuple) and not is_column(item) and len(item) == len(signature.required) > 1


def _could_be_label(item: Any, label: Any, label_could_be_input: bool) -> bool:
    """Whether a later item of a tuple competes with the one that follows the inputs."""
    if not isinstance(item, Tensor) or not item.ndim:
        return False
    if not isinstance(label, Tensor):
        return True
    if _is_id(item) or (len(item) > 1 and bool((item == item[:1]).all())):
        return False
    if label_could_be_input:
        return True
    if item.shape == label.shape and bool((item == label).all()):
        return False
    return _is_index(item) or not _is_index(label)  # weights and metadata do not look like classes


def _same_shape(first: Any, second: Any) -> bool:
    return isinstance(first, Tensor) and isinstance(second, Tensor) and first.shape == second.shape


def _is_index(value: Tensor) -> bool:
    return value.ndim == 1 and not value.is_floating_point()


def _is_id(value: Any) -> bool:
    """Strings, or whole numbers that are all different."""
    if not isinstance(value, Tensor):
        return is_text(value)
    return _is_index(value) and len(torch.unique(value.long())) == len(value)


def _position(batch: Any, key: Key, argument: str) -> int:
    _require(batch, [position := place_of(batch, key)], argument)
    return int(position)


def _require(batch: Any, wanted: Sequence[Key], argument: str) -> None:
    for key in wanted:
        if key not in fields_of(batch):
            raise ValueError(f"`{argument}` names {key!r}, but the batch is {describe(batch)}.")


def _two_labels(batch: Any, found: list[Key]) -> UnclearBatchError:
    return UnclearBatchError(batch, f"Any of {found} could be the labels.", f"label_key={found[0]!r}")


def _input_or_label(batch: Any, inputs: list[int], doubtful: int, label: int) -> UnclearBatchError:
    problem = f"Item {doubtful} could be one more input. If it is not, leave it out of `input_key`."
    return UnclearBatchError(batch, problem, f"input_key={[*inputs, doubtful]}, label_key={label}")
