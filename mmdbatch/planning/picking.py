"""Which samples a round serves."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from torch import Tensor

from ..kernel.geometry import Geometry
from ..solvers import Solver
from ..solvers.problem import Choice
from ..support.arrays import Floats
from ..support.devices import on, take
from .layout import Layout
from .round import Context, Picked
from .sample_weights import SampleWeights, WeightedRound
from .selection import EqualTurns, Visits, longest_gap, with_among_the_first


class Picker(Protocol):
    def pick(self, this: Context) -> Picked: ...


@dataclass(frozen=True)
class Everyone:
    """All samples, but for a random few that `drop_last` leaves out."""

    n: int
    opener: int | None  # a sample that the run's first round must hold

    def pick(self, this: Context) -> Picked:
        order = this.rng.permutation(self.n)
        if this.number == 0:
            order = with_among_the_first(order, self.opener, this.layout.kept)
        return Picked(order[: this.layout.kept])


@dataclass(frozen=True)
class ByWeights:
    weights: SampleWeights
    rounds: int
    seed: int

    def pick(self, this: Context) -> Picked:
        assert this.visits is not None and this.rates is not None
        weighted = WeightedRound(
            self.seed, this.number, self.rounds, observed=this.observed.table is not None
        )
        due = self.weights.due(this.visits, this.rates, this.layout.n, weighted)
        return Picked(this.rng.permutation(due))


@dataclass(frozen=True)
class ByCredit:
    """Equal turns until there are rates. Then those most due, which a kernel lets `solver` vary."""

    n: int
    layout: Layout  # of the epoch
    seed: int
    geometry: Geometry | None
    solver: Solver
    opener: int | None  # a sample that the run's first round must hold

    def pick(self, this: Context) -> Picked:
        visits, rates = this.visits, this.rates
        if visits is None or rates is None:
            return self._in_turn(this)
        if self.geometry is not None and not this.faded:
            return self._of_least_mmd(self.geometry, visits, rates, this)
        due = visits.due(rates, this.layout.n, self._gap, 0)[0]
        return Picked(this.rng.permutation(np.flatnonzero(due)))

    def _in_turn(self, this: Context) -> Picked:
        solve, earlier = divmod(this.number, len(self.layout.each_round))
        first = sum(each.n for each in self.layout.each_round[:earlier])
        turn = self._turns.samples(solve)[first : first + this.layout.n]
        if this.visits is None or this.observed.table is None:
            return Picked(turn)
        return Picked(this.visits.with_the_unserved(turn, this.rng))

    def _of_least_mmd(
        self, geometry: Geometry, visits: Visits, rates: Floats, this: Context
    ) -> Picked:
        share, size = geometry.mode.free_share, this.layout.n
        most_free = None if share is None else int(share * size)
        start, free, credit = visits.due(rates, size, self._gap, most_free)
        residuals = np.ones((self.n, 1), np.float32) if this.residuals is None else this.residuals
        block = geometry.for_residuals(residuals, np.arange(self.n)) if geometry.exact else None

        def terms() -> tuple[Tensor, Tensor]:
            if block is not None:
                matrix = block.factor.matrix
                return take(matrix, free), on(matrix, start - rates) @ matrix
            product = geometry.for_choice(residuals)
            return product.matrix(free), product.combination(start - rates)

        steady = partial(geometry.steadily, terms)
        choice = Choice(start, rates, free, credit, steady, geometry.mode)
        chosen = self.solver.choose(choice, this.rng)
        return Picked(this.rng.permutation(np.flatnonzero(chosen)), block)

    @property
    def _gap(self) -> int:
        return longest_gap(self.layout.kept / self.n, len(self.layout.each_round))

    @cached_property
    def _turns(self) -> EqualTurns:
        return EqualTurns(self.n, self.layout.kept, self.seed, self.opener)
