"""How an epoch's samples are cut into rounds and batches, and its batches dealt to the ranks."""

from __future__ import annotations

import bisect
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.arrays import Ints
from ..support.messages import warn
from ..support.randomness import seeded

_SHUFFLE_STREAM = 1


@dataclass(frozen=True)
class Layout:
    """Of an epoch's `n` samples, each rank gets as many as DistributedSampler would give it."""

    n: int
    batch_size: int
    drop_last: bool
    replicas: int = 1
    rounds: int = 1

    @property
    def per_step(self) -> int:
        """The samples in a full step, over all ranks."""
        return self.batch_size * self.replicas

    @property
    def largest(self) -> int:
        """The most samples that a batch can have."""
        return self.batch_size

    @property
    def n_full(self) -> int:
        return self.n // self.per_step * self.replicas

    @cached_property
    def sizes(self) -> Ints:
        """The full batches, then a short one for each rank. Those may be empty until padded."""
        left = 0 if self.drop_last else self.n - self.n_full * self.batch_size
        short = [(left + k) // self.replicas for k in reversed(range(self.replicas)) if left]
        return np.concatenate([np.full(self.n_full, self.batch_size), short]).astype(np.int64)

    @cached_property
    def kept(self) -> int:
        return int(self.sizes.sum())

    @property
    def steps(self) -> int:
        return len(self.sizes) // self.replicas

    @property
    def samples_per_rank(self) -> int:
        return -(-self.kept // self.replicas)

    @cached_property
    def starts(self) -> list[int]:
        """The first step of each round. A round has at least one."""
        count = max(1, min(self.rounds, self.steps))
        return [k * self.steps // count for k in range(count)]

    @cached_property
    def _each_round(self) -> list[Layout]:
        edges = [*(start * self.per_step for start in self.starts), self.kept]
        return [
            Layout(size, self.batch_size, False, self.replicas) for size in np.diff(edges).tolist()
        ]

    @cached_property
    def has_rounds(self) -> bool:
        """Whether an epoch has more than one."""
        return len(self.starts) > 1

    @property
    def has_choices(self) -> bool:
        """Whether there is more than one way to split the samples."""
        return int(np.count_nonzero(self.sizes)) > 1 and self.batch_size > 1

    def of_round(self, number: int) -> Layout:
        """Return a round, counted from the start of the run, as an epoch of its own."""
        return self._each_round[number % len(self.starts)]

    def parts(self, number: int) -> list[tuple[int, int]]:
        """Count the samples of the epoch before this round, and those in it, for each cell."""
        return [(self.starts[number % len(self.starts)] * self.per_step, self.of_round(number).n)]

    def samples_in(self, steps: int) -> int:
        """Count the samples of the first steps, over all ranks."""
        return int(self._edges[min(steps, self.steps)])

    @cached_property
    def _edges(self) -> Ints:
        return np.append(0, np.cumsum(self.sizes))[:: self.replicas]

    def with_seed(self, seed: int) -> Layout:
        """Return the layout of a sampler with this seed, by which only cells take their turns."""
        return self

    def round_of(self, step: int) -> int:
        return bisect.bisect_right(self.starts, step) - 1

    def split(self, order: Ints) -> list[Ints]:
        ends = np.cumsum(self.sizes).tolist()
        return [order[first:end] for first, end in zip([0, *ends], ends, strict=False)]

    def shard(
        self, order: Ints, rank: int, seed: int, epoch: int, *, reorder: bool, by_length: bool
    ) -> list[Ints]:
        """Return this rank's batches. With `reorder`, they and their samples get a new order.

        If the batches are `by_length`, those of one step stay together.
        """
        batches = self.split(order)
        if reorder:
            rng = seeded(seed, _SHUFFLE_STREAM, epoch)
            units = np.arange(self.n_full).reshape(-1, self.replicas if by_length else 1)
            new_order = units[reshuffled(len(units), rng)].ravel()
            batches[: self.n_full] = [batches[j] for j in new_order]
            batches = [rng.permutation(batch) for batch in batches]
        ours = batches[rank :: self.replicas]
        if len(batches) > self.n_full and len(ours[-1]) < self.sizes[self.n_full]:
            # Repeat a sample, from another rank if there is one to spare.
            earlier = [] if by_length else batches[: self.n_full : self.replicas]
            spare = np.concatenate([*earlier, batches[self.n_full]])
            ours[-1] = np.append(ours[-1], spare[rank % len(spare)])
        return ours

    def warn_if_too_small(self) -> None:
        if 0 < self.steps < self.rounds:
            warn(
                f"An epoch has only {self.steps} steps, so it gets that many rounds and not "
                f"{self.rounds}. Lower rounds or batch_size"
            )
        if not self.steps:
            warn(
                f"drop_last=True leaves no batches: {self.n} samples do not fill "
                f"{self.replicas} × {self.batch_size}. Lower batch_size, or use drop_last=False"
            )
        elif self._has_a_batch_of_one():
            warn(
                "The last batch will hold one sample, on which BatchNorm fails in training. "
                "Pass drop_last=True, or change batch_size"
            )

    def _has_a_batch_of_one(self) -> bool:
        return self.batch_size > 1 and self.samples_per_rank % self.batch_size == 1


def reshuffled(count: int, rng: np.random.Generator) -> Ints:
    """Draw an order that moves short runs of batches whole, so that neighbours still cancel."""
    runs = np.array_split(np.arange(count), max(min(count, 16), count // 16, 1))
    return np.concatenate([runs[k][:: rng.choice([-1, 1])] for k in rng.permutation(len(runs))])
