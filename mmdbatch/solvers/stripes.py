"""Stripes: sets of samples from distinct batches, which may trade places in any way.

A stripe holds samples of one class, or whole rare classes. So however it is permuted, each batch
keeps its size and its class counts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Ints, place_within, stable_order
from ..support.devices import on
from .problem import Problem


@dataclass(frozen=True)
class Stripes:
    """One row for each stripe, padded to one width with a spare slot and a spare batch."""

    slots: Tensor
    batches: Tensor
    counts: Tensor  # of the slots that are not padding, which come first

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, which: slice | Tensor) -> Stripes:
        return Stripes(self.slots[which], self.batches[which], self.counts[which])


class Slots:
    """The places that the batches have for each class, and the sample that is in each.

    The places follow from `problem.start`, so the host lays them out. The samples are sorted into
    them on the device, where their norms are.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        like, pool = problem.factor.matrix, _pools(problem)
        held = stable_order(pool * problem.n_batches + problem.start)
        pool, batch = pool[held], problem.start[held]
        cell = pool * problem.n_batches + batch
        line, table = _lay_stripes(pool, batch, cell, problem.mode.stripe_width, rng)
        self._pool, self._cell, self._line = on(like, np.stack([pool, cell, line]))
        self.held, self._batch = on(like, np.append([held, batch], [[0], [problem.n_batches]], 1))
        slots = on(like, table)
        self.stripes = Stripes(slots, self._batch[slots], (slots < len(problem)).sum(1))

    def deal(self, priority: Tensor) -> None:
        """Move samples between batches, so that each stripe holds neighbours in `priority`."""
        self.held.index_copy_(0, self._line, self._sorted_within(self._pool, priority))

    def sort(self, priority: Tensor) -> None:
        """The same, as far as it goes while each sample stays in its batch."""
        self.held[:-1] = self._sorted_within(self._cell, priority)

    def move(self, stripes: Stripes, columns: Tensor) -> None:
        """Put each sample of `stripes` into the slot of its column."""
        self.held[stripes.slots.gather(1, columns)] = self.held[stripes.slots]

    def assignment(self) -> Tensor:
        return torch.empty_like(self._cell).index_copy_(0, self.held[:-1], self._batch[:-1])

    def _sorted_within(self, keys: Tensor, priority: Tensor) -> Tensor:
        """The samples, by their slots' keys and then by falling priority, in a single sort."""
        held = self.held[:-1]
        bits = priority[held].float().view(torch.int32)  # these rise with a positive number
        return held[((keys << 31) - bits).argsort(stable=True)]


def _pools(problem: Problem) -> Ints:
    """For each sample, a number that it shares with those whose places it may take.

    Rare classes share one for as long as no two of their samples are in the same batch.
    """
    rare = np.flatnonzero(problem.rare)
    if not len(rare):
        return problem.classes
    line = rare[stable_order(problem.classes[rare])]
    by_batch = stable_order(problem.start[line])
    earlier = np.full(len(line), -1)  # the last one before it in the line from the same batch
    earlier[by_batch[1:]] = np.where(np.diff(problem.start[line[by_batch]]), -1, by_batch[:-1])
    classes, firsts = np.unique(problem.classes[line], return_index=True)
    pool, opened, leader = np.arange(classes[-1] + 1), -1, 0
    clashes = np.maximum.reduceat(earlier, firsts)
    for each, first, clash in zip(classes.tolist(), firsts.tolist(), clashes.tolist(), strict=True):
        if clash >= opened:
            opened, leader = first, each
        pool[each] = leader
    pools = problem.classes.copy()
    pools[rare] = pool[problem.classes[rare]]
    return pools


def _lay_stripes(
    pool: Ints, batch: Ints, cell: Ints, width: int, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """The slots stripe after stripe, in one line and as a table."""
    place, count = place_within(cell)
    most = np.zeros(pool[-1] + 1, np.int64)
    np.maximum.at(most, pool, count)
    # A tier takes one slot from each batch. A batch with fewer slots skips tiers evenly, so it
    # still gets every kind of sample.
    skipped = (rng.random(batch.max() + 1)[batch] * most[pool]).astype(np.int64)
    tier = (np.cumsum(most) - most)[pool] + (place * most[pool] + skipped) // count
    line = rng.permutation(len(tier))
    line = line[stable_order(tier[line])]
    place, count = place_within(tier[line])
    piece = place * -(-count // width) // count
    stripe = np.cumsum((place == 0) | (np.diff(piece, prepend=0) != 0)) - 1
    place = place_within(stripe)[0]
    table = np.full((stripe[-1] + 1, place.max() + 1), len(line))
    table[stripe, place] = line
    return line, table
