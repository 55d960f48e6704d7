"""Kernels, and their bandwidth."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..support.arguments import check_int, check_name, check_positive
from ..support.devices import take
from ..support.randomness import seeded

_SUBSAMPLE = 2048
_FAR = 1e8  # in bandwidths


@dataclass(frozen=True)
class Kernel:
    """A kernel with other settings than the defaults.

    Args:
        name: "gaussian" for exp(−‖x − y‖² / 2σ²), "laplacian" for exp(−‖x − y‖₁ / σ), or "linear"
            for ⟨x, y⟩.
        bandwidth: σ, in the units of the features. By default it is the median non-zero distance
            in a subsample, and half of that for a sampler with several rounds.
        scale: A factor on σ.
        rank: The number of columns of the Nyström factor. By default it follows the data.
    """

    name: str = "gaussian"
    bandwidth: float | None = None
    scale: float = 1.0
    rank: int | None = None

    def __post_init__(self) -> None:
        name = check_name("kernel", self.name, ("gaussian", "laplacian", "linear"))
        object.__setattr__(self, "name", name)
        check_positive("scale", self.scale)
        if self.bandwidth is not None:
            check_positive("bandwidth", self.bandwidth)
        if self.rank is not None:
            check_int("The kernel's rank", self.rank, 1)


def as_kernel(kernel: str | Kernel | None) -> Kernel:
    return (
        kernel if isinstance(kernel, Kernel) else Kernel("gaussian" if kernel is None else kernel)
    )


def to_unit_bandwidth(points: Tensor, unit: float, kernel: Kernel) -> Tensor:
    """Centre and rescale the features, in place, so that σ = 1. `unit` is their present scale."""
    sample = take(points, seeded(0).permutation(len(points))[:_SUBSAMPLE])
    if kernel.bandwidth is None:
        sigma = _median_distance(points, sample, 1 if kernel.name == "laplacian" else 2)
    else:
        sigma = kernel.bandwidth / unit
    points.sub_(sample.median(0).values).div_(sigma * kernel.scale)
    return points.clamp_(-_FAR, _FAR)


def _median_distance(points: Tensor, sample: Tensor, norm: int) -> float:
    distances = torch.pdist(sample, norm)
    if not distances.any():  # the subsample met nothing but copies of one row
        distances = torch.linalg.vector_norm(points - sample[0], norm, dim=1)
    return float(distances[distances > 0].median()) if distances.any() else 1.0


def gram(name: str, left: Tensor, right: Tensor) -> Tensor:
    """The kernel matrix at σ = 1."""
    if name == "linear":
        return left @ right.T
    if name == "laplacian":
        exponent = torch.cdist(left, right, p=1).neg_()
    else:
        exponent = torch.addmm(-0.5 * right.square().sum(1), left, right.T)
        exponent.sub_(0.5 * left.square().sum(1, keepdim=True))
    # The floor keeps products of entries clear of denormals, which are very slow on a CPU.
    return exponent.clamp_(math.log(1e-15), 0).exp_()
