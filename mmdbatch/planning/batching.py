"""Split a round's samples into batches, and order those."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ..data.reading import Listing
from ..kernel.factors import Factor
from ..kernel.geometry import Block, Geometry
from ..solvers import Solver
from ..solvers.problem import Problem
from ..support.arrays import Bools, Ints, members, renumbered, stable_order
from ..support.devices import group_sums, on, take
from ..support.randomness import seeded
from ..support.strata import stratified
from .layout import Layout
from .ordering import balanced_order
from .repeats import kept_apart
from .restraint import Restraint
from .round import Batches, Context, Picked
from .sample_weights import SampleWeights

_ON_NOISE = "dealt at random, by class alone, since what is left to learn looks like noise"
_ON_SMALL_CLASSES = (
    "shuffled until observe() shows a classifier, since most classes have under two places in a "
    "batch, and a contrastive loss would need their pairs"
)


class Batcher(Protocol):
    @property
    def path(self) -> str:
        """How the batches are made, and where, in a few words."""

    def batch(self, picked: Picked, this: Context) -> Batches: ...


def batcher_for(
    samples: Geometry | Listing,
    layout: Layout,
    solver: Solver,
    weights: SampleWeights | None,
    restraint: Restraint,
) -> Batcher:
    """The path that a round of this `layout` takes."""
    if np.count_nonzero(layout.sizes) <= 1 or layout.batch_size == 1:
        return AsPicked()
    classes = samples.targets.classes
    if restraint is Restraint.SMALL_CLASSES:
        as_one = weights and replace(weights, classes=np.zeros_like(weights.classes))
        return Dealt(None, as_one, _ON_SMALL_CLASSES)
    if not isinstance(samples, Geometry):
        return Dealt(classes, weights, "dealt at random, since there are no features")
    dealt = Dealt(classes, weights, _ON_NOISE)
    return dealt if restraint else Balanced(samples, solver, len(layout.sizes), dealt)


class AsPicked:
    path = "no solve, since all splits are the same"

    def batch(self, picked: Picked, this: Context) -> Batches:
        return Batches(picked.rows)


@dataclass(frozen=True)
class Dealt:
    """Random batches that each hold their share of each class."""

    classes: Ints | None
    weights: SampleWeights | None
    path: str

    def batch(self, picked: Picked, this: Context) -> Batches:
        buckets = picked.buckets(this.layout)
        each = [self._dealt(picked.rows[span], layout, this.rng) for span, layout in buckets]
        return Batches(np.concatenate(each))

    def apart(self, order: Ints, layout: Layout, rng: np.random.Generator) -> Ints:
        if self.weights is None:
            return order
        return kept_apart(order, layout.sizes, self.weights.classes, rng)

    def _dealt(self, rows: Ints, layout: Layout, rng: np.random.Generator) -> Ints:
        if self.weights is not None:
            dealt = _dealt_with_repeats(rows, self.weights.classes, layout, rng)
            return self.apart(dealt, layout, rng)
        if self.classes is None:
            return rows
        return rows[stable_order(stratified(self.classes[rows], layout.sizes, layout.n_full, rng))]


def _dealt_with_repeats(
    rows: Ints, classes: Ints, layout: Layout, rng: np.random.Generator
) -> Ints:
    """The repeats of a sample go to different batches."""
    samples, visits = np.unique(rows, return_counts=True)
    shuffled = rng.permutation(len(samples))
    line = np.repeat(samples[shuffled], visits[shuffled])
    batch = stratified(classes[line], layout.sizes, layout.n_full, rng, in_order=True)
    mixed = rng.permutation(len(line))
    return line[mixed[stable_order(batch[mixed])]]


@dataclass(frozen=True)
class Balanced:
    """Batches of least MMD. Each group of the kernel, in each bucket, is a problem of its own.

    With weights, each visit counts as a sample, so that the whole is the weighted set.
    """

    geometry: Geometry
    solver: Solver
    n_batches: int
    dealt: Dealt  # keeps the repeats of a heavy sample apart

    @property
    def path(self) -> str:
        return self.solver.path(self.geometry.exact, self.n_batches, self.geometry.points.device)

    def batch(self, picked: Picked, this: Context) -> Batches:
        block = picked.block or self.geometry.steadily(partial(self._block, picked.rows, this))
        spans, layouts = zip(*picked.buckets(this.layout), strict=True)
        factor, rows, rng = block.factor, block.rows_of(picked.rows), this.rng
        groups = np.zeros(len(rows), np.int64) if block.groups is None else block.groups[rows]
        parts = [
            (number, span.start + own)
            for number, span in enumerate(spans)
            for own in members(groups[span], groups.max() + 1)
            if len(own)
        ]
        if picked.bucket_sizes:  # a bucket is unlike the whole set, so it is a whole of its own
            factor, rows = _centred(factor, rows, [own for _, own in parts]), np.arange(len(rows))
        classes = self.geometry.classes[picked.rows]
        starts = [
            _start(classes[span], each, rng) for span, each in zip(spans, layouts, strict=True)
        ]
        batch, classes, rare = map(np.concatenate, zip(*starts, strict=True))
        problems = []
        for job, (bucket, own) in enumerate(parts):
            given = batch[own], len(layouts[bucket].sizes), renumbered(classes[own]), rare[own]
            problem = Problem(factor, rows[own], *given, mode=self.geometry.mode)
            problems.append((problem, seeded(*this.stream, job)))
        outcomes = self.solver.run_each(problems)
        for (_, own), outcome in zip(parts, outcomes, strict=True):
            batch[own] = outcome.assignment
        counts = [len(layout.sizes) for layout in layouts]
        batch += np.repeat(np.cumsum(counts) - counts, picked.bucket_sizes or len(batch))
        if not self.solver.orders_batches:
            own_rng = seeded(*this.stream, len(problems))
            order = balanced_order(factor.matrix, rows, groups, batch, layouts, own_rng)
            batch = np.argsort(order)[batch]
        samples = picked.rows[stable_order(batch)]
        for span, layout in zip(spans, layouts, strict=True):
            samples[span] = self.dealt.apart(samples[span], layout, rng)
        return Batches(samples, all(each.converged for each in outcomes), outcomes[0].history)

    def _block(self, picked: Ints, this: Context) -> Block:
        """The kernel that the batches of these samples are balanced under."""
        geometry, rows, seen = self.geometry, np.sort(picked), this.observed.residuals
        any_seen = seen is not None and not np.isnan(seen[:, 0][rows]).all()
        if any_seen and this.residuals is not None:
            return geometry.for_residuals(this.residuals.take(rows, 0), rows)
        if this.visits is not None:  # selection or weights make each round another set
            return geometry.for_residuals(geometry.untrained_residuals[rows], rows)
        return geometry.block


def _start(classes: Ints, layout: Layout, rng: np.random.Generator) -> tuple[Ints, Ints, Bools]:
    """For each sample: a stratified batch, its class's turn, and whether that class is rare."""
    rare = np.bincount(classes) * layout.batch_size < len(classes)
    # Rare classes are dealt one after another, so that they can share stripes.
    turns = np.argsort(np.argsort(rare + rng.random(len(rare))))[classes]
    return stratified(turns, layout.sizes, layout.n_full, rng, in_turn=True), turns, rare[classes]


def _centred(factor: Factor, rows: Ints, parts: list[Ints]) -> Factor:
    """These `rows`, each less the mean of its part. `parts` holds places in `rows`."""
    sizes, part = np.array(list(map(len, parts))), np.empty_like(rows)
    part[np.concatenate(parts)] = np.repeat(np.arange(len(parts)), sizes)
    means = group_sums(factor.matrix, rows, part, len(parts)) / on(factor.matrix, sizes[:, None])
    matrix = take(factor.matrix, rows).sub_(take(means, part))
    return Factor(matrix, factor.exact)
