"""Split a round's samples into batches, and order those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ..data.reading import Listing
from ..kernel.geometry import Block, Geometry
from ..solvers import Solver
from ..solvers.problem import Problem
from ..support.arrays import Bools, Ints, renumbered, stable_order
from ..support.randomness import seeded
from ..support.strata import stratified
from ..support.threads import on_one_core
from .layout import Layout
from .ordering import balanced_order
from .repeats import kept_apart
from .round import Batches, Context, Picked
from .sample_weights import SampleWeights


class Batcher(Protocol):
    @property
    def path(self) -> str:
        """How the batches are made, and where, in a few words."""

    def batch(self, picked: Picked, this: Context) -> Batches: ...


def batcher_for(
    samples: Geometry | Listing, layout: Layout, solver: Solver, weights: SampleWeights | None
) -> Batcher:
    """The path that a round of this `layout` takes."""
    if np.count_nonzero(layout.sizes) <= 1 or layout.batch_size == 1:
        return AsPicked()
    dealt = Dealt(samples.targets.classes, weights)
    if isinstance(samples, Geometry):
        return Balanced(samples, solver, len(layout.sizes), dealt)
    return dealt


class AsPicked:
    path = "no solve, since all splits are the same"

    def batch(self, picked: Picked, this: Context) -> Batches:
        return Batches(picked.rows)


@dataclass(frozen=True)
class Dealt:
    """Random batches that each hold their share of each class."""

    classes: Ints | None
    weights: SampleWeights | None
    path = "dealt at random, since there are no features"

    def batch(self, picked: Picked, this: Context) -> Batches:
        rows, layout, rng = picked.rows, this.layout, this.rng
        if self.weights is not None:
            return Batches(self.apart(_dealt_with_repeats(rows, self.weights.classes, this), this))
        if self.classes is None:
            return Batches(rows)
        batch = stratified(self.classes[rows], layout.sizes, layout.n_full, rng)
        return Batches(rows[stable_order(batch)])

    def apart(self, order: Ints, this: Context) -> Ints:
        assert self.weights is not None
        return kept_apart(order, this.layout.sizes, self.weights.classes, this.rng)


def _dealt_with_repeats(rows: Ints, classes: Ints, this: Context) -> Ints:
    """The repeats of a sample go to different batches."""
    (samples, visits), layout, rng = np.unique(rows, return_counts=True), this.layout, this.rng
    shuffled = rng.permutation(len(samples))
    line = np.repeat(samples[shuffled], visits[shuffled])
    batch = stratified(classes[line], layout.sizes, layout.n_full, rng, in_order=True)
    mixed = rng.permutation(len(line))
    return line[mixed[stable_order(batch[mixed])]]


@dataclass(frozen=True)
class Balanced:
    """Batches of least MMD. Each block of the kernel is solved on its own."""

    geometry: Geometry
    solver: Solver
    n_batches: int
    dealt: Dealt  # for when selection has faded out

    @property
    def path(self) -> str:
        return self.solver.path(self.geometry.exact, self.n_batches, self.geometry.points.device)

    def batch(self, picked: Picked, this: Context) -> Batches:
        if this.faded:
            return self.dealt.batch(picked, this)
        blocks = picked.blocks or self.geometry.steadily(partial(self._blocks, picked.rows, this))
        if picked.is_bucket:
            wanted = np.bincount(picked.rows, minlength=self.geometry.n) > 0
            blocks = [block.within(wanted) for block in blocks if wanted[block.samples].any()]
        if self.dealt.weights is None:
            return self._solve(picked.rows, self.geometry.classes, blocks, this)
        # Each visit is a sample of its own, so that the whole is the weighted set.
        (block,), visits = blocks, np.arange(len(picked.rows))
        classes, own = self.geometry.classes[block.samples], Block(visits, block.factor)
        batches = self._solve(this.rng.permutation(visits), classes, [own], this)
        return replace(batches, order=self.dealt.apart(block.samples[batches.order], this))

    def _blocks(self, picked: Ints, this: Context) -> list[Block]:
        """The kernel that the batches of these samples are balanced under."""
        geometry, rows, seen = self.geometry, np.sort(picked), this.observed.residuals
        if this.residuals is not None and seen is not None and not np.isnan(seen[rows, 0]).all():
            return [geometry.for_residuals(this.residuals[rows], rows)]
        if self.dealt.weights is not None or not geometry.mode.lasting_kernel:
            return [geometry.for_residuals(geometry.untrained_residuals[rows], rows)]
        return geometry.blocks

    def _solve(self, kept: Ints, classes: Ints, blocks: list[Block], this: Context) -> Batches:
        layout, rng, assignment = this.layout, this.rng, np.full(len(classes), -1)
        counts = np.bincount(classes[kept], minlength=classes.max() + 1)
        rare = counts * layout.batch_size < len(kept)
        # Rare classes are dealt one after another, so that they can share stripes.
        turn = np.argsort(np.argsort(rare + rng.random(len(rare))))
        rare, classes = rare[classes], turn[classes]
        assignment[kept] = stratified(classes[kept], layout.sizes, layout.n_full, rng, in_turn=True)
        blocks = [block for block in blocks if (assignment[block.samples] >= 0).any()]
        problems = [self._problem(each, assignment, classes, rare) for each in blocks]
        rngs = [seeded(*this.stream, job) for job in range(len(blocks))]
        outcomes = self.solver.run_each(list(zip(problems, rngs, strict=True)), this.team)
        for block, problem, outcome in zip(blocks, problems, outcomes, strict=True):
            assignment[block.samples[problem.rows]] = outcome.assignment
        place = np.arange(len(layout.sizes))
        if not self.solver.orders_batches:
            errors = (p.sums(found.assignment) for p, found in zip(problems, outcomes, strict=True))
            order = partial(on_one_core, partial(balanced_order, errors, layout, rng))
            place[: layout.n_full] = np.argsort(this.team.agree(order, layout.n_full))
        samples = kept[stable_order(place[assignment[kept]])]
        return Batches(samples, all(each.converged for each in outcomes), outcomes[0].history)

    def _problem(self, block: Block, assignment: Ints, classes: Ints, rare: Bools) -> Problem:
        rows = np.flatnonzero(assignment[block.samples] >= 0)
        samples, mode = block.samples[rows], self.geometry.mode
        start, classes, rare = assignment[samples], renumbered(classes[samples]), rare[samples]
        return Problem(block.factor, rows, start, self.n_batches, classes, rare, mode=mode)
