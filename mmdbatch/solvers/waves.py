"""Hand problems to the engine, to fill their batches or to improve them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Floats, Ints
from ..support.threads import check_cancelled
from . import engine
from .engine import Backend, Schedule, Stripes
from .problem import Problem, Seeded
from .stripes import lay_out

_LINEAR_SCALE = 1e-4  # of G in the factor: small enough for its square to vanish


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
