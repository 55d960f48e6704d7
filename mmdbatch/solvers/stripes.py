"""Stripes: sets of samples from distinct batches, which may trade places in any way.

A stripe holds samples of one class, or whole rare classes. So however it is permuted, each batch
keeps its size and its class counts. The host lays them out, from the norms of the factor's rows.
"""

from __future__ import annotations

import numpy as np

from ..support.arrays import Floats, Ints, place_within, stable_order
from .engine import Stripes, widest_stripe
from .problem import Problem

LOOKAHEAD = 10.0
_JITTER, _JITTER_AS_PLACED = 0.02, 0.3  # on the norms: enough to give each pass other stripes


def lay_out(problem: Problem, rng: np.random.Generator, *, as_placed: bool = False) -> Stripes:
    """The stripes, with the largest samples first. Their `rows` number the problem's samples.

    With `as_placed`, each sample stands at its batch in `problem.start`.

    Later samples can cancel an error along a strong axis cheaply. So the look-ahead discounts
    such errors, and early stripes spend their freedom on the weak axes, which none can mend later.
    """
    energies, pool = problem.factor.energies[problem.rows], _pools(problem)
    jitter = rng.standard_normal(len(problem), dtype=np.float32)
    priority = energies * np.exp((_JITTER_AS_PLACED if as_placed else _JITTER) * jitter)
    if problem.linear is not None:  # norms say nothing about where G wants a sample
        priority = np.exp(jitter)
    cell = pool * problem.n_batches + problem.start
    held = _by_falling(priority, cell) if as_placed else stable_order(cell)
    width = min(problem.mode.stripe_width, widest_stripe(problem.factor.matrix.device))
    line, counts = _cut(pool[held], problem.start[held], cell[held], width, rng)
    samples = held[line] if as_placed else _by_falling(priority, pool)
    firsts = np.cumsum(counts) - counts
    totals = np.add.reduceat(energies[samples], firsts, dtype=float)
    turn = np.argsort(-totals / counts, kind="stable")
    totals, counts = totals[turn], counts[turn]
    left = (np.cumsum(totals[::-1])[::-1] - totals) / problem.n_batches
    to_come = (left * counts / totals.clip(1e-30)).clip(0, 1e9).astype(np.float32)
    table = firsts[turn, None] + np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    batches = problem.start[held[line]][table]
    lookahead = to_come * (LOOKAHEAD if problem.linear is None else 0)
    return Stripes(samples[table], batches, counts, lookahead, np.array([0, len(counts)]))


def _by_falling(priority: Floats, keys: Ints) -> Ints:
    """The samples by their keys, and then by falling priority, in a single sort."""
    bits = priority.astype(np.float32).view(np.int32)  # these rise with a positive number
    return np.argsort((keys << 32) - bits)


def _pools(problem: Problem) -> Ints:
    """For each sample, a number that it shares with those whose places it may take.

    Rare classes share one for as long as no two of their samples are in the same batch.
    """
    rare = np.flatnonzero(problem.rare)
    if not len(rare):
        return problem.classes
    line = rare[stable_order(problem.classes[rare])]
    by_batch = stable_order(problem.start[line])
    earlier = np.full(len(line), -1)  # the last one before it in the line from the same batch
    earlier[by_batch[1:]] = np.where(np.diff(problem.start[line[by_batch]]), -1, by_batch[:-1])
    classes, firsts = np.unique(problem.classes[line], return_index=True)
    pool, opened, leader = np.arange(classes[-1] + 1), -1, 0
    clashes = np.maximum.reduceat(earlier, firsts)
    for each, first, clash in zip(classes.tolist(), firsts.tolist(), clashes.tolist(), strict=True):
        if clash >= opened:
            opened, leader = first, each
        pool[each] = leader
    pools = problem.classes.copy()
    pools[rare] = pool[problem.classes[rare]]
    return pools


def _cut(
    pool: Ints, batch: Ints, cell: Ints, width: int, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Line up places, which are sorted by pool and batch, in stripes. Also gives their counts."""
    place, count = place_within(cell)
    most = np.zeros(pool[-1] + 1, np.int64)
    np.maximum.at(most, pool, count)
    # A tier takes one place from each batch. A batch with fewer places skips tiers evenly, so it
    # still gets every kind of sample.
    skipped = (rng.random(batch.max() + 1)[batch] * most[pool]).astype(np.int64)
    tier = (np.cumsum(most) - most)[pool] + (place * most[pool] + skipped) // count
    line, sizes = rng.permutation(len(tier)), np.bincount(tier)
    owner = np.repeat(np.arange(len(sizes)), -(-sizes // width))  # the tier of each stripe
    piece, pieces = place_within(owner)
    return line[stable_order(tier[line])], (sizes[owner] + piece) // pieces
