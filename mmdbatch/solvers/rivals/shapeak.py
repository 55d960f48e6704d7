"""ShaPeak: sharp-peak penalties and inexact ADMM (Zhou, Li, Zhang and Luo, Algorithm 1)."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...support.arguments import check_name, check_positive
from ..feasible import Assignments
from ..iteration import Relaxed, settled
from ..objectives import OnAffineSet, Quadratic, Resolvable
from .relaxation import Relaxation

PEAK_SLOPE = 2.5  # the a = b that Zhou, Li, Zhang and Luo choose, with ω = ½ and p = q = 2
PEAK_CURVATURE = {"g": 1.0, "h": -1.0}


@dataclass(frozen=True, kw_only=True)
class ShaPeak(Relaxation):
    """The ADMM of Zhou, Li, Zhang and Luo: W takes a sharp-peak penalty, and X keeps the sums.

    Args:
        penalty: "g" or "h", the paper's two penalties on the box.
        sigma: The ADMM's weight on the gap between W and X.
        mu: The first weight of the penalty, which then rises.
        refine, iterations, rank: As for `ADMM`.
    """

    penalty: str = "g"
    sigma: float = 1.0
    mu: float = 0.1
    _budget = (150, 300)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "penalty", check_name("penalty", self.penalty, PEAK_CURVATURE))
        check_positive("sigma", self.sigma)
        check_positive("mu", self.mu)

    def relax(
        self, objective: Quadratic, feasible: Assignments, rng: np.random.Generator, steps: int
    ) -> Relaxed:
        constrained = OnAffineSet(objective, feasible.project_affine)
        start = feasible.project_rows(feasible.random_point(rng, 1.0))
        w, x = sharp_peak_admm(
            constrained, start, torch.zeros_like(start), self.penalty, self.sigma, self.mu, steps, 2
        )
        return Relaxed(w + x, settled(w, x))


def sharp_peak_admm(
    objective: Resolvable,
    x: Tensor,
    dual: Tensor,
    penalty: str,
    sigma: float,
    mu: float,
    steps: int,
    period: int,
    growth: float = 2.5,
    tolerance: float = 1e-4,
) -> tuple[Tensor, Tensor]:
    """Minimise f over binary points. Returns W, in the box, and X.

    Step (4.7), x = w − (σI + Q)⁻¹(∇f(w) + y), is `objective.resolvent` when Q is the Hessian of a
    quadratic f, which is the paper's choice. μ may rise every `period` steps.
    """
    w = x
    for step in range(1, steps + 1):
        w = sharp_peak_prox(x + dual / sigma, mu / sigma, penalty)  # (4.6)
        x = objective.resolvent(w - dual / sigma, sigma)  # (4.7)
        dual = dual + sigma * (x - w)  # (4.5)
        if step % period == 0:
            peak, gap = float(sharp_peak(w, penalty).sum()), float((x - w).square().sum())
            if peak == 0 and gap < tolerance**2:  # (4.9)
                break
            if peak > 0:  # (4.8), with its largest ρ
                mu += min((growth - 1) * mu, sigma * gap / 6 / (peak + 1e-10))
    return w, x


def sharp_peak(x: Tensor, kind: str) -> Tensor:
    """ShaPeak's penalties g and h: a·d ± d²/2, with d the distance to the nearer of 0 and 1."""
    distance = torch.minimum(x, 1 - x)
    return distance * (PEAK_SLOPE + 0.5 * PEAK_CURVATURE[kind] * distance)


def sharp_peak_prox(z: Tensor, tau: float, kind: str) -> Tensor:
    """argmin ½(x − z)² + τ·sharp_peak(x) over 0 ≤ x ≤ 1: Table 2 of the ShaPeak paper."""
    upper = z > 0.5
    if tau * PEAK_SLOPE >= 0.5:
        return upper.to(z.dtype)
    distance = torch.minimum(z, 1 - z).sub_(tau * PEAK_SLOPE).clamp_min_(0)
    distance /= 1 + PEAK_CURVATURE[kind] * tau
    return torch.where(upper, 1 - distance, distance)
