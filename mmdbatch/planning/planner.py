"""One solve: choose an epoch's samples, split them into batches, and order those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..data.reading import Listing
from ..feedback.ledger import Ledger
from ..kernel.geometry import Block, Geometry
from ..solvers import Solver
from ..solvers.problem import Choice, ConvergenceWarning, History, Problem
from ..support.arrays import Bools, Floats, Ints
from ..support.callers import warn
from ..support.devices import CPU, plain_torch
from ..support.randomness import seeded
from ..support.ranks import Team
from ..support.strata import stratified
from .layout import Layout
from .ordering import balanced_order
from .scores import filled_residuals, selection_scores
from .selection import Visits, Walk, visit_rates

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
        return self.layout.parts[0].n > 0 and (
            self.layout.n < self.samples.n or len(self.layout.parts) > 1
        )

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
        layout, number = self.layout.parts[part], solve * len(self.layout.parts) + part
        rng, geometry = seeded(self.seed, _SOLVE_STREAM, number), self.geometry
        filled, blocks = filled_residuals(ledger, geometry.targets.classes), None
        residuals = None if filled is None else torch.from_numpy(filled)
        scores = selection_scores(ledger) if visits is not None and visits.all_served else None
        rates = None if scores is None else visit_rates(scores, geometry.classes, layout.n)
        with plain_torch():
            if visits is not None and rates is not None:
                weights = torch.ones(geometry.n, 1, device=CPU) if residuals is None else residuals
                blocks = [geometry.for_residuals(weights, np.arange(geometry.n))]
                choice = Choice(blocks[0].factor, rates, *visits.due(rates, layout.n))
                kept = rng.permutation(np.flatnonzero(self.solver.choose(choice, rng, team)))
            else:
                kept = self._in_turn(solve, part, visits if ledger.tables else None, rng)
            if _is_trivial(layout):
                return Plan(kept, rates)
            unseen = np.isnan(ledger.tables[ledger.loss][kept, 0]).all() if ledger.tables else True
            if blocks is None and residuals is not None and not unseen:
                blocks = [geometry.for_residuals(residuals, np.sort(kept))]
            plan = self._balance(kept, layout, blocks or geometry.blocks, number, rng, team)
            return replace(plan, rates=rates)

    def _in_turn(
        self, solve: int, part: int, visits: Visits | None, rng: np.random.Generator
    ) -> Ints:
        """The round's samples while all take equal turns."""
        if not self.selects:
            return rng.permutation(self.samples.n)[: self.layout.kept]
        first = sum(earlier.n for earlier in self.layout.parts[:part])
        turn = self._walk.samples(solve)[first : first + self.layout.parts[part].n]
        return turn if visits is None else visits.with_the_unserved(turn, rng)

    @cached_property
    def _walk(self) -> Walk:
        return Walk(self.samples.n, self.layout.kept, self.seed)

    def _balance(
        self,
        kept: Ints,
        layout: Layout,
        blocks: list[Block],
        solve: int,
        rng: np.random.Generator,
        team: Team,
    ) -> Plan:
        assignment = np.full(self.geometry.n, -1)
        assignment[kept] = stratified(self.geometry.classes[kept], layout.sizes, layout.n_full, rng)
        blocks = [block for block in blocks if (assignment[block.samples] >= 0).any()]
        counts = np.bincount(self.geometry.classes[kept], minlength=self.geometry.classes.max() + 1)
        rare = (counts * layout.batch_size < len(kept))[self.geometry.classes]
        problems = [self._problem(block, assignment, rare, len(layout.sizes)) for block in blocks]
        histories: dict[int, History | None] = {}

        def work(job: int, team: Team) -> Ints:
            stream = seeded(self.seed, _SOLVE_STREAM, solve, job)
            outcome = self.solver.run(problems[job], stream, team)
            histories[job] = outcome.history
            return np.append(outcome.assignment, outcome.converged)

        if len(problems) == 1:  # the ranks and cores share its parts instead
            results = [work(0, team)]
        else:
            lengths = [len(problem) + 1 for problem in problems]
            results = team.share(work, lengths, threads=self.geometry.points.is_cpu)
        for block, problem, result in zip(blocks, problems, results, strict=True):
            assignment[block.samples[problem.rows]] = result[:-1]
        errors = (p.on_host().sums(found[:-1]) for p, found in zip(problems, results, strict=True))
        order = np.arange(layout.n_full)
        if not self.solver.orders_batches:
            order = team.agree(lambda: balanced_order(errors, layout.n_full, rng), len(order))
        place = np.append(np.argsort(order), np.arange(layout.n_full, len(layout.sizes)))
        samples = kept[np.argsort(place[assignment[kept]], kind="stable")]
        return Plan(samples, None, all(result[-1] for result in results), histories.get(0))

    def _problem(self, block: Block, assignment: Ints, rare: Bools, n_batches: int) -> Problem:
        rows = np.flatnonzero(assignment[block.samples] >= 0)
        samples, geometry = block.samples[rows], self.geometry
        classes = np.unique(geometry.classes[samples], return_inverse=True)[1]
        return Problem(block.factor, rows, assignment[samples], n_batches, classes, rare[samples])


def _is_trivial(layout: Layout) -> bool:
    """With one batch, or one sample in each, all partitions are the same."""
    return bool(np.count_nonzero(layout.sizes) <= 1) or layout.batch_size == 1
