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
from .balance import Balancing, Batches, dealt, dealt_with_repeats
from .layout import Layout
from .repeats import kept_apart
from .scores import filled_residuals, has_scores, selection_scores
from .selection import Turns, Visits, favour, longest_gap, visit_rates
from .shares import Shares, Turnout
from .sharpness import Sharpness, obstacle, sharpness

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
    sharpness: Sharpness | None = None  # if it goes by scores; only the first rank knows the reason

    @property
    def faded(self) -> bool:
        return self.sharpness is not None and not self.sharpness.strength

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
    shares: Shares | None = None

    def __post_init__(self) -> None:
        if self.balances and (self.selects or not _is_trivial(self.layout)):
            self.geometry.require_memory()

    @property
    def selects(self) -> bool:
        return self.layout.each_round[0].n > 0 and (
            self.layout.n < self.samples.n or len(self.layout.each_round) > 1
        )

    @property
    def counts_visits(self) -> bool:
        return self.selects or self.shares is not None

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
        return self.geometry.points if self.balances and self.geometry.original else None

    def with_points(self, points: Tensor | None) -> Planner:
        """With None, the features that the sampler was made with."""
        if points is not None:
            return replace(self, samples=self.geometry.with_points(points))
        replaced = self.replaced_points is not None
        return replace(self, samples=self.geometry.as_made()) if replaced else self

    def visits_without_feedback(self, solve: int) -> Visits:
        """Before this solve, if nothing has been observed. They depend on the seed alone."""
        if self.shares is None:
            return Visits.none_yet(self.samples.n, self.seed)
        return self._turnout.before(solve)

    def plan(
        self, solve: int, part: int, ledger: Ledger, visits: Visits | None, team: Team
    ) -> Plan:
        """Round `part` of a solve. It is the same on every rank of `team`, whatever its size."""
        layout, number = self.layout.each_round[part], solve * len(self.layout.each_round) + part
        rng, stream = seeded(self.seed, _SOLVE_STREAM, number), (self.seed, _SOLVE_STREAM, number)
        with plain_torch():
            rates, sharp = self._rates(ledger, visits, layout.n, team)
            # Where only noise is left, quieter gradients would fit that sooner too.
            faded = sharp is not None and not sharp.strength
            residuals = None if faded else filled_residuals(ledger, self.samples.targets.classes)
            if visits is None or rates is None:
                kept = _Kept(self._in_turn(solve, part, visits if ledger.tables else None, rng))
            elif self.shares is not None:
                kept = _Kept(rng.permutation(self.shares.due(visits, rates, layout.n)))
            else:
                kept = self._choose(rates, visits, residuals, layout.n, faded, rng, team)
            if _is_trivial(layout):
                batches = Batches(kept.rows)
            elif self.balances and not faded:
                make_blocks = partial(self._blocks, kept.rows, ledger, residuals)
                kept = replace(kept, blocks=kept.blocks or self.geometry.steadily(make_blocks))
                batches = self._balanced(kept, layout, rng, stream, team)
            else:
                batches = Batches(self._dealt(kept.rows, layout, rng))
        order, earned = batches.order, None if rates is None else rates.astype(np.float32)
        if self.shares is not None and not _is_trivial(layout):
            order = kept_apart(order, layout.sizes, self.shares.classes, rng)
        return Plan(order, earned, batches.converged, batches.history, sharp)

    def _rates(
        self, ledger: Ledger, visits: Visits | None, size: int, team: Team
    ) -> tuple[Floats | None, Sharpness | None]:
        """No rates while the samples take equal turns, and no sharpness while no score counts."""
        shares, sharp = self.shares, Sharpness("")
        # A light sample may wait for long, so with weights the first pass is a number of visits.
        served = visits is not None and (
            visits.all_served if shares is None else ledger.entered >= ledger.n
        )
        if not (self.selects and served and has_scores(ledger)) or obstacle(ledger):
            return None if shares is None else shares.rates(size), None

        def by_scores() -> Ints:
            nonlocal sharp
            geometry = self.geometry if self.balances else None
            classes = self.samples.targets.classes
            scores = selection_scores(ledger, geometry)
            sharp = sharpness(ledger, scores, geometry)
            favoured = favour(scores, sharp, self.mode.least_weight)
            rates = shares.rates(size, favoured) if shares else visit_rates(favoured, classes, size)
            return np.append(rates.astype(float), sharp.strength).view(np.int64)

        # Machines may round differently, and ranks with other rates would choose other samples.
        agreed = team.agree(by_scores, ledger.n + 1).view(float)
        rates = agreed[:-1].astype(np.float32) if shares is None else agreed[:-1]
        return rates, replace(sharp, strength=float(agreed[-1]))

    def _balanced(
        self,
        kept: _Kept,
        layout: Layout,
        rng: np.random.Generator,
        stream: tuple[int, ...],
        team: Team,
    ) -> Batches:
        assert kept.blocks is not None
        classes, width = self.geometry.classes, self.mode.stripe_width
        if self.shares is None:
            problem = Balancing(kept.rows, classes, layout, kept.blocks, kept.by_solver, width)
            return problem.solve(self.solver, rng, stream, team)
        # Each visit is a sample of its own, so that the whole is the weighted set.
        (block,), everyone = kept.blocks, np.arange(len(kept.rows))
        visit_blocks, classes = [Block(everyone, block.factor)], classes[block.samples]
        # A selecting round must be quick, and a split by the ADMM would be most of its cost.
        line = rng.permutation(everyone)
        problem = Balancing(line, classes, layout, visit_blocks, self.selects, width)
        batches = problem.solve(self.solver, rng, stream, team)
        return replace(batches, order=block.samples[batches.order])

    def _dealt(self, kept: Ints, layout: Layout, rng: np.random.Generator) -> Ints:
        if self.shares is None:
            return dealt(kept, self.samples.targets.classes, layout, rng)
        return dealt_with_repeats(kept, self.shares.classes, layout, rng)

    def _choose(
        self,
        rates: Floats,
        visits: Visits,
        residuals: Floats | None,
        size: int,
        faded: bool,
        rng: np.random.Generator,
        team: Team,
    ) -> _Kept:
        gap = longest_gap(self.layout.kept / self.samples.n, len(self.layout.each_round))
        if not self.balances or faded:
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
        if self.shares is not None or not self.mode.lasting_kernel:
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
    def _turnout(self) -> Turnout:
        assert self.shares is not None
        return Turnout(self.shares, [each.n for each in self.layout.each_round], self.seed)

    @cached_property
    def _turns(self) -> Turns:
        return Turns(self.samples.n, self.layout.kept, self.seed)


def _is_trivial(layout: Layout) -> bool:
    """With one batch, or one sample in each, all partitions are the same."""
    return bool(np.count_nonzero(layout.sizes) <= 1) or layout.batch_size == 1
