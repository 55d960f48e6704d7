"""Fill a cell's places in a round. Without groups or a budget, all the samples are one cell."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..data.reading import Samples
from ..support.arrays import Bools, Floats, Ints, renumbered
from .balance import has_small_classes
from .cell_layout import CellLayout
from .layout import Layout
from .selection import EqualTurns, Visits, with_among_the_first
from .weights import SampleWeights


@dataclass(frozen=True)
class Cell:
    """The samples that may share a batch. Its methods take and give arrays over all samples."""

    rows: Ints | slice  # a slice stands for all samples, and costs no copies
    n: int
    layout: Layout  # of its own epoch
    seed: int
    opener: int | None  # its longest sample's place in `rows`; the run's first round holds that
    weights: SampleWeights | None
    share: float  # of all the weights

    def at(self, places: Any) -> Ints:
        """Return the samples at these places of `rows`."""
        return np.asarray(places if isinstance(self.rows, slice) else self.rows[places])

    def has_small_classes(self, classes: Ints) -> bool:
        shares = None if self.weights is None else self.weights.values
        return has_small_classes(classes[self.rows], self.layout.batch_size, shares)

    def shuffled(self, size: int, first_round: bool, rng: np.random.Generator) -> Ints:
        """Return all its samples, but for a random few that `drop_last` leaves out."""
        order, opener = rng.permutation(self.n), self.opener if first_round else None
        return self.at(with_among_the_first(order, opener, size)[:size])

    def turn(
        self, solve: int, span: slice, visits: Visits | None, rng: np.random.Generator
    ) -> Ints:
        """Return this span of an epoch in equal turns. By `visits`, the unserved come first."""
        turn = self._turns.samples(solve)[span]
        return self.at(turn if visits is None else self._own(visits).with_the_unserved(turn, rng))

    def due(self, visits: Visits, rates: Floats, size: int, number: int, ahead: int) -> Ints:
        """Return the samples that the weights call for in round `number`."""
        assert self.weights is not None
        given = self._own(visits), rates[self.rows], size, self.seed, number, ahead
        return self.at(self.weights.due(*given))

    def most_due(self, claim: Floats, size: int) -> Ints:
        """Return the samples of highest claim. Ties go by index."""
        least = np.partition(claim := claim[self.rows], -size)[-size]
        ahead, level = np.flatnonzero(claim > least), np.flatnonzero(claim == least)
        return self.at(np.append(ahead, level[: size - len(ahead)]))

    @cached_property
    def _turns(self) -> EqualTurns:
        return EqualTurns(self.n, self.layout.kept, self.seed, self.opener)

    def _own(self, visits: Visits) -> Visits:
        return Visits(visits.credit[self.rows], visits.wait[self.rows])


def make_cells(
    layout: Layout, samples: Samples, weights: SampleWeights | None, seed: int
) -> list[Cell]:
    """Return the layout's cells, each with a seed and with its own part of the `weights`."""
    if not isinstance(layout, CellLayout):
        opener = _longest(samples, everyone := slice(None))
        weighted = weights and replace(weights, opener=opener)  # which shares their arrays
        return [Cell(everyone, samples.n, layout, seed, opener, weighted, 1.0)]
    given, classes, cells = samples.weights, samples.targets.classes, []
    total = 1.0 if given is None else given.sum()
    for number, (rows, own) in enumerate(zip(layout.rows, layout.cells, strict=True)):
        opener, weighted, share = _longest(samples, rows), None, 1.0
        if given is not None:
            kinds = None if classes is None else renumbered(classes[rows])
            weighted = SampleWeights.of(given[rows], kinds, opener)
            share = float(given[rows].sum() / total)
        cells.append(Cell(rows, len(rows), own, seed + number, opener, weighted, share))
    return cells


def _longest(samples: Samples, rows: Ints | slice) -> int | None:
    """Return the place in `rows` of the longest sample that can come at all."""
    if samples.lengths is None:
        return None
    can_come: Bools | bool = samples.weights is None or samples.weights[rows] > 0
    return int(np.where(can_come, samples.lengths[rows], -1).argmax())


def opened_by(sample: int, order: Ints, layout: Layout) -> Ints:
    """Bring `sample` into the first step of a cell's `order`, by moving whole steps if it can."""
    found, full = np.flatnonzero(order == sample), layout.n_full * layout.batch_size
    if not len(found):  # weights or scores have left it out
        return np.append(sample, order[1:])
    if found[0] >= full:
        return with_among_the_first(order, sample, layout.per_step)
    return np.append(np.roll(order[:full], found[0] % layout.per_step - found[0]), order[full:])
