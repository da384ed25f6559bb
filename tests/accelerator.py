"""A simulated Apple GPU: it computes on the CPU, but keeps track of placement and has MPS's limits."""

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("mps", 0)
MAY_MIX = {"copy_", "__set__", "_has_compatible_shallow_copy_type"}  # these take tensors of two devices
PLAIN_TENSOR_ARGUMENT = {"view_as", "expand_as", "reshape_as"}


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


class Simulated(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self._placed = set()  # storages, so that views follow

    def holds(self, value):
        return isinstance(value, torch.Tensor) and StorageWeakRef(value.untyped_storage()) in self._placed

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        first = args[0] if args else None
        if func == torch.Tensor.device.__get__ and self.holds(first):
            return DEVICE
        if name in ("numpy", "__array__") and self.holds(first) and not kwargs.get("force"):
            raise TypeError("can't convert mps:0 device type tensor to numpy")
        if name == "_parse_to":
            return func(*args, **kwargs)

        target = kwargs.pop("device", None)
        if name == "to" and len(args) > 1 and not isinstance(args[1], torch.dtype):
            target = args[1]
            if isinstance(target, torch.Tensor):
                args, target = (first, target.dtype), DEVICE if self.holds(target) else "cpu"
            else:
                args = (first, "cpu", *args[2:])
        target = "cpu" if name == "cpu" else target
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        if name in ("__getitem__", "__setitem__") and self.holds(first):  # CPU indices are allowed
            tensors = [x for x in (first, *args[2:]) if isinstance(x, torch.Tensor)]
        placed = any(map(self.holds, tensors))
        mixed = placed and any(x.ndim and not self.holds(x) for x in tensors)
        if mixed and name not in MAY_MIX | PLAIN_TENSOR_ARGUMENT:
            raise RuntimeError(f"{name} expected all tensors to be on the same device")
        if placed and kwargs.get("generator") is not None and target is None:
            raise RuntimeError(f"{name} expected a generator of the device, got one of the CPU")

        result = func(*args, **kwargs)
        if name in MAY_MIX or name == "__get__":
            return result
        if target is not None:
            moves = (torch.device(target).type == "mps") != self.holds(result)
            result, placed = result.clone() if moves else result, torch.device(target).type == "mps"
        for tensor in tree_leaves(result) if placed else ():
            if isinstance(tensor, torch.Tensor):
                if tensor.dtype == torch.float64:
                    raise TypeError(f"{name}: MPS does not support float64")
                self._placed.add(StorageWeakRef(tensor.untyped_storage()))
        return result
