"""Lay problems out in stripes, and hand them to the engine to fill or to improve their batches.

A stripe is a set of samples from distinct batches, which may trade places in any way. It holds
samples of one class, or whole rare classes. So however it is permuted, each batch keeps its size
and its class counts. The host lays the stripes out, from the norms of the factor's rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Floats, Ints, place_within, stable_order
from ..support.threads import check_cancelled
from . import engine
from .engine import Backend, Schedule, Stripes, widest_stripe
from .problem import Problem, Seeded

LOOKAHEAD = 10.0
_JITTER, _JITTER_AS_PLACED = 0.02, 0.3  # on the norms: enough to give each pass other stripes
_LINEAR_SCALE = 1e-4  # of G in the factor: small enough for its square to vanish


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


@dataclass(frozen=True)
class Built:
    assignment: Ints
    gap: float  # ‖X − its rounding‖² for each sample
    last: Ints  # the samples of the last stripe


def build(
    problems: list[Seeded],
    schedule: Schedule,
    rank: int | None = None,
    backend: Backend | None = None,
) -> list[Built]:
    """Fill the empty batches of problems that share one factor, in one call of the engine."""
    laid = [lay_out(problem, rng) for problem, rng in problems]
    joined = _joined([problem for problem, _ in problems], laid)
    factor, sums = _terms(problems[0][0], rank)
    columns, gaps = engine.place(factor, joined, schedule, sums, backend)
    found = []
    for (problem, _), stripes, first in zip(problems, laid, joined.edges, strict=False):
        own, real = slice(first, first + len(stripes.rows)), stripes.real
        batches = np.take_along_axis(stripes.batches, columns[own, : real.shape[1]], 1)
        assignment = np.empty(len(problem), np.int64)
        assignment[stripes.rows[real]] = batches[real]
        # The first stripe meets empty batches, so all its permutations tie, and it never settles.
        gap = float(gaps[own][1:].sum()) / len(problem)
        found.append(Built(assignment, gap, stripes.rows[-1, real[-1]]))
    return found


def improve(
    problem: Problem,
    assignment: Ints,
    assign: Callable[[Floats], Ints],
    passes: int,
    rng: np.random.Generator,
) -> Ints:
    """Place each stripe again, given all others, on the host. The objective never rises."""
    problem = replace(problem.on_host(), start=(assignment := assignment.copy()))
    sums = problem.sums(assignment)
    for _ in range(passes):
        stripes = lay_out(problem, rng, as_placed=True)
        for samples, count in zip(stripes.rows, stripes.counts, strict=True):
            check_cancelled()
            samples = samples[:count]
            costs = problem.stripe_costs(samples, sums).numpy()
            columns = assign(costs)
            if costs[np.arange(count), columns].sum() < costs.trace():
                points = problem.points(samples).numpy()
                sums.numpy()[assignment[samples]] += points[columns.argsort()] - points
                assignment[samples] = assignment[samples[columns]]
    return assignment


def by_admm(schedule: Schedule, costs: Floats) -> Ints:
    """Each row's column. The costs are one stripe's factor, whose batches hold unit vectors."""
    places, count = np.arange(len(costs))[None], np.array([len(costs)])
    stripe = Stripes(places, places, count, np.zeros(1, np.float32), np.array([0, 1]))
    factor, sums = costs / (np.abs(costs).max() or 1), np.eye(len(costs))
    return engine.place(torch.from_numpy(factor), stripe, schedule, torch.from_numpy(sums))[0][0]


def _joined(problems: list[Problem], laid: list[Stripes]) -> Stripes:
    """One table, in which the samples are rows of the factor, and no two problems share a batch."""
    edges = np.cumsum([0, *(len(each.rows) for each in laid)])
    rows, batches = np.zeros((2, edges[-1], max(each.rows.shape[1] for each in laid)), np.int64)
    earlier = 0
    for problem, stripes, first, end in zip(problems, laid, edges, edges[1:], strict=False):
        own = slice(first, end), slice(stripes.rows.shape[1])
        rows[own], batches[own] = problem.rows[stripes.rows], stripes.batches + earlier
        earlier += problem.n_batches
    counts = np.concatenate([each.counts for each in laid])
    return Stripes(rows, batches, counts, np.concatenate([each.lookahead for each in laid]), edges)


def _terms(problem: Problem, rank: int | None) -> tuple[Tensor, Tensor | None]:
    """The factor, and what the batches start with, at a scale that float32 can hold.

    The engine has no G. It gets Φ′ = [Φ, εG], and batch j starts with 1/ε in the j-th new column.
    """
    factor, linear = problem.factor.matrix[:, :rank], problem.linear
    if linear is None and factor.dtype == torch.float32:
        return factor, None
    size = float(problem.factor.energies.max()) + (
        0 if linear is None else float(linear.abs().max())
    )
    factor = factor / (size or 1) ** 0.5
    if linear is None:
        return factor, None
    sums = factor.new_zeros(linear.shape[1], factor.shape[1] + linear.shape[1])
    sums.diagonal(factor.shape[1]).fill_(1 / _LINEAR_SCALE)
    return torch.hstack([factor, linear * (_LINEAR_SCALE / (size or 1))]), sums
