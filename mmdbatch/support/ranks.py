"""The process group, and what its ranks exchange."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .devices import CPU

T = TypeVar("T")


def group_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def is_first_rank() -> bool:
    """Say whether this is the first rank. Launchers set RANK before there is a process group."""
    return dist.get_rank() == 0 if group_size() > 1 else os.environ.get("RANK", "0") == "0"


def exchange_device(near: torch.device) -> torch.device:
    """Return where the group's backends can exchange a tensor that is now on `near`."""
    kinds = [entry.partition(":")[0] for entry in dist.get_backend_config().split(",")]
    if near.type in kinds:
        return near
    if "cpu" in kinds:
        return CPU
    if bound := getattr(dist.group.WORLD, "bound_device_id", None):
        return torch.device(bound)
    # Device 0 is current also on ranks that never chose one, and they cannot all share it.
    gpus = torch.get_device_module(kinds[0])
    local_rank = int(os.environ.get("LOCAL_RANK", dist.get_rank()))
    return torch.device(kinds[0], gpus.current_device() or local_rank % gpus.device_count())


@dataclass(frozen=True)
class Team:
    """The ranks that take part in an exchange. The default is this process alone."""

    rank: int = 0
    size: int = 1

    @classmethod
    def world(cls) -> "Team":
        """Return all ranks of the process group, if there is one."""
        return cls(dist.get_rank(), size) if (size := group_size()) > 1 else cls()

    def gather(self, values: Tensor) -> Tensor:
        """Stack every rank's `values`, on whichever device the exchange ran."""
        if self.size == 1:
            return values[None]
        ours = values.to(exchange_device(values.device))
        every = ours.new_empty(self.size, *ours.shape)
        dist.all_gather(list(every), ours)
        return every

    def from_first_rank(self, make: Callable[[], T]) -> T:
        """Call `make` on the first rank alone, and return its result on every rank."""
        if self.size == 1:
            return make()
        sent: list[Any] = [None]
        try:
            if self.rank == 0:
                sent = [make()]
        finally:  # after a failure too, or the other ranks would hang
            dist.broadcast_object_list(sent, 0, device=exchange_device(CPU))
        result: T | None = sent[0]
        if result is None:
            raise RuntimeError("The first rank has failed. Its traceback gives the cause")
        return result
