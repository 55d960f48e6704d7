"""One solve: choose an epoch's samples, split them into batches, and order those."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..kernel.geometry import Block, Geometry
from ..solvers import Solver
from ..solvers.problem import Choice, ConvergenceWarning, History, Problem
from ..support.arrays import Bools, Floats, Ints
from ..support.devices import CPU, plain_torch
from ..support.randomness import seeded
from ..support.ranks import Team
from ..support.strata import stratified
from .layout import Layout
from .ordering import balanced_order
from .selection import Visits, Walk, visit_rates

_SOLVE_STREAM = 0


def warn_unless(converged: bool, solver: Solver) -> None:
    if solver.must_converge and not converged:
        warnings.warn(
            "The solver did not converge to a binary point. Its result was rounded, and is "
            "feasible. Give the solver more iterations, or leave them at the default",
            ConvergenceWarning,
            stacklevel=3,
        )


@dataclass(frozen=True)
class Evidence:
    """What training has told: each sample's residual, and its uncertainty if the loss has one."""

    residuals: Tensor | None  # None if they say nothing
    observed: Bools
    scores: Floats | None


@dataclass(frozen=True)
class Plan:
    order: Ints  # the samples, batch after batch
    converged: bool = True
    history: History | None = None

    def checked_order(self, solver: Solver) -> Ints:
        warn_unless(self.converged, solver)
        return self.order


class Planner:
    """A plan depends on its arguments alone, so it can be made ahead, or twice."""

    def __init__(self, geometry: Geometry, layout: Layout, solver: Solver, seed: int) -> None:
        self.geometry, self.layout, self.solver, self.seed = geometry, layout, solver, seed
        self.selects = layout.n < geometry.n and layout.kept > 0
        self._walk = Walk(geometry.n, layout.kept, seed)
        # With one batch, or one sample in each, all partitions are the same.
        self._trivial = np.count_nonzero(layout.sizes) <= 1 or layout.batch_size == 1
        if self.selects or not self._trivial:
            geometry.require_memory()

    def plan(
        self, solve: int, evidence: Evidence | None, visits: Visits | None, team: Team
    ) -> Plan:
        """The same on every rank of `team`, and the same whatever the size of `team`."""
        rng, geometry = seeded(self.seed, _SOLVE_STREAM, solve), self.geometry
        residuals, blocks = evidence.residuals if evidence else None, None
        with plain_torch():
            if (rates := self._rates(evidence, visits)) is not None:
                assert visits is not None
                weights = torch.ones(geometry.n, 1, device=CPU) if residuals is None else residuals
                blocks = [geometry.for_residuals(weights, np.arange(geometry.n))]
                choice = Choice(blocks[0].factor, rates, *visits.due(rates, self.layout.kept))
                kept = rng.permutation(np.flatnonzero(self.solver.choose(choice, rng, team)))
            elif self.selects:
                kept = self._walk.samples(solve)
            else:
                kept = rng.permutation(geometry.n)[: self.layout.kept]
            if self._trivial:
                return Plan(kept)
            if (
                blocks is None
                and residuals is not None
                and evidence
                and evidence.observed[kept].any()
            ):
                blocks = [geometry.for_residuals(residuals, np.sort(kept))]
            return self._balance(kept, blocks or geometry.blocks, solve, rng, team)

    def visits_after(
        self, order: Ints, evidence: Evidence | None, visits: Visits | None
    ) -> Visits | None:
        if visits is None:
            return None
        chosen = np.bincount(order, minlength=self.geometry.n) > 0
        return visits.after(chosen, self._rates(evidence, visits))

    def _rates(self, evidence: Evidence | None, visits: Visits | None) -> Floats | None:
        """None while the samples take equal turns."""
        if visits is None or not visits.all_served or evidence is None or evidence.scores is None:
            return None
        return visit_rates(evidence.scores, self.geometry.classes, self.layout.kept)

    def _balance(
        self, kept: Ints, blocks: list[Block], solve: int, rng: np.random.Generator, team: Team
    ) -> Plan:
        layout, assignment = self.layout, np.full(self.geometry.n, -1)
        assignment[kept] = stratified(self.geometry.classes[kept], layout.sizes, layout.n_full, rng)
        blocks = [block for block in blocks if (assignment[block.samples] >= 0).any()]
        counts = np.bincount(self.geometry.classes[kept], minlength=self.geometry.classes.max() + 1)
        rare = (counts * layout.batch_size < len(kept))[self.geometry.classes]
        problems = [self._problem(block, assignment, rare) for block in blocks]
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
        return Plan(samples, all(result[-1] for result in results), histories.get(0))

    def _problem(self, block: Block, assignment: Ints, rare: Bools) -> Problem:
        rows = np.flatnonzero(assignment[block.samples] >= 0)
        samples, geometry = block.samples[rows], self.geometry
        classes = np.unique(geometry.classes[samples], return_inverse=True)[1]
        n_batches = len(self.layout.sizes)
        return Problem(block.factor, rows, assignment[samples], n_batches, classes, rare[samples])
