"""Closed-form proximal maps on [0, 1]."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def half_prox(r: Tensor, tau: float) -> Tensor:
    """argmin ½(x − r)² + τ√x over 0 ≤ x ≤ 1, entry by entry: (4.4) with τ = η/β.

    With t = x^(−1/2), stationary points solve (η/2)t³ − βr·t² + β = 0 (the paper drops one β).
    The root that is a minimum has the trigonometric form of Xu, Chang, Xu and Zhang. It beats
    x = 0 when r > 1.5τ^(2/3), where it equals τ^(2/3); so for τ ≥ 1 only 0 and 1 compete.
    """
    if tau <= 0:
        return r.clamp(0, 1)
    if tau >= 1:
        return (r > 0.5 + tau).to(r.dtype)
    threshold = 1.5 * tau ** (2 / 3)
    safe = r.clamp_min(threshold)
    angle = safe.rsqrt().pow_(3).mul_(0.75 * math.sqrt(3) * tau).acos_()
    root = angle.mul_(-2 / 3).add_(2 * math.pi / 3).cos_().add_(1).mul_(safe).mul_(2 / 3)
    return root.clamp_max_(1).mul_(safe.sub_(threshold).sign_())


PEAK_SLOPE = 2.5  # the a = b that Zhou, Li, Zhang and Luo choose, with ω = ½ and p = q = 2
PEAK_CURVATURE = {"g": 1.0, "h": -1.0}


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
