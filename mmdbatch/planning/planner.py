"""One solve: from the blocks of a geometry to the order of an epoch's samples."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..kernel.geometry import Block, Geometry
from ..solvers import Solver
from ..solvers.problem import ConvergenceWarning, History, Problem
from ..support.arrays import Ints
from ..support.devices import plain_torch
from ..support.randomness import seeded
from ..support.ranks import Team
from ..support.strata import stratified
from .layout import Layout
from .ordering import balanced_order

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
class Plan:
    order: Ints  # the samples, batch after batch
    converged: bool = True
    history: History | None = None

    def checked_order(self, solver: Solver) -> Ints:
        warn_unless(self.converged, solver)
        return self.order


class Planner:
    def __init__(self, geometry: Geometry, layout: Layout, solver: Solver, seed: int) -> None:
        self.geometry, self.layout, self.solver, self.seed = geometry, layout, solver, seed
        # With one batch, or one sample in each, all partitions are the same.
        self._trivial = np.count_nonzero(layout.sizes) <= 1 or layout.batch_size == 1
        with plain_torch():
            self._blocks = [] if self._trivial else geometry.blocks

    def plan(self, solve: int, residuals: Tensor | None, team: Team) -> Plan:
        """The same on every rank of `team`, and the same whatever the size of `team`."""
        rng, layout = seeded(self.seed, _SOLVE_STREAM, solve), self.layout
        kept = rng.permutation(layout.n)[: layout.kept]
        if self._trivial:
            return Plan(kept)
        assignment = np.full(layout.n, -1)
        assignment[kept] = stratified(self.geometry.classes[kept], layout.sizes, layout.n_full, rng)
        with plain_torch():
            blocks = self._blocks if residuals is None else self.geometry.for_residuals(residuals)
            blocks = [block for block in blocks if (assignment[block.samples] >= 0).any()]
            problems = [self._problem(block, assignment) for block in blocks]
            histories: list[History | None] = []

            def work(job: int, team: Team) -> Ints:
                stream = seeded(self.seed, _SOLVE_STREAM, solve, job)
                outcome = self.solver.run(problems[job], stream, team)
                histories.append(outcome.history)
                return np.append(outcome.assignment, outcome.converged)

            if len(problems) == 1:  # the ranks share its subtrees instead
                results = [work(0, team)]
            else:
                lengths = [len(problem) + 1 for problem in problems]
                results = team.share(lambda job: work(job, team.alone()), lengths)
            for block, problem, result in zip(blocks, problems, results, strict=True):
                assignment[block.samples[problem.rows]] = result[:-1]
            errors = (p.sums(result[:-1]) for p, result in zip(problems, results, strict=True))
            order = np.arange(layout.n_full)
            if not self.solver.orders_batches:
                order = team.agree(lambda: balanced_order(errors, layout.n_full, rng), len(order))
        place = np.append(np.argsort(order), np.arange(layout.n_full, len(layout.sizes)))
        samples = kept[np.argsort(place[assignment[kept]], kind="stable")]
        converged = all(result[-1] for result in results)
        return Plan(samples, converged, histories[0] if histories else None)

    def _problem(self, block: Block, assignment: Ints) -> Problem:
        rows = np.flatnonzero(assignment[block.samples] >= 0)
        samples, geometry = block.samples[rows], self.geometry
        classes = np.unique(geometry.classes[samples], return_inverse=True)[1]
        n_batches = len(self.layout.sizes)
        return Problem(
            block.factor, rows, assignment[samples], n_batches, classes, geometry.rare[samples]
        )
