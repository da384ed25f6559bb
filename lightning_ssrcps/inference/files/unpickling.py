"""Reading a torch file without importing or running anything that it names."""

import pickle
import zipfile
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import IO, Any, ClassVar, NoReturn

import torch
from torch import nn

# What torch itself calls to rebuild a tensor from its storage. None of them has any other effect.
_TENSOR_BUILDERS = {
    "_rebuild_parameter",
    "_rebuild_qtensor",
    "_rebuild_sparse_tensor",
    "_rebuild_tensor",
    "_rebuild_tensor_v2",
    "_rebuild_tensor_v3",
}


class Unloaded(nn.Module):
    """Stands in for an object whose class is not known to be safe. It swallows what the file gives it.

    It is a module so that a hook may assign it in the place of one.
    """

    origin: ClassVar[str]
    state: Any = None  # the object's attributes, as plain data and further stand-ins

    def __new__(cls, *args: Any, **named: Any) -> "Unloaded":
        nn.Module.__init__(stand_in := super().__new__(cls))  # a pickle need not call `__init__`
        return stand_in

    def __init__(self, *args: Any, **named: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        vars(self)["state"] = state

    def __call__(self, *args: Any, **named: Any) -> "Unloaded":
        return self

    def _swallow(self, *args: Any) -> None:
        pass

    def _refuse(self, *args: Any) -> NoReturn:
        raise ValueError(refusal("The checkpoint", self.origin))

    __setitem__ = append = extend = add = _swallow
    # Code that acted on a stand-in would go wrong without a word.
    __bool__ = __eq__ = __getitem__ = __iter__ = _refuse
    __hash__ = object.__hash__


def refusal(holder: object, origin: str) -> str:
    return (
        f"{holder} holds {origin}, which is needed but cannot be loaded safely. If you trust the file, allow "
        "its class with torch.serialization.add_safe_globals."
    )


def load_safely(file: IO[bytes]) -> Any:
    """The file's contents on the CPU, with an `Unloaded` in place of each object that torch would refuse."""
    start = file.tell()
    try:
        return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        if not _is_plain_archive(file):
            raise
    file.seek(start)
    inert_pickle = SimpleNamespace(__name__="inert_pickle", Unpickler=_InertUnpickler)
    return torch.load(file, map_location="cpu", weights_only=False, pickle_module=inert_pickle)


def unloaded_in(value: Any) -> Iterator[str]:
    """The classes of the stand-ins in nested dicts and lists."""
    if isinstance(value, Unloaded) or (isinstance(value, type) and issubclass(value, Unloaded)):
        yield value.origin
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from unloaded_in(item)


def _is_plain_archive(file: IO[bytes]) -> bool:
    """torch hands a TorchScript archive to `torch.jit.load`, which runs its code."""
    if not zipfile.is_zipfile(file):
        return False
    with zipfile.ZipFile(file) as archive:
        return not any(name.lower().endswith("constants.pkl") for name in archive.namelist())


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        origin = f"{module}.{name}"
        if origin == "torch.storage.UntypedStorage":  # torch reads only the dtype of a storage's class
            return SimpleNamespace(dtype=torch.uint8)
        if module == "torch" and isinstance(vars(torch).get(name), torch.dtype | torch.qscheme):
            return vars(torch)[name]
        if (builder := _builder(module, name)) is not None:
            # A pickle can set attributes on whatever it is given, so it never gets the original.
            return lambda *args: builder(*args)
        for allowed in torch.serialization.get_safe_globals():
            value, path = allowed if isinstance(allowed, tuple) else (allowed, None)
            if origin == (path or f"{value.__module__}.{value.__qualname__}"):
                return value
        return type("Unloaded", (Unloaded,), {"origin": origin})


def _builder(module: str, name: str) -> Callable[..., Any] | None:
    if module == "torch._utils" and name in _TENSOR_BUILDERS:
        return getattr(torch._utils, name)
    builders: dict[str, Callable[..., Any]] = {
        "collections.OrderedDict": OrderedDict,
        "__builtin__.set": set,
        "torch.Size": torch.Size,
        "torch.device": torch.device,
        "torch.serialization._get_layout": torch.serialization._get_layout,
        "torch._utils._rebuild_parameter_with_state": lambda data, *state: data,
        "torch._tensor._rebuild_from_type_v2": lambda build, subclass, args, state: build(*args),
    }
    return builders.get(f"{module}.{name}")
