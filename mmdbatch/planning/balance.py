"""Split samples into batches, at random or so that each looks like the whole, and order them.

A *cell* is a run of samples that may share a batch, such as a bucket of lengths. Its `Layout`
gives the sizes of its batches.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..kernel.factors import Factor
from ..kernel.geometry import Block
from ..solvers import Solver
from ..solvers.problem import Outcome, Problem
from ..support.arrays import (
    Bools,
    Floats,
    Ints,
    members,
    renumbered,
    spans,
    stable_order,
    stratified,
)
from ..support.devices import group_sums, on, take
from ..support.modes import Mode
from ..support.randomness import seeded
from ..support.threads import single_threaded
from .layout import Layout

_PAIR = 2  # places in a batch
_RUN = 512  # batches are ordered in runs of this many, which keeps the cost linear
# Runs are cut shorter if the products that the host needs from a device would exceed both of these.
_FETCHED = 16  # for each sample
_ALWAYS_FETCHED = _RUN**2  # in all, so that a small set has one run even in tiny batches


def dealt(
    rows: Ints, classes: Ints | None, cell: Layout, rng: np.random.Generator, repeats: bool
) -> Ints:
    """Return shuffled `rows` in random batches that each hold their share of each class.

    If there may be `repeats` of a sample, those go to different batches.
    """
    if classes is None:
        return rows
    if not repeats:
        return rows[stable_order(stratified(classes[rows], cell.sizes, cell.n_full, rng))]
    samples, visits = np.unique(rows, return_counts=True)
    shuffled = rng.permutation(len(samples))
    line = np.repeat(samples[shuffled], visits[shuffled])
    batch = stratified(classes[line], cell.sizes, cell.n_full, rng, in_order=True)
    mixed = rng.permutation(len(line))
    return line[mixed[stable_order(batch[mixed])]]


def balance(
    block: Block,
    samples: Ints,
    classes: Ints,
    cells: Sequence[Layout],
    solver: Solver,
    mode: Mode,
    rng: np.random.Generator,
    stream: tuple[int, ...],
    centre: bool = False,
) -> Outcome:
    """Give each of `samples` a batch of least MMD, and number the batches in training order.

    Each group of the kernel, in each cell, is a problem of its own, which `stream` seeds. With
    `centre`, a batch is to look like its cell, and not like the whole block.
    """
    factor, rows = block.factor, block.rows_of(samples)
    groups = np.zeros(len(rows), np.int64) if block.groups is None else block.groups[rows]
    places = np.split(np.arange(len(rows)), np.cumsum([cell.n for cell in cells])[:-1])
    parts = [
        (cell, own[part])
        for cell, own in zip(cells, places, strict=True)
        for part in members(groups[own], groups.max() + 1)
        if len(part)
    ]
    if centre:
        factor, rows = _centred(factor, rows, [own for _, own in parts]), np.arange(len(rows))
    starts = [_start(classes[own], cell, rng) for cell, own in zip(cells, places, strict=True)]
    batch, turns, rare = map(np.concatenate, zip(*starts, strict=True))
    problems = []
    for job, (cell, own) in enumerate(parts):
        given = batch[own], len(cell.sizes), renumbered(turns[own]), rare[own]
        problems.append((Problem(factor, rows[own], *given, mode=mode), seeded(*stream, job)))
    outcomes = solver.run_each(problems)
    for (_, own), outcome in zip(parts, outcomes, strict=True):
        batch[own] = outcome.assignment
    counts = [len(cell.sizes) for cell in cells]
    batch += np.repeat(np.cumsum(counts) - counts, [cell.n for cell in cells])
    if not solver.orders_batches:
        rng = seeded(*stream, len(problems))
        batch = np.argsort(balanced_order(factor.matrix, rows, groups, batch, cells, rng))[batch]
    return replace(outcomes[0], assignment=batch, converged=all(o.converged for o in outcomes))


def _start(classes: Ints, layout: Layout, rng: np.random.Generator) -> tuple[Ints, Ints, Bools]:
    """Give each sample a stratified batch, its class's turn, and whether that class is rare."""
    rare = np.bincount(classes) * layout.batch_size < len(classes)
    # Rare classes are dealt one after another, so that they can share stripes.
    turns = np.argsort(np.argsort(rare + rng.random(len(rare))))[classes]
    return stratified(turns, layout.sizes, layout.n_full, rng, in_turn=True), turns, rare[classes]


