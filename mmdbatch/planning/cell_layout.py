"""`groups=` and `max_tokens=`: a table of cells, which is made once, and the turns that they take.

A *cell* is a set of samples that may share a batch: a group, or a bucket of lengths within one.
Each has the same batch size and number of steps in every epoch. So `len()` is exact, and no choice
of samples can break the budget.
"""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..data.reading import Samples
from ..support.arrays import Floats, Ints, members, place_within, stable_order
from ..support.randomness import seeded
from ..support.storage import Digest
from .layout import Layout, reshuffled

_MOST_PADDING = 1.15  # a cell's longest sample over its mean, unless the cell is one step
_TURN_STREAM, _SHUFFLE_STREAM = 6, 7


@dataclass(frozen=True, eq=False, kw_only=True)
class CellRound(Layout):
    """One round, in which each step takes its batches from one cell."""

    cells: list[Layout]  # each cell's part of this round, which may be empty
    turns: Ints  # each step's cell

    @cached_property
    def sizes(self) -> Ints:
        return self._by_cell[np.argsort(stable_order(self.turns))].ravel()

    @cached_property
    def _by_cell(self) -> Ints:
        """The sizes with a row for each step, cell after cell."""
        return np.concatenate([cell.sizes for cell in self.cells]).reshape(-1, self.replicas)

    @property
    def has_choices(self) -> bool:
        return any(cell.has_choices for cell in self.cells)

    def in_turns(self, cells: list[Ints]) -> Ints:
        """Put the cells' samples, which are in the order of their batches, in that of the steps."""
        steps = np.repeat(stable_order(self.turns), self._by_cell.sum(1))
        return np.concatenate(cells)[stable_order(steps)]

    def shard(
        self, order: Ints, rank: int, seed: int, epoch: int, *, reorder: bool, by_length: bool
    ) -> list[Ints]:
        batches = self.split(order)
        ours, firsts = batches[rank :: self.replicas], batches[:: self.replicas]
        for step, first in enumerate(firsts):
            if len(ours[step]) < len(first):  # every rank gets as many, as from DistributedSampler
                ours[step] = np.append(ours[step], first[rank % len(first)])
        if not reorder:
            return ours
        rng = seeded(seed, _SHUFFLE_STREAM, epoch)
        return [rng.permutation(ours[step]) for step in reshuffled(len(ours), rng)]


@dataclass(frozen=True, kw_only=True)
class CellLayout(Layout):
    """An epoch over several cells. Its `batch_size` is the mean one."""

    table: tuple[tuple[int, int], ...]  # each cell's samples in an epoch, and its batch size
    opening: tuple[int, ...]  # the cells of the run's first steps
    digest: str  # of the cells' samples, so that a state needs none of them
    seed: int = 0
    rows: tuple[Ints, ...] = field(default=(), compare=False, repr=False)  # each cell's, rising
    _epochs: dict[int, list[CellRound]] = field(default_factory=dict, init=False, compare=False)

    @cached_property
    def cells(self) -> list[Layout]:
        """Each cell as an epoch of its own."""
        return [Layout(n, size, self.drop_last, self.replicas) for n, size in self.table]

    @cached_property
    def sizes(self) -> Ints:
        """Cell after cell, which is not the order of training."""
        return np.concatenate([cell.sizes for cell in self.cells])

    @property
    def samples_per_rank(self) -> int:
        return int(self.sizes[:: self.replicas].sum())

    @cached_property
    def largest(self) -> int:
        return int(self.sizes.max())

    def with_seed(self, seed: int) -> Layout:
        return self if seed == self.seed else replace(self, seed=seed)

    def of_round(self, number: int) -> CellRound:
        solve, place = divmod(number, len(self.starts))
        if (rounds := self._epochs.get(solve)) is None:
            rounds = self._rounds_of(solve)
            if len(self._epochs) > 2:  # the first epoch, this one and the next are in use
                self._epochs.clear()
            self._epochs[solve] = rounds
        return rounds[place]

    def parts(self, number: int) -> list[tuple[int, int]]:
        rounds = map(self.of_round, range(number - number % len(self.starts), number + 1))
        sizes = np.array([[cell.n for cell in each.cells] for each in rounds])
        return list(zip(sizes[:-1].sum(0).tolist(), sizes[-1].tolist(), strict=True))

    def _rounds_of(self, solve: int) -> list[CellRound]:
        """Space each cell's steps evenly over the epoch, from a random start."""
        cells = np.repeat(np.arange(len(self.cells)), [cell.steps for cell in self.cells])
        place, count = place_within(cells)
        start = seeded(self.seed, _TURN_STREAM, solve).random(len(self.cells))
        times = (place + start[cells]) / count
        if solve == 0:  # a run that will not fit in memory fails at once
            times[np.searchsorted(cells, self.opening)] = np.arange(-len(self.opening), 0)
        totals, rounds = self.sizes.reshape(-1, self.replicas).sum(1), []
        for steps in np.split(np.argsort(times, kind="stable"), self.starts[1:]):
            counts = np.bincount(cells[steps], totals[steps], len(self.cells)).astype(int).tolist()
            own = zip(counts, self.table, strict=True)
            parts = [Layout(n, size, False, self.replicas) for n, (_, size) in own]
            given = sum(counts), self.batch_size, False, self.replicas
            rounds.append(CellRound(*given, cells=parts, turns=cells[steps]))
        return rounds

    def _has_a_batch_of_one(self) -> bool:
        return any(cell._has_a_batch_of_one() for cell in self.cells)


