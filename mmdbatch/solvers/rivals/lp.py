"""Lp regularisation (Jiang, Liu and Wen): Algorithm 2, and the restarts of Algorithm 4."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...support.arguments import check_int
from ...support.devices import on
from ..feasible import Assignments
from ..iteration import Relaxed, settled
from ..objectives import Quadratic, Smooth
from .relaxation import Relaxation

_POWER = 0.75
_EPSILON = 0.1


@dataclass(frozen=True, kw_only=True)
class Lp(Relaxation):
    """Projected gradient on f + σ‖X + ε‖ₚᵖ with p = ¾, after Jiang, Liu and Wen.

    Args:
        restarts: Further runs, each of which shuns the earlier results.
        refine, iterations, rank: As for `ADMM`.
    """

    restarts: int = 0
    _budget = (200, 400)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("restarts", self.restarts, 0)

    def relax(
        self, objective: Quadratic, feasible: Assignments, rng: np.random.Generator, steps: int
    ) -> Relaxed:
        # Rounding every iterate, and 2-opt on it, would take over; refinement has the swaps.
        sigmas = np.geomspace(0.3, 100.0, 10).tolist()
        schedule = Continuation(sigmas, -(-steps // len(sigmas)), round_every=steps)
        return lp_restarts(objective, feasible, feasible.vertex, schedule, self.restarts, 0.05, rng)


class Polytope(Protocol):
    def random_point(self, rng: np.random.Generator, scale: float) -> Tensor: ...

    def project_polytope(self, x: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Continuation:
    """The values of σ in turn, the most steps for each, and how often an iterate is rounded."""

    sigmas: list[float]
    steps: int
    round_every: int = 1


def paper_sigmas(least_curvature: float) -> list[float]:
    """(4.10): from a σ < 0 that makes the problem convex, halving, through 0, then doubling."""
    first = min(least_curvature / (_POWER * (1 - _POWER)) * _EPSILON ** (2 - _POWER), -1.0)
    halvings = math.ceil(math.log2(-first))
    rising = [-first * 2.0 ** (k - halvings) for k in range(20)]
    return [*(first / 2**k for k in range(halvings + 1)), 0.0, *rising]


def lp_restarts(
    objective: Smooth,
    polytope: Polytope,
    to_vertex: Callable[[Tensor], Tensor],
    schedule: Continuation,
    restarts: int,
    repulsion: float,
    rng: np.random.Generator,
) -> Relaxed:
    """Algorithm 4: solve again with −μ‖X − mean of the results so far‖² added, halving μ."""
    results = [_lp(objective, objective, polytope, to_vertex, schedule, rng)]
    for restart in range(restarts):
        centre = torch.stack([result.point for result in results]).mean(0)
        repelled = _Repelled(objective, centre, repulsion / 2**restart)
        results.append(_lp(repelled, objective, polytope, to_vertex, schedule, rng))
    return min(results, key=lambda result: float(objective.value(result.point)))


def _lp(
    objective: Smooth,
    judge: Smooth,
    polytope: Polytope,
    to_vertex: Callable[[Tensor], Tensor],
    schedule: Continuation,
    rng: np.random.Generator,
) -> Relaxed:
    """Algorithm 2. It follows `objective`, and returns the rounded iterate best for `judge`."""
    x = polytope.project_polytope(polytope.random_point(rng, 0.01))
    best, least, epsilon = x, np.inf, _EPSILON
    for stage, sigma in enumerate(schedule.sigmas, 1):
        before = least
        regularised = _Regularised(objective, sigma, epsilon)
        tolerance = max(1e-3 / stage**3, 1e-5)
        iterates = list(_descend(regularised, polytope, x, tolerance, schedule))
        x = iterates[-1]
        for vertex in map(to_vertex, iterates):
            value = float(judge.value(vertex))
            if value < least:
                best, least = vertex, value
        if least >= before:
            epsilon = max(0.9 * epsilon, 1e-3)  # (4.9)
        if float(x.pow(_POWER).sum() / x.sum()) - 1 <= 1e-3:
            break
        # (4.2): a nudge, in case X is stationary for the next σ as well
        noise = on(x, rng.standard_normal(tuple(x.shape), dtype=np.float32))
        x = polytope.project_polytope(x + 1e-3 * noise)
    return Relaxed(best, settled(x, x))


def _descend(
    objective: Smooth, polytope: Polytope, x: Tensor, tolerance: float, schedule: Continuation
) -> Iterator[Tensor]:
    """(4.7) and (4.8), with Barzilai–Borwein steps. Yields the iterates to round, and the last."""
    gradient, reference, weight = objective.gradient(x), float(objective.value(x)), 1.0
    step_size, rows = 1e-3, float(x.sum())
    for step in range(1, schedule.steps + 1):
        direction = polytope.project_polytope(x - step_size * gradient) - x
        slope = float((gradient * direction).sum())
        for halvings in range(20):
            move = direction / 2**halvings
            value = float(objective.value(x + move))
            if value <= reference + 1e-4 * slope / 2**halvings:
                break
        x = x + move
        change = objective.gradient(x) - gradient
        gradient = gradient + change
        reference = (0.85 * weight * reference + value) / (0.85 * weight + 1)
        weight = 0.85 * weight + 1
        moved, curvature = float(move.square().sum()), abs(float((move * change).sum()))
        if step > 2 and moved <= tolerance**2 * rows:
            break
        long, short = (
            moved / (curvature + 1e-30),
            curvature / (float(change.square().sum()) + 1e-30),
        )
        # A step that leaves the polytope far behind gains nothing, and is slow to project.
        limit = 8 / (float((gradient - gradient.mean(-1, keepdim=True)).std()) + 1e-30)
        step_size = min(max(long if step % 2 else short, 1e-10), limit)
        if step % schedule.round_every == 0:
            yield x
    yield x


@dataclass(frozen=True)
class _Regularised:
    inner: Smooth
    sigma: float
    epsilon: float

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(x) + self.sigma * (x + self.epsilon).pow(_POWER).sum()

    def gradient(self, x: Tensor) -> Tensor:
        return self.inner.gradient(x) + self.sigma * _POWER * (x + self.epsilon).pow(_POWER - 1)


@dataclass(frozen=True)
class _Repelled:
    inner: Smooth
    centre: Tensor
    mu: float

    def value(self, x: Tensor) -> Tensor:
        return self.inner.value(x) - self.mu * (x - self.centre).square().sum()

    def gradient(self, x: Tensor) -> Tensor:
        return self.inner.gradient(x) - 2 * self.mu * (x - self.centre)
