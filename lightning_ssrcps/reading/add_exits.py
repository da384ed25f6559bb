"""Fitting an exit after each layer of a trained transformer, to the model's own answers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from tqdm.auto import tqdm

from lightning_ssrcps.inference.answer_cache import Inputs
from lightning_ssrcps.inference.batches import arguments
from lightning_ssrcps.inference.exits import ExitModel, Stack, real_tokens
from lightning_ssrcps.inference.hooks import to_device
from lightning_ssrcps.inference.layouts import Keys
from lightning_ssrcps.inference.model_outputs import SAME_FUNCTION, agree
from lightning_ssrcps.inference.modes import cast_floats, is_half, model_device
from lightning_ssrcps.inference.modules import check_is_module
from lightning_ssrcps.inference.pipeline import Caller
from lightning_ssrcps.reading.example_hashes import call_hashes
from lightning_ssrcps.reading.head_fitting import HeadFitter
from lightning_ssrcps.reading.isolation import as_a_side_pass

CANNOT_SPLIT = (
    "`add_exits` cannot split this {}: {} It takes a classifier with one stack of like layers, such as BERT "
    "or ViT. For another, write `split_steps`, `read_step` and `step_logits`, or use a `Cascade`."
)


def add_exits(
    model: nn.Module,
    loader: Any,
    *,
    max_examples: int = 10_000,
    input_key: str | int | Sequence[str | int] | None = None,
    progress: bool = True,
) -> ExitModel:
    """Give a trained transformer an exit after each layer. It needs no labels, and changes no weight.

    Each exit is a small head that pools its layer's tokens by attention, and is fitted to the model's own
    answers. The last is the model itself. Certify the result for `EarlyExit`, on other examples than these.

    Args:
        model: a classifier with one stack of like layers, such as BERT, DistilBERT, RoBERTa or ViT. It
            returns logits [rows, classes], or an object that has them.
        loader: batches like those that will be served, of about 2,000 examples or more. Labels are ignored.
        max_examples: no further batch is read after this many.
        input_key: where a batch holds the inputs, as keys or positions, if that is not plain to see.
        progress: show a progress bar for a pass that takes more than a second.

    Returns:
        A module that holds `model`, takes its arguments, and gives logits [rows, layers, classes].

    Raises:
        ValueError: the model cannot be run one layer at a time with the same result.
    """
    check_is_module(model)
    if hasattr(loader, "shape") or hasattr(loader, "keys") or not hasattr(loader, "__iter__"):
        raise TypeError(f"`loader` must be a loader or a list of batches, got a {type(loader).__name__}.")
    device = model_device(model) or torch.device("cpu")
    caller, bare = Caller(model, Keys(input_key)), None
    fitter, hashes = HeadFitter(device, progress), [torch.empty(0, dtype=torch.int64)]
    with as_a_side_pass(model, device):
        for batch in tqdm(loader, "Reading for the exits", leave=False, delay=1, disable=not progress):
            batch = to_device(batch, device)
            if bare is None:
                bare = _split(model, caller, batch)
            caller.compute = lambda *inputs, **named: Inputs(inputs, named)
            inputs = caller(batch).outputs
            fitter.add(*_read(bare, inputs))
            hashes += _in_each_precision(inputs)
            if fitter.count >= max_examples:
                break
    if bare is None or fitter.count < 2:
        raise ValueError("The loader has fewer than two examples. Give it about 2,000 to fit the exits on.")
    return ExitModel(model, bare.stack, fitter.heads(), torch.cat(hashes).to(device))


def _split(model: nn.Module, caller: Caller, batch: Any) -> ExitModel:
    """The model without heads, once it has been seen to give its own logits a layer at a time."""

    def refusal(reason: str) -> ValueError:
        return ValueError(CANNOT_SPLIT.format(type(model).__name__, reason))

    if getattr(getattr(model, "config", None), "is_encoder_decoder", False):
        raise refusal("it has both an encoder and a decoder.")
    stacks: dict[str, Any] = {
        name: module
        for name, module in model.named_modules()
        if isinstance(module, nn.ModuleList | nn.Sequential) and name and len(module) > 1
        if len({type(layer) for layer in module}) == 1
    }
    path = max(stacks, key=lambda name: _size(stacks[name]), default=None)
    if path is None or 2 * _size(stacks[path]) <= _size(model):
        raise refusal("no list of like layers holds most of its weights.")

    returned: list[Any] = []
    with stacks[path][0].register_forward_hook(lambda layer, inputs, outputs: returned.append(outputs)):
        expected = caller(batch).outputs
    if not isinstance(expected, Tensor) or expected.ndim != 2 or expected.shape[1] < 2:
        found = list(expected.shape) if isinstance(expected, Tensor) else f"a {type(expected).__name__}"
        raise refusal(f"it must give logits [rows, classes] with two classes or more, but gave {found}.")
    if len(returned) != 1:
        raise refusal(f"a call runs the first of `{path}` {len(returned)} times.")
    is_tuple = isinstance(returned[0], tuple)
    hidden = returned[0][0] if is_tuple else returned[0]
    if not isinstance(hidden, Tensor) or hidden.ndim != 3 or len(hidden) != len(expected):
        raise refusal(f"the layers in `{path}` do not give tensors [rows, tokens, width].")

    stack = Stack(path, len(returned[0]) if is_tuple else None)
    bare = ExitModel(model, stack, [nn.Identity() for _ in stacks[path][1:]], torch.empty(0))
    assert caller.layout is not None
    try:
        logits = _read(bare, Inputs(*arguments(caller.layout, batch)))[-1]
    except Exception as error:
        raise refusal(f"it fails when `{path}` are run one at a time.") from error
    if not agree(logits, expected, SAME_FUNCTION[is_half(model, None)]):
        raise refusal(f"it gives other logits when `{path}` are run one at a time, without the padding.")
    return bare


def _read(bare: ExitModel, inputs: Inputs) -> tuple[list[Tensor], Tensor | None, Tensor]:
    """The tokens after each layer but the last, which of them are real, and the model's logits."""
    state: Any = None
    layers = []
    for step in range(len(bare.heads) + 1):
        state = bare.read_step(state, inputs, step)
        layers.append(state.hidden)
    return layers[:-1], real_tokens(state), bare.step_logits(state, len(bare.heads))


def _in_each_precision(inputs: Inputs) -> list[Tensor]:
    """The examples' hashes. Calibration in half precision will see images rounded."""
    exact = call_hashes(inputs)
    if exact is None:
        return []
    found = [exact.cpu()]
    for dtype in (torch.bfloat16, torch.float16):
        rounded = call_hashes(Inputs(*cast_floats(tuple(inputs), dtype)))
        if rounded is not None:
            found.append(rounded[rounded != exact].cpu())
    return found


def _size(module: nn.Module) -> int:
    """Embeddings are many weights and little work."""
    tables = sum(part.weight.numel() for part in module.modules() if isinstance(part, nn.Embedding))
    return sum(parameter.numel() for parameter in module.parameters()) - tables