def _centred(factor: Factor, rows: Ints, parts: list[Ints]) -> Factor:
    """Subtract from each of `rows` the mean of its part. `parts` holds places in `rows`."""
    sizes, part = np.array(list(map(len, parts))), np.empty_like(rows)
    part[np.concatenate(parts)] = np.repeat(np.arange(len(parts)), sizes)
    means = group_sums(factor.matrix, rows, part, len(parts)) / on(factor.matrix, sizes[:, None])
    matrix = take(factor.matrix, rows).sub_(take(means, part))
    return Factor(matrix, factor.exact)


def has_small_classes(classes: Ints | None, batch_size: int, shares: Floats | None = None) -> bool:
    """Say whether most samples are in classes with under two places in a batch.

    `shares` are the samples' shares of the visits, if those are not equal.
    """
    if classes is None or not classes.any():
        return False
    of_class = np.bincount(classes, shares) / (len(classes) if shares is None else 1)
    return bool(of_class[of_class * batch_size < _PAIR - 1e-9].sum() > 0.5)


def balanced_order(
    factor: Tensor,
    rows: Ints,
    groups: Ints,
    batch: Ints,
    layouts: Sequence[Layout],
    rng: np.random.Generator,
) -> Ints:
    """Put the batches in training order, given each sample's row, kernel group and batch.

    Batches are numbered bucket after bucket, and only the full ones move, within their bucket.
    """
    counts = [len(layout.sizes) for layout in layouts]
    order, firsts = np.arange(sum(counts)), np.cumsum(counts) - counts
    buckets = [slice(at, at + each.n_full) for at, each in zip(firsts, layouts, strict=True)]
    affordable = max(_FETCHED * layouts[0].batch_size, _ALWAYS_FETCHED // max(len(order), 1))
    runs, longest = [], min(_RUN, affordable)
    for own, layout in zip(buckets, layouts, strict=True):
        rng.shuffle(order[own])
        runs += [
            slice(own.start + s.start, own.start + s.stop) for s in spans(layout.n_full, longest)
        ]
    if not runs:
        return order
    width = int(groups.max()) + 1
    keys = np.argsort(order)[batch] * width + groups
    for run, products in zip(runs, _products(factor, rows, keys, width, runs), strict=True):
        order[run] = order[run][_cancelling(products.reshape(run.stop - run.start, -1))]
    for own, layout in zip(buckets, layouts, strict=True):
        # The greedy choice narrows towards the end. Starting anywhere leaves no trend.
        order[own] = np.roll(order[own], rng.integers(max(layout.n_full, 1)))
    return order


@single_threaded()
def _products(
    factor: Tensor, rows: Ints, keys: Ints, width: int, runs: list[slice]
) -> list[Floats]:
    """Multiply the errors of each run's batches. `keys` number `width` groups in each batch."""
    count = int(keys.max()) // width + 1
    errors = group_sums(factor, rows, keys, count * width).view(count, -1)
    grams = [(errors[run] @ errors[run].T).flatten() for run in runs]
    joined = torch.cat(grams).bfloat16().cpu().float().numpy()
    return np.split(joined, np.cumsum(list(map(len, grams)))[:-1])


def _cancelling(products: Floats) -> list[int]:
    """Always take next the batch whose error points most against the running sum of errors.

    A batch's own size of error is ignored, or the best batches would all come first.
    """
    products, alignment, order = np.nan_to_num(products), np.zeros(len(products)), []
    np.fill_diagonal(products, np.inf)  # so that none is taken twice
    for _ in products:
        order.append(best := int(alignment.argmin()))
        alignment += products[best]
    return order
