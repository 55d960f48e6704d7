"""Share work between the ranks of a process group, so that all of them hold one result."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from threading import Event

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .arrays import Ints
from .devices import CPU, fetched
from .threads import side_by_side


class Cancelled(Exception):
    """A solve was told to stop."""


def group_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def is_first_rank() -> bool:
    """Launchers set RANK before there is a process group."""
    return dist.get_rank() == 0 if group_size() > 1 else os.environ.get("RANK", "0") == "0"


def exchange_device(near: torch.device) -> torch.device:
    """Where the group's backends can exchange a tensor that is now on `near`."""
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
    """The ranks that work on one solve. The default is this process alone."""

    rank: int = 0
    size: int = 1
    stops: tuple[Event, ...] = ()

    @classmethod
    def world(cls) -> Team:
        return cls(dist.get_rank(), dist.get_world_size())

    def alone(self) -> Team:
        return replace(self, rank=0, size=1)

    def check(self) -> None:
        if any(stop.is_set() for stop in self.stops):
            raise Cancelled

    def sum(self, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        total = values.to(exchange_device(values.device), copy=True)
        dist.all_reduce(total)
        return total.to(values.device)

    def gather(self, values: Tensor) -> Tensor:
        """Every rank's `values`, stacked, wherever the exchange left them."""
        ours = values.to(exchange_device(values.device))
        every = ours.new_empty(self.size, *ours.shape)
        dist.all_gather(list(every), ours)
        return every

    def share(
        self,
        work: Callable[[int, Team], Ints | Tensor],
        lengths: Sequence[int],
        *,
        threads: bool = False,
    ) -> list[Ints]:
        """Return `work(job, this rank alone)` for every job, each computed on one rank only.

        `lengths` gives each result's length, which also stands for its cost. `threads` is for
        work on the host: a rank's jobs then run side by side. Results on a device are fetched
        together, with one wait.
        """
        loads, ours, stop = [0] * self.size, [], Event()
        for job in sorted(range(len(lengths)), key=lambda job: -lengths[job]):
            owner = loads.index(min(loads))
            loads[owner] += lengths[job]
            ours += [job] * (owner == self.rank)
        alone = Team(stops=(*self.stops, stop))

        def run(job: int) -> Tensor:
            alone.check()
            result = work(job, alone)
            return result if isinstance(result, Tensor) else torch.from_numpy(result)

        done: dict[int, Ints] = {}
        failure: Exception | None = None
        try:
            found = side_by_side(run, ours, stop) if threads else list(map(run, ours))
            done = {job: each.numpy() for job, each in zip(ours, fetched(found), strict=True)}
        except Exception as error:  # still join the exchange, or the other ranks hang
            failure = error
        results = [done.get(job, np.zeros(size, np.int64)) for job, size in enumerate(lengths)]
        joined = np.concatenate([*results, [int(failure is not None)]])
        joined = self.sum(torch.from_numpy(joined)).numpy()
        if failure is not None:
            raise failure
        if joined[-1]:
            raise RuntimeError("The solve failed on another rank. Its traceback gives the cause")
        return np.split(joined[:-1], np.cumsum(lengths)[:-1])

    def agree(self, work: Callable[[], Ints], length: int) -> Ints:
        """The first rank's `work()`, on every rank."""
        self.check()
        return work() if self.size == 1 else self.share(lambda *_: work(), [length])[0]
