"""Kernels, and their bandwidth."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..support.arguments import check_int, check_name, check_positive
from ..support.devices import take
from ..support.modes import Mode
from ..support.randomness import seeded

FAR = 1e8  # in bandwidths
_NAMES = ("gaussian", "laplacian", "exponential", "linear")
Function = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Kernel:
    """A kernel with other settings than the defaults.

    Args:
        name: "gaussian" for exp(−‖x − y‖² / 2σ²), "laplacian" for exp(−‖x − y‖₁ / σ),
            "exponential" for exp(−‖x − y‖₂ / σ), or "linear" for ⟨x, y⟩. Or your own function from
            an a×d and a b×d tensor to their a×b kernel matrix, which must be positive
            semi-definite. It gets the features centred and divided by σ.
        bandwidth: σ, in the units of the features. By default it is the median non-zero distance
            in a subsample, or the mean for "exponential". A quick solve, as on a large table or
            with several rounds, halves it.
        scale: A factor on σ.
        rank: The number of columns of the Nyström factor. By default it follows the data.
    """

    name: str | Function = "gaussian"
    bandwidth: float | None = None
    scale: float = 1.0
    rank: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.name):
            object.__setattr__(self, "name", check_name("kernel", self.name, _NAMES))
        check_positive("scale", self.scale)
        if self.bandwidth is not None:
            check_positive("bandwidth", self.bandwidth)
        if self.rank is not None:
            check_int("The kernel's rank", self.rank, 1)


def as_kernel(kernel: str | Kernel) -> Kernel:
    return kernel if isinstance(kernel, Kernel) else Kernel(kernel)


def to_unit_bandwidth(points: Tensor, unit: float, kernel: Kernel, mode: Mode) -> Tensor:
    """Centre and rescale the features, in place, so that σ = 1. `unit` is their present scale."""
    centre, bandwidth = centre_and_bandwidth(points, unit, kernel, mode)
    return points.sub_(centre).div_(bandwidth).clamp_(-FAR, FAR)


def centre_and_bandwidth(
    points: Tensor, unit: float, kernel: Kernel, mode: Mode
) -> tuple[Tensor, float]:
    sample = take(points, seeded(0).permutation(len(points))[: mode.bandwidth_samples])
    if kernel.bandwidth is None:
        sigma = mode.bandwidth * _usual_distance(points, sample, kernel)
    else:
        sigma = kernel.bandwidth / unit
    centre, sigma = sample.median(0).values, sigma * kernel.scale
    if callable(kernel.name):
        _check_function(kernel.name, (points[:: 1 + len(points) // 64] - centre) / sigma)
    return centre, sigma


def _check_function(function: Function, few: Tensor) -> None:
    """A factor of a function that is no kernel would silently balance something else."""
    matrix, wanted = function(few, few[1:]), (len(few), len(few) - 1)
    if not isinstance(matrix, Tensor) or matrix.shape != wanted:
        found = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
        raise ValueError(
            f"For blocks of {wanted[0]} and {wanted[1]} points, the kernel function returned "
            f"{found}. Return a tensor with a row for each point of the first block, and a column "
            "for each of the second"
        )
    matrix = function(few, few).detach().cpu().double()
    rounding = 1e-3 * float(matrix.abs().max())
    symmetric = matrix.isfinite().all() and (matrix - matrix.T).abs().max() <= rounding
    if not symmetric or torch.linalg.eigvalsh(matrix)[0] < -rounding * len(few) ** 0.5:
        raise ValueError(
            f"On {len(few)} samples, the kernel function's matrix is not finite, symmetric and "
            "positive semi-definite. Return a similarity, such as exp(−distance), not a distance"
        )


def _usual_distance(points: Tensor, sample: Tensor, kernel: Kernel) -> float:
    norm = 1 if kernel.name == "laplacian" else 2
    distances = torch.pdist(sample, norm)
    if not distances.any():  # the subsample met nothing but copies of one row
        distances = torch.linalg.vector_norm(points - sample[0], norm, dim=1)
    found = distances.cpu().numpy()
    if not len(apart := found[found > 0]):
        return 1.0
    if kernel.name == "exponential":  # the mean is what Xie, Gu and Liu take for their kernel
        return float(apart.mean())
    middle = (len(apart) - 1) // 2
    return float(np.partition(apart, middle)[middle])


def gram(name: str | Function, left: Tensor, right: Tensor) -> Tensor:
    """The kernel matrix at σ = 1, which the caller may change in place."""
    if callable(name):
        return name(left, right).to(left, copy=True)
    if name == "linear":
        return left @ right.T
    if name == "laplacian":
        exponent = torch.cdist(left, right, p=1).neg_()
    else:
        exponent = torch.addmm(-0.5 * right.square().sum(1), left, right.T)
        exponent.sub_(0.5 * left.square().sum(1, keepdim=True))
    if name == "exponential":  # from −‖x − y‖²/2
        exponent.mul_(-2).clamp_min_(0).sqrt_().neg_()
    # The floor keeps products of entries clear of denormals, which are very slow on a CPU.
    return exponent.clamp_(math.log(1e-15), 0).exp_()
