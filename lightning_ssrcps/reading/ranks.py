"""Working in step with other processes, such that an error on one cannot leave the others waiting."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist
from torch import nn

Result = TypeVar("Result")


def world() -> tuple[int, int]:
    """This process's rank, and the number of processes."""
    return (
        (dist.get_rank(), dist.get_world_size()) if dist.is_available() and dist.is_initialized() else (0, 1)
    )


def exchange(work: Callable[[], Result]) -> list[Result]:
    """Run `work` on every rank and return all the results. If it raises on any rank, this raises on all."""
    if world()[1] == 1:
        return [work()]
    result, failure = None, None
    try:
        result = work()
    except Exception as error:
        failure = error
    gathered: list[Any] = [None] * world()[1]
    dist.all_gather_object(gathered, (result, failure and f"{type(failure).__name__}: {failure}"))
    if failure:
        raise failure
    for rank, (_, message) in enumerate(gathered):
        if message:
            raise RuntimeError(f"Rank {rank} failed with {message}")
    return [result for result, _ in gathered]


def share_buffers(module: nn.Module) -> None:
    """Give every rank the buffers of rank 0, as DDP does before each forward pass."""
    if world()[1] > 1:
        for buffer in module.buffers():
            dist.broadcast(buffer, src=0)
