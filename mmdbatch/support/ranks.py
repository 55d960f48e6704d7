"""Share work between the ranks of a process group, so that all of them hold one result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from threading import Event

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from .arrays import Ints


class Cancelled(Exception):
    """A background solve was told to stop."""


def group_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


@dataclass(frozen=True)
class Team:
    """The ranks that work on one solve. The default is this process alone."""

    rank: int = 0
    size: int = 1
    stop: Event | None = None

    @classmethod
    def world(cls) -> Team:
        return cls(dist.get_rank(), dist.get_world_size())

    def alone(self) -> Team:
        return Team(stop=self.stop)

    def check(self) -> None:
        if self.stop is not None and self.stop.is_set():
            raise Cancelled

    def sum(self, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        total = values.to("cpu" if "gloo" in dist.get_backend() else "cuda", copy=True)
        dist.all_reduce(total)
        return total.to(values.device)

    def share(self, work: Callable[[int], Ints], lengths: Sequence[int]) -> list[Ints]:
        """Return `work(job)` for every job, each computed on one rank only.

        `lengths` gives each result's length, which also stands for its cost.
        """
        results = [np.zeros(length, np.int64) for length in lengths]
        loads = [0] * self.size
        failure: Exception | None = None
        for job in sorted(range(len(lengths)), key=lambda job: -lengths[job]):
            owner = loads.index(min(loads))
            loads[owner] += lengths[job]
            if owner == self.rank and failure is None:
                self.check()
                try:
                    results[job] = work(job)
                except Exception as error:  # still join the exchange, or the other ranks hang
                    failure = error
        joined = np.concatenate([*results, [int(failure is not None)]])
        joined = self.sum(torch.from_numpy(joined)).numpy()
        if failure is not None:
            raise failure
        if joined[-1]:
            raise RuntimeError("The solve failed on another rank. Its traceback gives the cause")
        return np.split(joined[:-1], np.cumsum(lengths)[:-1])

    def agree(self, work: Callable[[], Ints], length: int) -> Ints:
        """The first rank's `work()`, on every rank."""
        return self.share(lambda _: work(), [length])[0]
