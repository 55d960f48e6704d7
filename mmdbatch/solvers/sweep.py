"""Sweeps: take one sample from each batch (a stripe), and put them back in the best way.

Building batches stripe by stripe in falling norm is assignment-based anticlustering (Baumann,
Goldschmidt, Hochbaum and Yang), here in kernel space and with look-ahead.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..support.arrays import Floats, Ints, rank_within, spans, stable_order
from ..support.devices import on, take
from ..support.ranks import Team
from .problem import Problem

try:
    from . import _stripes

    COMPILED = True
except ImportError:  # there was no C compiler at the install
    COMPILED = False

LOOKAHEAD = 15.0
_NORM_JITTER = 0.02  # enough to give every epoch other stripes
_DUAL_SPREADS = 1.5  # about how far under its mean a column's chosen cost lies
_OCCUPANCY_CELLS = 2**26
_STRIPES_AT_ONCE = 256  # between two looks at whether the solve has been cancelled
_LANES = 16  # the widest vectors that the compiled sweep may use


def sweep(
    problem: Problem,
    assignment: Ints,
    rng: np.random.Generator,
    team: Team,
    *,
    build: bool = False,
    lookahead: float = 0.0,
) -> Ints:
    """Reassign every sample once. With `build`, the batches start empty.

    Without `build` and `lookahead`, the objective never rises. `lookahead` discounts the error
    along axis k by 1/(1 + lookahead · λₖ · stripes to come), where λₖ is the axis's share of the
    variance. Later stripes can cancel an error along a strong axis cheaply, so early stripes
    spend their freedom on the weak axes, which nobody can mend later.
    """
    energies = problem.factor.energies[problem.rows].astype(float)
    priority = energies * np.exp(_NORM_JITTER * rng.standard_normal(len(problem)))
    assignment = assignment.copy()
    slots, edges = _lay_stripes(problem, assignment, priority, rng, deal=build)
    matrix = problem.factor.matrix
    sums = (
        matrix.new_zeros(problem.n_batches, matrix.shape[1]) if build else problem.sums(assignment)
    )
    occupancy = _Occupancy(problem, assignment) if problem.rare.any() else None
    energy_left = np.bincount(assignment, energies, problem.n_batches)  # for each batch
    if build and _can_be_compiled(problem):
        assignment[slots] = _compiled_build(
            problem, slots, edges, assignment[slots], energy_left, occupancy, lookahead, team
        )
        return assignment
    for stripe in np.split(slots, edges[1:-1]):
        team.check()
        batches = assignment[stripe]
        energy_left[batches] -= energies[stripe]
        points, rest = problem.points(stripe), take(sums, batches)
        if not build:
            rest -= points
        weighted = rest
        if lookahead and problem.linear is None:
            to_come = energy_left[batches].clip(0) / max(energies[stripe].mean(), 1e-30)
            discount = torch.outer(on(rest, lookahead * to_come), problem.factor.spectrum).add_(1)
            weighted = torch.div(rest, discount, out=discount)
        cost = weighted @ points.T
        if problem.linear is not None:
            cost += take(problem.linear, stripe).index_select(1, on(cost, batches)).T
        reduced = _reduce(cost)
        if occupancy is not None and problem.rare[stripe[0]]:
            chosen = occupancy.assign(reduced, stripe, batches)
        else:
            chosen = linear_sum_assignment(reduced)[1]
        assignment[stripe[chosen]] = batches
        sums.index_copy_(0, on(sums, batches), rest.add_(take(points, chosen)))
    return assignment


def _can_be_compiled(problem: Problem) -> bool:
    """Exact problems are small, and get the same batches whether the kernel is built or not."""
    matrix = problem.factor.matrix
    plain = matrix.dtype == torch.float32 and matrix.is_contiguous() and problem.linear is None
    return COMPILED and plain and not problem.factor.exact


def _compiled_build(
    problem: Problem,
    slots: Ints,
    edges: Ints,
    batches: Ints,
    energy_left: NDArray[Any],
    occupancy: _Occupancy | None,
    lookahead: float,
    team: Team,
) -> Ints:
    """The loop of `sweep`, in C. It returns `batches` with each slot's new batch."""
    factor, rows = problem.factor, problem.rows[slots]
    kinds, counts = np.full(len(slots), -1), np.empty((0, 0), np.int32)
    if occupancy is not None:
        kinds, counts = np.where(problem.rare[slots], occupancy.row[slots], -1), occupancy.counts
    matrix, spectrum, energies = (
        factor.matrix.numpy(),
        factor.spectrum.numpy(),
        factor.energies[rows],
    )
    sums = np.zeros((problem.n_batches, matrix.shape[1]), np.float32)
    for span in spans(len(edges) - 1, _STRIPES_AT_ONCE):
        team.check()
        given = matrix, spectrum, energies, rows, kinds, edges[span.start : span.stop + 1]
        _stripes.build(*given, batches, sums, energy_left, counts, lookahead, _LANES)
    return batches


