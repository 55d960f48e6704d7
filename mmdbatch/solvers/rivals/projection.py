"""Sun's ADMM with a projection onto the discrete set (Algorithm 2 of the nonconvex SDP paper)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...support.arguments import check_range
from ..feasible import Assignments
from ..iteration import Relaxed, settled, staircase
from ..objectives import OnAffineSet, Quadratic, Resolvable
from .relaxation import Relaxation

_STAGES = 12


@dataclass(frozen=True, kw_only=True)
class Projection(Relaxation):
    """An ADMM in which Y is projected onto one-hot rows, and X keeps the column sums.

    Args:
        rho: The first and last penalty ρ, which rises geometrically.
        refine, iterations, rank: As for `ADMM`.
    """

    rho: tuple[float, float] = (0.1, 3.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("rho", self.rho)

    def relax(
        self, objective: Quadratic, feasible: Assignments, rng: np.random.Generator, steps: int
    ) -> Relaxed:
        penalties = staircase(self.rho, _STAGES, steps)
        constrained = OnAffineSet(objective, feasible.project_affine)
        start = feasible.random_point(rng, 4.0)
        y, x = projection_admm(constrained, feasible.project_rows, start, penalties)
        return Relaxed(x + y, settled(y, x))


def projection_admm(
    objective: Resolvable,
    project: Callable[[Tensor], Tensor],
    x: Tensor,
    penalties: Sequence[float],
    tolerance: float = 1e-3,
) -> tuple[Tensor, Tensor]:
    """Minimise f over the set that `project` maps onto. Returns the discrete Y, and X."""
    dual, y = torch.zeros_like(x), x
    for step, rho in enumerate(penalties, 1):
        y = project(x + dual / rho)  # (24)
        x = objective.resolvent(y - dual / rho, rho)  # (25)
        dual.add_(x - y, alpha=rho)  # (26)
        if step % 20 == 0 and float((x - y).norm()) <= tolerance:
            break
    return y, x