def in_cells(plain: Layout, samples: Samples, max_tokens: float | None) -> Layout:
    """Return the layout of `plain`'s epoch under the samples' groups and the budget, if any."""
    if samples.groups is None and max_tokens is None:
        return plain
    lengths = np.ones(samples.n) if samples.lengths is None else samples.lengths
    groups = np.zeros(samples.n, np.int64) if samples.groups is None else samples.groups
    weights = np.ones(samples.n) if samples.weights is None else samples.weights
    require_within_budget(np.where(weights > 0, lengths, 0), max_tokens)
    # Equal lengths are put in a random order, since the dataset may be sorted by class.
    line = seeded(0).permutation(np.flatnonzero(weights))
    line = line[np.argsort(-lengths[line], kind="stable")]
    rows, table, weights = [], [], weights / weights.max()
    total = weights.sum()
    for own in filter(len, (line[each] for each in members(groups[line], groups.max() + 1))):
        # A group's places are rounded up, so that none is left without any.
        shares = np.cumsum(weights[own])
        size = max(1, math.ceil(plain.n * shares[-1] / total - 1e-9))
        visits = np.append(0, shares * size / shares[-1] + 1e-9).astype(np.int64).clip(max=size - 1)
        visits[-1] = size
        for first, end, batch_size in _buckets(lengths[own], visits, plain, max_tokens):
            rows.append(own[first:end])
            table.append((int(visits[end] - visits[first]), batch_size))
            if plain.drop_last and table[-1][0] < batch_size * plain.replicas:
                raise ValueError(
                    f"drop_last=True would remove the whole group of row {own.min()}: its {size} "
                    f"samples in an epoch do not fill {plain.replicas} × {batch_size}. Use "
                    "drop_last=False, lower batch_size, or merge that group with another"
                )
    cells = [Layout(n, size, plain.drop_last, plain.replicas) for n, size in table]
    longest = lengths[[each[0] for each in rows]]
    # The run opens with its largest batch, and then with its longest sample if that is another.
    largest = np.lexsort((longest, longest * [cell.sizes[0] for cell in cells]))[-1]
    opening = [largest] if longest[largest] == longest.max() else [largest, longest.argmax()]
    mean = sum(cell.kept for cell in cells) / sum(len(cell.sizes) for cell in cells)
    return CellLayout(
        *(plain.n, math.ceil(mean), plain.drop_last, plain.replicas, plain.rounds),
        table=tuple(table),
        opening=tuple(map(int, opening)),
        digest=Digest(np.concatenate(rows)).hex(),
        rows=tuple(map(np.sort, rows)),
    )


def require_within_budget(lengths: Floats, max_tokens: float | None, first_row: int = 0) -> None:
    if max_tokens is not None and (over := lengths > max_tokens).any():
        raise ValueError(
            f"Row {first_row + over.argmax()} has a length of {lengths[over.argmax()]:g}, which is "
            f"over max_tokens={max_tokens:g}. Cut or leave out such samples, or raise max_tokens "
            f"to {lengths.max():g}"
        )


def _buckets(
    lengths: Floats, visits: Ints, plain: Layout, max_tokens: float | None
) -> Iterator[tuple[int, int, int]]:
    """Cut falling lengths into buckets, and yield each one's start, end and batch size.

    `visits[k]` are those that the first k samples get in an epoch. A bucket has whole steps of
    them, so that only the last can end on a short batch.
    """
    totals, n = np.append(0, np.cumsum(lengths)), len(lengths)

    def size_from(first: int) -> int:
        if max_tokens is None or plain.batch_size * lengths[first] <= max_tokens:
            return plain.batch_size
        return int(max_tokens // lengths[first])

    def pads_too_much(first: int, end: int) -> bool:
        return bool(lengths[first] * (end - first) > _MOST_PADDING * (totals[end] - totals[first]))

    first = 0
    while first < n:
        step = size_from(first) * plain.replicas
        end = bisect.bisect(range(n + 1), False, first, key=partial(pads_too_much, first)) - 1
        if end < n:
            steps = max(1, (visits[end] - visits[first]) // step)
            end = min(n, int(np.searchsorted(visits, visits[first] + steps * step)))
        rest_is_short = end < n and visits[n] - visits[end] < size_from(end) * plain.replicas
        if plain.drop_last and rest_is_short:
            end = n  # on their own, the shortest samples would never come
        yield first, end, size_from(first)
        first = end
