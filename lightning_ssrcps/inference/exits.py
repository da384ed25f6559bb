"""Early exit by depth: a trained transformer, run one layer at a time, with a small head after each."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from lightning_ssrcps.inference.answer_cache import Inputs
from lightning_ssrcps.inference.shortcut import StepModule
from lightning_ssrcps.inference.stepwise import READING_IN_FULL
from lightning_ssrcps.tasks.outputs.names import logits_of

# While it holds a list, each call adds its module and inputs. Calibration looks for the fitting data there.
INPUTS_SEEN: ContextVar[list[tuple["ExitModel", Inputs]] | None] = ContextVar("inputs_seen", default=None)
# For each thread of a CPU: the tokens that stay in its cache, and the padding that costs as much as a call.
GROUP_TOKENS, GROUP_PADDING = 768, 96


class Depth(NamedTuple):
    """A batch on its way through the layers."""

    hidden: Tensor  # [rows, tokens, width]
    inputs: Inputs  # the model's, for these rows
    calls: list[Inputs] | None  # what each layer takes beside `hidden`. None once rows have left.


class Stack(NamedTuple):
    """Where a model keeps its layers, and what one of them returns."""

    path: str
    tuple_size: int | None  # None for a bare tensor


class Head(nn.Module):
    """Takes a few weighted means of a layer's tokens, each by its own attention, and maps them to logits."""

    def __init__(self, queries: Tensor, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.queries, self.weight, self.bias = (nn.Parameter(x, False) for x in (queries, weight, bias))

    def forward(self, hidden: Tensor, is_real: Tensor | None) -> Tensor:
        means = attend(hidden.to(self.queries.dtype), is_real, self.queries)
        return nn.functional.linear(means.flatten(1), self.weight, self.bias)


def attend(hidden: Tensor, is_real: Tensor | None, queries: Tensor) -> Tensor:
    """From tokens [rows, tokens, width] and queries [queries, width], to means [rows, queries, width]."""
    scores = (hidden @ queries.T).mT
    if is_real is not None:
        scores = scores.masked_fill(~is_real[:, None], torch.finfo(scores.dtype).min)
    return scores.softmax(dim=2) @ hidden


class ExitModel(StepModule):
    """A transformer with an exit after each layer, as `add_exits` returns it.

    Calling it takes the model's own arguments, and gives logits [rows, layers, classes], of which the last
    layer's are the model's own. `EarlyExitModule` stops computing each row once it halts.

    Attributes:
        model: the original model, unchanged.
        heads: a small `Head` after each layer but the last.
        fitted_on: a hash of each example that the heads were fitted on.
    """

    fitted_on: Tensor

    def __init__(self, model: nn.Module, stack: Stack, heads: Sequence[nn.Module], fitted_on: Tensor) -> None:
        super().__init__()
        self.model, self.stack, self.heads = model, stack, nn.ModuleList(heads)
        self.register_buffer("fitted_on", fitted_on)
        self.training = self.heads.train(model.training).training
        self.register_load_state_dict_pre_hook(_resize_hashes)

    @property
    def config(self) -> Any:
        """The model's."""
        return self.model.config

    @property
    def takes_the_inputs_of(self) -> nn.Module:
        """The module whose parameters tell which parts of a batch are inputs."""
        return self.model

    def split_steps(self, *inputs: Any, **named: Any) -> list[Inputs | None]:
        """The model's arguments for the first layer, and None for each of the others."""
        given = Inputs(inputs, {name: value for name, value in named.items() if name != "labels"})
        if (seen := INPUTS_SEEN.get()) is not None:
            seen.append((self, given))
        return [given, *[None] * len(self.heads)]

    def read_step(self, state: Depth | None, chunk: Inputs, step: int) -> Depth:
        """Run layer `step`, and before the first one the embeddings."""
        if state is None:
            hidden, calls = self._up_to_the_layers(chunk)
            state = Depth(hidden, chunk, calls)
        is_real = real_tokens(state)
        # A full reading stays the model's own to the last bit, and a GPU is best at one large batch.
        if is_real is None or is_real.all() or READING_IN_FULL.get() or not state.hidden.is_cpu:
            return self._through_layer(state, step)
        state, hidden = state._replace(calls=None), torch.zeros_like(state.hidden)
        for rows in _groups_of_like_length(is_real):
            part = self._through_layer(self.select_rows(state, rows), step).hidden
            hidden[rows, : part.shape[1]] = part.to(hidden.dtype)
        return state._replace(hidden=hidden)

    def step_logits(self, state: Depth, step: int) -> Tensor:
        """Logits [rows, classes] from that layer's head, or after the last from the model's own."""
        if step == len(self.heads):
            return logits_of(self._with_layers(lambda *_: state.hidden, state.inputs))
        return self.heads[step](state.hidden, real_tokens(state))

    def select_rows(self, state: Depth, rows: Tensor) -> Depth:
        """The state of the rows with these indices, without the padding that only the others needed."""
        is_plain = all(isinstance(x, int | float | str | None) for x in tree_leaves(state.calls))
        inputs = state.inputs.select(rows, len(state.hidden))
        return _trimmed(Depth(state.hidden[rows], inputs, state.calls if is_plain else None))

    def _through_layer(self, state: Depth, step: int) -> Depth:
        # Masks and positions come in many forms. The model makes them again for the rows that are left.
        calls = state.calls or self._up_to_the_layers(state.inputs)[1]
        layer = self.model.get_submodule(f"{self.stack.path}.{step}")
        hidden = layer(state.hidden, *calls[step].positional, **calls[step].named)
        return Depth(hidden if self.stack.tuple_size is None else hidden[0], state.inputs, calls)

    def _up_to_the_layers(self, inputs: Inputs) -> tuple[Tensor, list[Inputs]]:
        """The embeddings, and the other arguments that the model would give each layer."""
        embeddings: list[Tensor] = []
        calls: list[Inputs] = []

        def note(hidden: Tensor, others: Inputs) -> Tensor:
            embeddings.append(hidden)
            calls.append(others)
            if len(calls) > len(self.heads):
                raise _AllNoted
            return hidden

        try:
            self._with_layers(note, inputs)
        except _AllNoted:
            if all(hidden is embeddings[0] for hidden in embeddings):
                return embeddings[0], calls
        raise ValueError(f"The model does not pass each of `{self.stack.path}` the output of the one before.")

    def _with_layers(self, compute: Callable[[Tensor, Inputs], Tensor], inputs: Inputs) -> Any:
        """The model's own code around its layers. It runs on a shallow copy, so threads can share it."""
        top = parent = _shallow_copy(self.model)
        for name in self.stack.path.split("."):
            parent._modules[name] = parent = _shallow_copy(parent._modules[name])
        for name, layer in parent._modules.items():
            parent._modules[name] = _StandIn(layer, compute, self.stack.tuple_size)
        return top(*inputs.positional, **inputs.named)


def real_tokens(state: Depth) -> Tensor | None:
    """Which tokens are no padding."""
    mask = mask_in(state.inputs)
    return mask.bool() if mask is not None and mask.shape == state.hidden.shape[:2] else None


def _lengths(is_real: Tensor) -> Tensor:
    """Each row's tokens up to its last real one."""
    return is_real.shape[1] - is_real.flip(1).int().argmax(dim=1)


def _groups_of_like_length(is_real: Tensor) -> list[Tensor]:
    """Padding is often a third of a batch, and a CPU loses nothing on groups of a few hundred tokens."""
    lengths, threads = _lengths(is_real).tolist(), torch.get_num_threads()
    groups: list[list[int]] = []
    width = padding = 0
    for row in sorted(range(len(lengths)), key=lengths.__getitem__, reverse=True):
        padding += width - lengths[row]
        is_full = not groups or len(groups[-1]) * width > GROUP_TOKENS * threads
        if is_full or padding > GROUP_PADDING * threads:
            groups.append([])
            width, padding = lengths[row], 0
        groups[-1].append(row)
    return [torch.tensor(sorted(rows)) for rows in groups]


def _trimmed(state: Depth) -> Depth:
    is_real = real_tokens(state)
    if is_real is None:
        return state
    width = int(_lengths(is_real).max())

    def cut(part: Tensor) -> Tensor:
        return part[:, :width] if part.shape[:2] == is_real.shape else part

    return Depth(cut(state.hidden), tree_map_only(Tensor, cut, state.inputs), state.calls)


def mask_in(inputs: Inputs) -> Tensor | None:
    """The attention mask. By position, it follows the tokens."""
    positional, named = inputs
    mask = named.get("attention_mask", positional[1] if positional[1:] else None)
    return mask if isinstance(mask, Tensor) else None


class _AllNoted(Exception):
    pass


class _StandIn(nn.Module):  # Llama slices its ModuleList, which then takes nothing else
    """Has a layer's attributes, and calls `compute` in its place."""

    def __init__(self, layer: nn.Module, compute: Callable[..., Tensor], tuple_size: int | None) -> None:
        vars(self).update(_layer=layer, _compute=compute, _tuple_size=tuple_size)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._layer, name)

    def __call__(self, *inputs: Any, **named: Any) -> Any:
        hidden, *others = inputs or [named.pop("hidden_states")]
        hidden = self._compute(hidden, Inputs(tuple(others), named))
        return hidden if self._tuple_size is None else (hidden, *[None] * (self._tuple_size - 1))


def _shallow_copy(module: Any) -> Any:
    copy = object.__new__(type(module))
    vars(copy).update(vars(module), _modules=dict(module._modules))
    return copy


def _resize_hashes(module: ExitModel, state: Mapping[str, Any], prefix: str, *others: Any) -> None:
    """A module that is built to load a checkpoint may have fitted its heads on a single batch."""
    if (stored := state.get(f"{prefix}fitted_on")) is not None:
        module.fitted_on = module.fitted_on.new_empty(stored.shape)
