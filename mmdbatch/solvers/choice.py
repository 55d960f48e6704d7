"""Choose the subset of least MMD to a weighted set, by the ℓ1/2-ADMM."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ..support.arrays import Bools, Ints
from ..support.devices import on, take
from ..support.ranks import Team
from .iteration import half_admm, schedule
from .objectives import Quadratic
from .parts import slices
from .problem import Choice

_RANK = 160
_URGENCY_WEIGHT = 0.03  # λ, for a factor of unit mean energy
_PENALTIES = schedule(beta=(0.35, 3.0), tau=(0.3, 0.4), steps=30)


def least_mmd_subset(choice: Choice, rng: np.random.Generator, team: Team) -> Bools:
    """The free rows are dealt into slices, and each cancels its share of the start's error."""
    matrix, chosen = choice.factor.matrix[:, :_RANK], choice.start.copy()
    heaps = slices(rng.permutation(choice.free))
    if not heaps:
        return chosen
    error = on(matrix, (choice.start - choice.rates) / len(heaps)) @ matrix

    def work(job: int, _: Team) -> Ints:
        heap = heaps[job]
        start, urgency = on(matrix, np.stack([choice.start[heap], choice.urgency[heap]]))
        scores = _relax(take(matrix, heap), error, start, urgency).cpu().numpy()
        return np.argsort(-scores, kind="stable")[: choice.start[heap].sum()]

    counts = [int(choice.start[heap].sum()) for heap in heaps]
    chosen[choice.free] = False
    for heap, best in zip(heaps, team.share(work, counts, threads=matrix.is_cpu), strict=True):
        chosen[heap[best]] = True
    return chosen


def _relax(points: Tensor, error: Tensor, start: Tensor, urgency: Tensor) -> Tensor:
    """Minimise ½‖Φᵀ(x − start) + error‖² − λ⟨urgency, x⟩ with Σx fixed, from `start`."""
    points -= points.mean(0)  # as Σx is fixed, this changes nothing, and the Y-step can commute
    scale = points.square().sum(1).mean().sqrt().clamp_min(1e-15)
    points, share = points.div_(scale), start.mean()
    linear = points @ (error / scale - start @ points) - _URGENCY_WEIGHT * (
        urgency - urgency.mean()
    )
    objective = Quadratic(points[None], linear[None, :, None])
    relaxed = half_admm(
        objective, lambda x: x + (share - x.mean()), start[None, :, None], _PENALTIES
    )
    return relaxed.point.ravel()
