"""The smooth objectives that the solver cores minimise."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from .feasible import Assignments


class Smooth(Protocol):
    def value(self, x: Tensor) -> Tensor: ...

    def gradient(self, x: Tensor) -> Tensor: ...


class Resolvable(Protocol):
    def resolvent(self, v: Tensor, weight: float) -> Tensor:
        """argmin f(x) + weight/2 · ‖x − v‖²."""


class Quadratic:
    """f(X) = ½‖ΦᵀX‖² + ⟨G, X⟩, summed over a stack of independent problems.

    Shapes: `factor` is (nodes, n, rank); `linear` and X are (nodes, n, columns).
    """

    def __init__(self, factor: Tensor, linear: Tensor | None = None) -> None:
        self.factor = factor
        self.linear = linear
        self._thin = 2 * factor.shape[-1] < factor.shape[-2]
        self._inverse: tuple[float, Tensor] | None = None

    @cached_property
    def _gram(self) -> Tensor:
        """ΦᵀΦ for a thin factor, ΦΦᵀ otherwise."""
        return self.factor.mT @ self.factor if self._thin else self.factor @ self.factor.mT

    def apply(self, x: Tensor) -> Tensor:
        """AX."""
        return self.factor @ (x.mT @ self.factor).mT if self._thin else _times(self._gram, x)

    def value(self, x: Tensor) -> Tensor:
        value = 0.5 * (x.mT @ self.factor).square().sum()
        return value if self.linear is None else value + (self.linear * x).sum()

    def gradient(self, x: Tensor) -> Tensor:
        return self.apply(x) if self.linear is None else self.apply(x).add_(self.linear)

    def resolvent(self, v: Tensor, weight: float) -> Tensor:
        """(A + wI)⁻¹(wV − G), by the Woodbury identity when Φ is thin."""
        if self._inverse is None or self._inverse[0] != weight:
            shifted = self._gram / weight
            shifted.diagonal(dim1=-2, dim2=-1).add_(1 + 1e-6 * shifted.amax((-2, -1))[..., None])
            self._inverse = weight, _inverse_from(torch.linalg.cholesky_ex(shifted).L)
        inverse = self._inverse[1]
        if self.linear is not None:
            v = torch.add(v, self.linear, alpha=-1 / weight)
        if not self._thin:
            return _times(inverse, v)
        # Transposed, as in `_times`.
        return torch.add(v, (v.mT @ self.factor @ inverse @ self.factor.mT).mT, alpha=-1 / weight)


@dataclass(frozen=True)
class OnAffineSet:
    """f restricted to an affine set whose projection commutes with the Hessian of f."""

    inner: Resolvable
    project: Callable[[Tensor], Tensor]

    def resolvent(self, v: Tensor, weight: float) -> Tensor:
        return self.project(self.inner.resolvent(v, weight))


def at_unit_scale(
    points: Tensor, costs: Tensor | None, feasible: Assignments, shares: Tensor | float = 0
) -> Quadratic:
    """½‖Φᵀ(X − shares)‖² + ⟨G, X⟩, at a scale at which one set of step sizes suits every problem.

    Centring each group of `points`, in place, makes the Y-step commute with the projection. The
    groups' means return as a linear term.
    """
    offsets, least = (
        points.mT @ (feasible.centre() - shares),
        1e-12 * points.square().sum(-1).mean(),
    )
    points -= feasible.spread(feasible.group_means(points))
    linear = points @ offsets if costs is None else points @ offsets + costs
    linear = feasible.project_affine(linear) - feasible.centre()
    scale = points.square().mean(1).sum(-1)
    if costs is not None:
        scale = torch.maximum(scale, linear.square().mean((1, 2)).sqrt())
    scale = torch.where(scale > least, scale, 1.0)[:, None, None]
    return Quadratic(points.div_(scale.sqrt()), linear.div_(scale))


def _inverse_from(lower: Tensor) -> Tensor:
    if lower.is_cpu:  # twice as quick, but it would wait for a device, to check for errors
        return torch.cholesky_inverse(lower).contiguous()
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    root: Tensor = torch.linalg.solve_triangular(lower, identity, upper=False)
    return root.mT @ root


def _times(symmetric: Tensor, narrow: Tensor) -> Tensor:
    # The transposed product is several times faster in the CPU's BLAS.
    return (narrow.mT @ symmetric).mT.contiguous()
