"""The engine in plain torch, on the host. Equation numbers are those of Xie, Gu and Liu."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...support.arrays import Floats, Ints
from ...support.devices import on
from ...support.threads import check_cancelled
from ..iteration import Log, half_prox
from .contract import COST_UNIT, LONG_STEP, ROUNDING_PASSES, SECOND_CHOICE, Schedule, Task, noise

Assign = Callable[[Tensor, Schedule], tuple[Ints, float]]


def assign(costs: Tensor, schedule: Schedule, log: Log | None = None) -> tuple[Ints, float]:
    """Minimise ⟨costs, X⟩ over permutations: each row's column, and ‖X − its rounding‖²."""
    g, count = _centred(costs), len(costs)
    scale = 1 / (COST_UNIT * g.square().mean().sqrt()).clamp_min(1e-30)  # one β suits every stripe
    # Λ starts where each row and each column has about one entry that gains.
    dual = -scale * (g.square().mean(1, keepdim=True).sqrt() + g.square().mean(0).sqrt())
    g = scale * g + on(g, noise(count))
    x = y = torch.zeros_like(g)
    for beta, tau in schedule:
        x = half_prox(y + (dual - g) / beta + tau, tau)  # (4.4)
        previous, y = y, _centred(x) + 1 / count  # (4.7), in which Λ and G drop out
        dual = dual + beta * (y - x + _long_step(x))  # (4.8)
        if log is not None:
            h, p = beta * (y - previous), beta * (y - x)
            log.add(h, p, x, dual, (g * x).sum(), beta, beta * tau)
    columns = _rounded((x + SECOND_CHOICE * (dual - g) / schedule[-1][0]).numpy())
    return columns, float(np.square(x.numpy() - np.eye(count)[columns]).sum())


def run(task: Task, assign: Assign = assign) -> tuple[Ints, Floats]:
    stripes, sums = task.stripes, task.sums
    columns, gaps = np.zeros_like(stripes.rows), np.zeros(len(stripes.rows), np.float32)
    for spectrum, (first, end) in zip(task.spectra, pairwise(stripes.edges), strict=True):
        for s in range(first, end):
            check_cancelled()
            count = stripes.counts[s]
            points = task.factor[on(sums, stripes.rows[s, :count])]
            batches = on(sums, stripes.batches[s, :count])
            errors = sums[batches] / (1 + float(stripes.lookahead[s]) * spectrum)
            columns[s, :count], gaps[s] = assign(points @ errors.T, task.schedule)
            sums[batches[on(sums, columns[s, :count])]] += points
    return columns, gaps


def _centred(x: Tensor) -> Tensor:
    x = x - x.mean(1, keepdim=True)
    return x - x.mean(0)


def _long_step(x: Tensor) -> Tensor:
    """A further step for the multipliers of the sums.

    (4.8) spreads a row's shortfall over all its entries, but only two or three of them are
    near enough to the threshold to respond. A wide stripe would take thousands of iterations.
    """
    rows, columns = x.sum(1, keepdim=True), x.sum(0)
    shortfalls = (1 - rows) / rows.clamp_min(1) + (1 - columns) / columns.clamp_min(1)
    return max(LONG_STEP - 1 / len(x), 0) * shortfalls


def _rounded(scores: Floats) -> Ints:
    """A row asks for its best free column, which takes its best asker."""
    columns, waiting, free = np.arange(len(scores)), np.arange(len(scores)), np.arange(len(scores))
    for _ in range(ROUNDING_PASSES):
        if len(waiting):
            offers = scores[waiting][:, free]
            best_first = np.argsort(-offers.max(1), kind="stable")
            asked, askers = np.unique(offers.argmax(1)[best_first], return_index=True)
            columns[waiting[best_first[askers]]] = free[asked]
            waiting, free = np.delete(waiting, best_first[askers]), np.delete(free, asked)
    columns[waiting] = free  # the few that are left take the free columns in order
    return columns
