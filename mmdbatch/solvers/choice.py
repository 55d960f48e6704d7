"""Choose the subset of least MMD to a weighted set, by the ℓ1/2-ADMM."""

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Bools
from ..support.devices import fetched, on, take
from ..support.threads import side_by_side
from .iteration import half_admm, schedule
from .objectives import Quadratic
from .problem import Choice

_EXCHANGES, _CANDIDATES = 32, 96  # exchanges in all slices together; rows that each considers
_URGENCY_WEIGHT = 0.03  # λ, for a factor of unit mean energy
_SLICE_ROWS = 2**13  # what a core's cache holds, and a relaxation converges on in float32
_TAU = (0.3, 0.4)  # η/β: higher than for batches, since the start is already binary


def least_mmd_subset(choice: Choice, rng: np.random.Generator) -> Bools:
    """The free rows are dealt into slices, and each cancels its share of the start's error."""
    chosen = choice.start.copy()
    if not len(choice.free):
        return chosen
    (matrix, error), order = choice.terms(), rng.permutation(len(choice.free))
    count = -(-len(order) // _SLICE_ROWS)
    heaps = [order[first::count] for first in range(count)]
    counts = [int(choice.start[choice.free[heap]].sum()) for heap in heaps]
    mode = choice.mode
    penalties = schedule(mode.choice_beta, _TAU, mode.choice_steps, mode.choice_stages)

    def work(job: int) -> Tensor:
        rows = choice.free[heaps[job]]
        start, urgency = on(matrix, np.stack([choice.start[rows], choice.urgency[rows]]))
        objective = _objective(take(matrix, heaps[job]), error / len(heaps), start, urgency)
        share = counts[job] / len(rows)
        x, y = half_admm(
            objective, lambda v: v + (share - v.mean()), start[None, :, None], penalties
        )
        best = (x + y).ravel().topk(counts[job], sorted=False).indices
        if not mode.choice_exchanges:
            return best
        rounded = torch.zeros_like(start).index_fill_(0, best, 1)
        ones = _exchanged(objective, rounded, max(_EXCHANGES // len(heaps), 4))
        return ones.topk(counts[job], sorted=False).indices

    chosen[choice.free] = False
    found = side_by_side(work, range(count)) if matrix.is_cpu else [*map(work, range(count))]
    for heap, best in zip(heaps, fetched(found), strict=True):
        chosen[choice.free[heap[best.numpy()]]] = True
    return chosen


def _objective(points: Tensor, error: Tensor, start: Tensor, urgency: Tensor) -> Quadratic:
    """½‖Φᵀ(x − start) + error‖² − λ⟨urgency, x⟩, at unit mean energy."""
    points -= points.mean(0)  # as Σx is fixed, this changes nothing, and the Y-step can commute
    scale = points.square().sum(1).mean().sqrt().clamp_min(1e-15)
    points /= scale
    linear = points @ (error / scale - start @ points) - _URGENCY_WEIGHT * (
        urgency - urgency.mean()
    )
    return Quadratic(points[None], linear[None, :, None])


def _exchanged(objective: Quadratic, x: Tensor, rounds: int) -> Tensor:
    """Refine by the best exchanges of a one for a zero, without waiting for the device.

    A few rows of high energy carry much of the error, and the relaxation rounds those poorly.
    """
    assert objective.linear is not None
    points, linear, few = objective.factor[0], objective.linear.ravel(), min(_CANDIDATES, len(x))
    halves, total = points.square().sum(1) / 2, x @ points
    places = torch.arange(len(x), device=x.device)
    for _ in range(rounds):
        change = torch.addcmul(halves, 1 - 2 * x, torch.addmv(linear, points, total))
        leaving = change.masked_fill(x == 0, torch.inf).topk(few, largest=False)
        joining = change.masked_fill(x == 1, torch.inf).topk(few, largest=False)
        pairs = (
            leaving.values[:, None]
            + joining.values
            - points[leaving.indices] @ points[joining.indices].T
        )
        best = pairs.argmin()[None]
        out, into, gains = (
            leaving.indices[best // few],
            joining.indices[best % few],
            pairs.min() < 0,
        )
        x = x + ((places == into).to(x) - (places == out).to(x)) * gains
        total = total + (points[into] - points[out])[0] * gains
    return x