def _reduce(cost: Tensor) -> Floats:
    """Shift rows and columns towards their duals: same optimum, shorter augmenting paths."""
    reduced: Floats = cost.cpu().numpy()
    reduced -= reduced.mean(0)
    reduced -= reduced.mean(1, keepdims=True)
    reduced += _DUAL_SPREADS * np.sqrt(np.einsum("ij,ij->j", reduced, reduced) / len(reduced))
    return reduced


def _lay_stripes(
    problem: Problem, assignment: Ints, priority: Floats, rng: np.random.Generator, *, deal: bool
) -> tuple[Ints, Ints]:
    """The samples, stripe after stripe with the largest norms first, and the stripes' edges.

    A stripe holds samples of one class and similar norm, from distinct batches.
    With `deal`, the samples of each class first move (in `assignment`) so that each stripe holds
    neighbours in the order of norms.
    """
    pool = np.where(problem.rare, -1, problem.classes) + 1
    cell = pool * problem.n_batches + assignment
    falling = np.argsort(-priority)
    order = falling[stable_order(cell[falling])]
    place, count = rank_within(cell[order])
    most = np.zeros(pool.max() + 1, np.int64)
    np.maximum.at(most, pool[order], count)
    # A batch with fewer members skips tiers evenly, so it still gets every kind of sample.
    phase = rng.random(problem.n_batches)[assignment[order]]
    tier = (place * most[pool[order]] + (phase * most[pool[order]]).astype(np.int64)) // count
    key = pool[order] * most.max() + tier
    shuffled = np.argsort(key + rng.random(len(key)) / 2)
    order, key = order[shuffled], key[shuffled]
    if deal:
        common = pool[order] > 0
        movers = falling[stable_order(pool[falling])][len(order) - common.sum() :]
        assignment[movers] = assignment[order[common]]
        order[common] = movers
    place, count = rank_within(key)
    piece = place * -(-count // problem.stripe_width) // count
    firsts = np.flatnonzero((place == 0) | (np.diff(piece, prepend=0) != 0))
    mean_priority = np.add.reduceat(priority[order], firsts) / np.diff(firsts, append=len(order))
    turn = np.argsort(-mean_priority, kind="stable")
    sizes = np.diff(firsts, append=len(order))[turn]
    edges = np.append(0, np.cumsum(sizes))
    return order[np.repeat(firsts[turn] - edges[:-1], sizes) + np.arange(len(order))], edges


class _Occupancy:
    """Keeps two samples of one rare class out of the same batch."""

    def __init__(self, problem: Problem, assignment: Ints) -> None:
        # Past the cap, classes share a row. That only forbids a few harmless moves.
        rows = min(int(problem.classes.max()) + 1, 1 + _OCCUPANCY_CELLS // problem.n_batches)
        self.row = problem.classes % rows
        self.counts = np.zeros((rows, problem.n_batches), np.int32)
        np.add.at(self.counts, (self.row[problem.rare], assignment[problem.rare]), 1)

    def assign(self, cost: Floats, stripe: Ints, batches: Ints) -> Ints:
        rows = self.row[stripe]
        self.counts[rows, batches] -= 1
        taken = self.counts[rows, batches[:, None]] > 0
        np.fill_diagonal(taken, False)
        chosen: Ints = linear_sum_assignment(np.where(taken, np.inf, cost))[1]
        self.counts[rows[chosen], batches] += 1
        return chosen
