"""The iteration of the ℓ1/2-ADMM. Equation numbers are those of Xie, Gu and Liu."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .objectives import Quadratic
from .problem import History

CHECK_EVERY = 20  # a stopping test makes the host wait for the device


@dataclass(frozen=True)
class Relaxed:
    """The last iterate of a solver core."""

    point: Tensor
    converged: bool
    history: History | None = None


def settled(boxed: Tensor, affine: Tensor) -> bool:
    """Whether two split iterates have met at a binary point, but for one row in twenty."""
    binary = boxed.round()
    gap = (boxed - binary).square().sum() + (affine - binary).square().sum()
    return float(gap) <= 0.05 * max(float(binary.sum()), 20) and bool(binary.any())


def staircase(span: tuple[float, float], stages: int, steps: int) -> list[float]:
    """A geometric rise in few stages, since each new penalty needs a new factorisation."""
    values: list[float] = np.geomspace(*span, stages)[np.arange(steps) * stages // steps].tolist()
    return values


def schedule(
    beta: tuple[float, float], tau: tuple[float, float], steps: int, stages: int = 5
) -> list[tuple[float, float]]:
    """(β, η/β) for each iteration. The growing β comes from Sun's projection ADMM."""
    taus = np.geomspace(*tau, steps).tolist()
    return list(zip(staircase(beta, stages, steps), taus, strict=True))


def half_admm(
    objective: Quadratic,
    project: Callable[[Tensor], Tensor],
    y: Tensor,
    schedule: list[tuple[float, float]],
    log: Log | None = None,
    stop_early: bool = False,
) -> tuple[Tensor, Tensor]:
    """ADMM on min f(Y) + η(‖X‖½ − ‖X‖₁), X = Y, with X in the box and Y in the affine set.

    ‖X‖₁ is constant on the feasible set. Subtracting it spares the multipliers from chasing the
    rising η; they cannot keep up, and X collapses to 0. `project` must commute with the Hessian
    of f, which holds for a centred A. The multiplier is kept scaled: U = Λ/β. It returns the
    last X and Y.
    """
    u = torch.zeros_like(y)
    last_beta, last_checked = schedule[0][0], y
    for step, (beta, tau) in enumerate(schedule, 1):
        if beta != last_beta:
            u, last_beta = u * (last_beta / beta), beta
        previous = y
        x = half_prox((y + u).add_(tau), tau)  # (4.4)
        y = project(objective.resolvent(x - u, beta))  # (4.5), with the whole quadratic
        u.add_(y).sub_(x)  # (4.8)
        if log is not None:  # A has left the X-step, so h of (4.14) loses its ½A
            h, p = beta * (y - previous), beta * (y - x)
            log.add(h, p, x, beta * u, objective.value(x), beta, beta * tau)
        if stop_early and step % CHECK_EVERY == 0:
            if _finished(x, last_checked, project):
                break
            last_checked = x
    return x, y


def _finished(x: Tensor, last_checked: Tensor, project: Callable[[Tensor], Tensor]) -> bool:
    """The stopping rule: X is binary, feasible, and the same as at the last check."""
    gaps = torch.stack([x - x.round(), project(x) - x, x - last_checked])
    return float(gaps.abs().max()) < 1e-6


class Log:
    """Collects the history on the device, and fetches it once at the end."""

    def __init__(self) -> None:
        self._rows: list[Tensor] = []
        self._penalties: list[tuple[float, ...]] = []  # β and η

    def add(
        self, h: Tensor, p: Tensor, x: Tensor, dual: Tensor, value: Tensor, *penalties: float
    ) -> None:
        nonbinary = ((x > 0) & (x < 1)).to(x.dtype).mean()
        row = [h.norm(), p.norm(), (x - x.round()).norm(), nonbinary, dual.norm()]
        self._rows.append(torch.stack([*row, value]))
        self._penalties.append(penalties)

    def history(self) -> History | None:
        if not self._rows:
            return None
        return History(*torch.stack(self._rows).T.cpu().numpy(), *np.array(self._penalties).T)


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
