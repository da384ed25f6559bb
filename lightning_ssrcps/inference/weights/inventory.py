"""Finding every tensor that a model holds, whatever its `state_dict` leaves out, and those that it reads."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lightning_ssrcps.inference.lightning_internals import LIGHTNINGS_ATTRIBUTES, is_a
from lightning_ssrcps.inference.weights.fingerprint import canonical, plain_name

ADAPTERS = "adapter settings"  # their name among a certificate's tensors
_BOOKKEEPING = {*vars(nn.Module()), *LIGHTNINGS_ATTRIBUTES}
# How a PEFT layer's adapters are applied. No tensor holds these, yet they change the outputs.
_ADAPTER_SETTINGS = ("scaling", "active_adapters", "disable_adapters")
# Settings of a config that are for training, for loading, or for what a call returns beside the logits.
_IDLE_SETTING = re.compile(
    r"^_|drop|init|loss|cache|version|dtype|^return_|^output_(att|hid)|problem_type|checkpointing|task$|^name"
)


@dataclass
class Inventory:
    """A model's tensors, by their names without what `torch.compile` adds.

    Attributes:
        saved: its `state_dict`, less the states of torchmetrics, whose names are in `metrics`.
        left_out: parameters and persistent buffers that `state_dict` does not give.
        extras: non-persistent buffers, and tensors that are plain attributes.
        adapters: the settings of its PEFT layers, as one entry, if it has any.
        configs: the plain settings of its Hugging Face models that may bear on their outputs.
        originals: the very objects that the model holds, for whoever must change them.
    """

    saved: dict[str, Any]
    metrics: list[str]
    left_out: dict[str, Tensor]
    extras: dict[str, Tensor]
    adapters: dict[str, Any]
    configs: dict[str, Any]
    originals: dict[str, Tensor]

    @staticmethod
    def of(model: nn.Module) -> "Inventory":
        as_given = model.state_dict()
        state = canonical(as_given)
        modules = [(plain_name(f"{name}."), module) for name, module in model.named_modules(None, "", False)]
        prefixes = tuple(name for name, module in modules if is_metric(module))
        metrics = [name for name in state if name.startswith(prefixes)]
        saved = {name: value for name, value in state.items() if not name.startswith(prefixes)}

        held = list(_walk(model, "", set()))
        # A tensor that is saved under another name, as tied weights are, is bound already.
        places = {_place(value) for value in as_given.values() if isinstance(value, Tensor)}
        unsaved = [item for item in held if item.name not in saved and _place(item.tensor) not in places]
        settings = {
            name: [getattr(module, setting, None) for setting in _ADAPTER_SETTINGS]
            for name, module in modules
            if hasattr(type(module), "adapter_layer_names")
        }
        return Inventory(
            saved,
            metrics,
            left_out={item.name: item.tensor for item in unsaved if item.is_weight},
            extras={item.name: item.tensor for item in unsaved if not item.is_weight},
            adapters={ADAPTERS: settings} if settings else {},
            configs={
                f"{name.removeprefix('.')}config.{key}": value
                for name, module in modules
                if is_a(module, "PreTrainedModel")
                for key, value in vars(module.config).items()
                if isinstance(value, int | float | str) and not _IDLE_SETTING.search(key)
            },
            originals={item.name: item.tensor for item in held},
        )


def names_in_use(model: nn.Module, compute: Callable[[], Any]) -> set[str]:
    """Of the tensors that `state_dict` leaves out, those that `compute` reads and does not change.

    A teacher that only the loss calls, or last batch's outputs kept for a plot, must not make a model stale.
    """
    before = Inventory.of(model)
    if not before.left_out and not before.extras:
        return set()
    try:
        with _Reads(before.extras.values()) as reads:
            compute()
    except Exception:  # binding too much is safe
        return {*before.left_out, *before.extras}

    # An input may reach only some of a backbone, as with experts, so one read tensor binds the whole of it.
    read_parts = {_part(name) for name, tensor in before.left_out.items() if id(tensor) in reads.seen}
    read_parts |= {name for name, child in model.named_children() if _hides_reads(child)}
    names = {name for name in before.left_out if _part(name) in read_parts}

    # A counter or a carried state shows itself by changing.
    copies = {name: reads.copies[id(x)] for name, x in before.extras.items() if id(x) in reads.copies}
    after = Inventory.of(model).extras if copies else {}
    return names | {name for name, copy in copies.items() if name in after and same_values(copy, after[name])}


def uncompiled() -> AbstractContextManager[Any]:
    """Compiled code hides what it reads and calls. Until the compiler has been imported, there is none."""
    return torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()


class _Reads(TorchFunctionMode):
    """Notes each tensor that is handed to a torch function, and copies the `watched` as they first were."""

    def __init__(self, watched: Iterable[Tensor]) -> None:
        super().__init__()
        self.seen: set[int] = set()
        self.watched = {id(tensor) for tensor in watched}
        self.copies: dict[int, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        for value in (*args, *(kwargs or {}).values()):
            for item in value if isinstance(value, list | tuple) else [value]:
                self.seen.add(id(item))
                if id(item) in self.watched and id(item) not in self.copies:
                    self.copies[id(item)] = item.clone()
        return func(*args, **(kwargs or {}))


@dataclass
class _Held:
    name: str
    tensor: Tensor
    is_weight: bool


def _walk(value: Any, path: str, ancestors: set[int]) -> Iterator[_Held]:
    """The tensors in a module or one of its attributes. A list is a usual way to hide a frozen network."""
    if isinstance(value, Tensor):
        yield _Held(plain_name(path.removesuffix(".")), value, isinstance(value, nn.Parameter))
        return
    if id(value) in ancestors or is_metric(value):
        return
    children: list[tuple[Any, Any]] = []
    if isinstance(value, nn.Module):
        for name, buffer in value.named_buffers(recurse=False, remove_duplicate=False):
            persistent = name not in value._non_persistent_buffers_set
            yield _Held(plain_name(f"{path}{name}"), buffer, persistent)
        children += value.named_parameters(recurse=False, remove_duplicate=False)
        children += value._modules.items()
        children += [(name, item) for name, item in vars(value).items() if name not in _BOOKKEEPING]
    elif isinstance(value, Mapping) and _holds_tensors(next(iter(value.values()), None)):
        children += value.items()
    elif isinstance(value, list | tuple) and value and _holds_tensors(value[0]):
        children += enumerate(value)
    for name, child in children:
        yield from _walk(child, f"{path}{name}.", ancestors | {id(value)})


def _holds_tensors(first_item: Any) -> bool:
    """Judged by its first item, so that a vocabulary or a list of file names is not walked through."""
    return isinstance(first_item, Tensor | nn.Module)


def is_metric(value: Any) -> bool:
    """By name, since importing torchmetrics takes a second."""
    return any(cls.__module__ == "torchmetrics.metric" for cls in type(value).__mro__)


def _hides_reads(module: nn.Module) -> bool:
    return any(isinstance(inner, torch.jit.ScriptModule) for inner in module.modules())


def _place(tensor: Tensor) -> Any:
    if tensor.layout != torch.strided or nn.parameter.is_lazy(tensor) or not tensor.data_ptr():
        return id(tensor)
    return tensor.device, tensor.data_ptr(), tensor.shape, tensor.dtype


def _part(name: str) -> str:
    return name.partition(".")[0]


def same_values(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape:
        return False
    first, second = first.to_dense(), second.to_dense()
    return bool(((first == second) | ((first != first) & (second != second))).all())
