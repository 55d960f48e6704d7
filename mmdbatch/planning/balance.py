"""Split a round's samples into batches, and order those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..kernel.geometry import Block
from ..solvers import Solver
from ..solvers.problem import History, Problem
from ..support.arrays import Bools, Ints, renumbered, stable_order
from ..support.randomness import seeded
from ..support.ranks import Team
from ..support.strata import stratified
from ..support.threads import on_one_core
from .layout import Layout
from .ordering import balanced_order


@dataclass(frozen=True)
class Batches:
    order: Ints  # the samples, batch after batch
    converged: bool = True
    history: History | None = None


def dealt(kept: Ints, classes: Ints | None, layout: Layout, rng: np.random.Generator) -> Ints:
    """Random batches that each hold their share of each class. `kept` is in a random order."""
    if classes is None:
        return kept
    return kept[stable_order(stratified(classes[kept], layout.sizes, layout.n_full, rng))]


def dealt_with_repeats(kept: Ints, classes: Ints, layout: Layout, rng: np.random.Generator) -> Ints:
    """The same, where the repeats of a sample go to different batches."""
    samples, visits = np.unique(kept, return_counts=True)
    shuffled = rng.permutation(len(samples))
    line = np.repeat(samples[shuffled], visits[shuffled])
    batch = stratified(classes[line], layout.sizes, layout.n_full, rng, in_order=True)
    mixed = rng.permutation(len(line))
    return line[mixed[stable_order(batch[mixed])]]


@dataclass(frozen=True)
class Balancing:
    """One round's problem. Each of its blocks is solved on its own."""

    kept: Ints
    classes: Ints  # of all samples
    layout: Layout
    blocks: list[Block]
    chosen: bool  # these samples were selected, so a sweep may build few batches without a split
    stripe_width: int

    def solve(
        self, solver: Solver, rng: np.random.Generator, stream: tuple[int, ...], team: Team
    ) -> Batches:
        """`stream` seeds the blocks, so that their results do not depend on who solves them."""
        layout, kept, assignment = self.layout, self.kept, np.full(len(self.classes), -1)
        assignment[kept] = stratified(self.classes[kept], layout.sizes, layout.n_full, rng)
        blocks = [block for block in self.blocks if (assignment[block.samples] >= 0).any()]
        counts = np.bincount(self.classes[kept])
        problems = [
            self._problem(b, assignment, counts * layout.batch_size < len(kept)) for b in blocks
        ]
        histories: dict[int, History | None] = {}

        def work(job: int, team: Team) -> Ints:
            outcome = solver.run(problems[job], seeded(*stream, job), team)
            histories[job] = outcome.history
            return np.append(outcome.assignment, outcome.converged)

        if len(problems) == 1:  # the ranks and cores share its parts instead
            results = [work(0, team)]
        else:
            lengths = [len(problem) + 1 for problem in problems]
            results = team.share(work, lengths, threads=blocks[0].factor.matrix.is_cpu)
        for block, problem, result in zip(blocks, problems, results, strict=True):
            assignment[block.samples[problem.rows]] = result[:-1]
        errors = (p.on_host().sums(found[:-1]) for p, found in zip(problems, results, strict=True))
        order = np.arange(layout.n_full)
        if not solver.orders_batches:
            order = team.agree(
                partial(on_one_core, partial(balanced_order, errors, layout.n_full, rng)),
                len(order),
            )
        place = np.append(np.argsort(order), np.arange(layout.n_full, len(layout.sizes)))
        samples = kept[stable_order(place[assignment[kept]])]
        return Batches(samples, all(result[-1] for result in results), histories.get(0))

    def _problem(self, block: Block, assignment: Ints, class_is_rare: Bools) -> Problem:
        rows = np.flatnonzero(assignment[block.samples] >= 0)
        start, classes = assignment[block.samples[rows]], self.classes[block.samples[rows]]
        n_batches, rare = len(self.layout.sizes), class_is_rare[classes]
        problem = Problem(block.factor, rows, start, n_batches, renumbered(classes), rare)
        return replace(problem, chosen=self.chosen, stripe_width=self.stripe_width)
