"""One round: choose its samples, split them into batches, and order those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from ..data.reading import Listing
from ..feedback.ledger import Ledger
from ..kernel.geometry import Block, Geometry
from ..solvers import Solver
from ..solvers.problem import Choice, ConvergenceWarning, History
from ..support.arrays import Floats, Ints
from ..support.callers import warn
from ..support.devices import on, plain_torch, take
from ..support.modes import Mode, mode_for
from ..support.randomness import seeded
from ..support.ranks import Team
from .balance import Balancing, dealt
from .layout import Layout
from .scores import filled_residuals, selection_scores
from .selection import Turns, Visits, longest_gap, visit_rates

_SOLVE_STREAM = 0


def warn_unless(converged: bool, solver: Solver) -> None:
    if solver.must_converge and not converged:
        warn(
            "The solver did not converge to a binary point. Its result was rounded, and is "
            "feasible. Give the solver more iterations, or leave them at the default",
            ConvergenceWarning,
        )


@dataclass(frozen=True)
class Plan:
    order: Ints  # the round's samples, batch after batch
    rates: Floats | None = None  # the credit that each sample earns in it
    converged: bool = True
    history: History | None = None

    def checked(self, solver: Solver) -> Plan:
        warn_unless(self.converged, solver)
        return self


@dataclass(frozen=True)
class _Kept:
    rows: Ints  # a round's samples, in a random order
    by_solver: bool = False  # the solver had a say in them
    blocks: list[Block] | None = None  # the kernel on all samples, if the choice has made it


@dataclass(frozen=True)
class Planner:
    """A plan depends on its arguments alone, so it can be made ahead, or twice."""

    samples: Geometry | Listing
    layout: Layout
    solver: Solver
    seed: int

    def __post_init__(self) -> None:
        if self.balances and (self.selects or not _is_trivial(self.layout)):
            self.geometry.require_memory()

    @property
    def selects(self) -> bool:
        return self.layout.each_round[0].n > 0 and (
            self.layout.n < self.samples.n or len(self.layout.each_round) > 1
        )

    @property
    def mode(self) -> Mode:
        if self.balances:
            return self.geometry.mode
        return mode_for(self.layout.n / self.samples.n, self.layout.rounds)

    @property
    def balances(self) -> bool:
        return isinstance(self.samples, Geometry)

    @property
    def geometry(self) -> Geometry:
        if not isinstance(self.samples, Geometry):
            raise ValueError("A sampler with features=None has no kernel. Make one with features")
        return self.samples

    @property
    def replaced_points(self) -> Tensor | None:
        """The features, if they are no longer those that the sampler was made with."""
        return self.geometry.points if self.balances and self.geometry.replaced else None

    def with_points(self, points: Tensor) -> Planner:
        return replace(self, samples=self.geometry.with_points(points))

    def no_visits(self) -> Visits:
        return Visits.none_yet(self.samples.n, self.seed)

    def plan(
        self, solve: int, part: int, ledger: Ledger, visits: Visits | None, team: Team
    ) -> Plan:
        """Round `part` of a solve. It is the same on every rank of `team`, whatever its size."""
        layout, number = self.layout.each_round[part], solve * len(self.layout.each_round) + part
        rng = seeded(self.seed, _SOLVE_STREAM, number)
        with plain_torch():
            residuals = filled_residuals(ledger, self.samples.targets.classes)
            rates = self._rates(ledger, visits, layout.n, team)
            if visits is None or rates is None:
                kept = _Kept(self._in_turn(solve, part, visits if ledger.tables else None, rng))
            else:
                kept = self._choose(rates, visits, residuals, layout.n, rng, team)
            if _is_trivial(layout):
                return Plan(kept.rows, rates)
            if not self.balances:
                return Plan(dealt(kept.rows, self.samples.targets.classes, layout, rng), rates)
            make_blocks = partial(self._blocks, kept.rows, ledger, residuals)
            blocks = kept.blocks or self.geometry.steadily(make_blocks)
            classes, width = self.geometry.classes, self.mode.stripe_width
            problem = Balancing(kept.rows, classes, layout, blocks, kept.by_solver, width)
            batches = problem.solve(self.solver, rng, (self.seed, _SOLVE_STREAM, number), team)
        return Plan(batches.order, rates, batches.converged, batches.history)

    def _rates(self, ledger: Ledger, visits: Visits | None, size: int, team: Team) -> Floats | None:
        """None while the samples take equal turns."""
        if visits is None or not visits.all_served:
            return None
        scores = selection_scores(ledger, self.geometry if self.balances else None, team)
        if scores is None:
            return None
        return visit_rates(scores, self.samples.targets.classes, size, self.mode.least_weight)

    def _choose(
        self,
        rates: Floats,
        visits: Visits,
        residuals: Floats | None,
        size: int,
        rng: np.random.Generator,
        team: Team,
    ) -> _Kept:
        gap = longest_gap(self.layout.kept / self.samples.n, len(self.layout.each_round))
        if not self.balances:
            return _Kept(rng.permutation(np.flatnonzero(visits.due(rates, size, gap, 0)[0])))
        geometry, everyone = self.geometry, np.arange(self.samples.n)
        most_free = None if self.mode.free_share is None else int(self.mode.free_share * size)
        start, free, credit = visits.due(rates, size, gap, most_free)
        weights = np.ones((geometry.n, 1), np.float32) if residuals is None else residuals
        blocks = [geometry.for_residuals(weights, everyone)] if geometry.exact else None

        def terms() -> tuple[Tensor, Tensor]:
            if blocks is not None:
                matrix = blocks[0].factor.matrix
                return take(matrix, free), on(matrix, start - rates) @ matrix
            product = geometry.for_choice(weights)
            return product.matrix(free), product.combination(start - rates)

        steady = partial(geometry.steadily, terms)
        choice = Choice(start, rates, free, credit, steady, self.mode)
        chosen = self.solver.choose(choice, rng, team)
        return _Kept(rng.permutation(np.flatnonzero(chosen)), len(free) > 0, blocks)

    def _blocks(self, kept: Ints, ledger: Ledger, residuals: Floats | None) -> list[Block]:
        """The kernel that the batches of these samples are balanced under."""
        geometry, rows = self.geometry, np.sort(kept)
        observed = ledger.residuals is not None and not np.isnan(ledger.residuals[rows, 0]).all()
        if residuals is not None and observed:
            return [geometry.for_residuals(residuals[rows], rows)]
        if not self.mode.lasting_kernel:
            return [geometry.for_residuals(geometry.untrained_residuals[rows], rows)]
        return geometry.blocks

    def _in_turn(
        self, solve: int, part: int, visits: Visits | None, rng: np.random.Generator
    ) -> Ints:
        """The round's samples while all take equal turns."""
        if not self.selects:
            return rng.permutation(self.samples.n)[: self.layout.kept]
        first = sum(earlier.n for earlier in self.layout.each_round[:part])
        turn = self._turns.samples(solve)[first : first + self.layout.each_round[part].n]
        return turn if visits is None else visits.with_the_unserved(turn, rng)

    @cached_property
    def _turns(self) -> Turns:
        return Turns(self.samples.n, self.layout.kept, self.seed)


def _is_trivial(layout: Layout) -> bool:
    """With one batch, or one sample in each, all partitions are the same."""
    return bool(np.count_nonzero(layout.sizes) <= 1) or layout.batch_size == 1
