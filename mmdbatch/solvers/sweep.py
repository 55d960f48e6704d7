"""Sweeps: take one sample from each batch (a stripe), and put them back in the best way.

Building batches stripe by stripe in falling norm is assignment-based anticlustering (Baumann,
Goldschmidt, Hochbaum and Yang), here in kernel space and with look-ahead.
"""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..support.arrays import Floats, Ints, rank_within
from ..support.devices import on, take
from ..support.ranks import Team
from .problem import Problem

WIDTH = 256  # a linear assignment costs about width² per sample
LOOKAHEAD = 15.0
_NORM_JITTER = 0.02  # enough to give every epoch other stripes
_DUAL_SPREADS = 1.5  # about how far under its mean a column's chosen cost lies
_OCCUPANCY_CELLS = 2**26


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
    stripes = _stripes(problem, assignment, priority, rng, deal=build)
    matrix = problem.factor.matrix
    sums = matrix.new_zeros(problem.n_batches, matrix.shape[1]) if build else None
    sums = problem.sums(assignment) if sums is None else sums
    occupancy = _Occupancy(problem, assignment) if problem.rare.any() else None
    energy_left = np.bincount(assignment, energies, problem.n_batches)  # for each batch
    for stripe in stripes:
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


def _reduce(cost: Tensor) -> Floats:
    """Shift rows and columns towards their duals: same optimum, shorter augmenting paths."""
    reduced: Floats = cost.cpu().numpy()
    reduced -= reduced.mean(0)
    reduced -= reduced.mean(1, keepdims=True)
    reduced += _DUAL_SPREADS * np.sqrt(np.einsum("ij,ij->j", reduced, reduced) / len(reduced))
    return reduced


def _stripes(
    problem: Problem, assignment: Ints, priority: Floats, rng: np.random.Generator, *, deal: bool
) -> list[Ints]:
    """Sets of samples of one class and similar norm from distinct batches, largest norms first.

    With `deal`, the samples of each class first move (in `assignment`) so that each stripe holds
    neighbours in the order of norms.
    """
    pool = np.where(problem.rare, -1, problem.classes) + 1
    cell = pool * problem.n_batches + assignment
    order = np.lexsort((-priority, cell))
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
        movers = np.lexsort((-priority, pool))[len(order) - common.sum() :]
        assignment[movers] = assignment[order[common]]
        order[common] = movers
    place, count = rank_within(key)
    piece = place * -(-count // WIDTH) // count
    firsts = np.flatnonzero((place == 0) | (np.diff(piece, prepend=0) != 0))
    mean_priority = np.add.reduceat(priority[order], firsts) / np.diff(firsts, append=len(order))
    stripes = np.split(order, firsts[1:])
    return [stripes[index] for index in np.argsort(-mean_priority, kind="stable")]


class _Occupancy:
    """Keeps two samples of one rare class out of the same batch."""

    def __init__(self, problem: Problem, assignment: Ints) -> None:
        # Past the cap, classes share a row. That only forbids a few harmless moves.
        rows = min(int(problem.classes.max()) + 1, 1 + _OCCUPANCY_CELLS // problem.n_batches)
        self._row = problem.classes % rows
        self._counts = np.zeros((rows, problem.n_batches), np.int32)
        np.add.at(self._counts, (self._row[problem.rare], assignment[problem.rare]), 1)

    def assign(self, cost: Floats, stripe: Ints, batches: Ints) -> Ints:
        rows = self._row[stripe]
        self._counts[rows, batches] -= 1
        taken = self._counts[rows, batches[:, None]] > 0
        np.fill_diagonal(taken, False)
        chosen: Ints = linear_sum_assignment(np.where(taken, np.inf, cost))[1]
        self._counts[rows[chosen], batches] += 1
        return chosen
