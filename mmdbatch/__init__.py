"""Batches that each look like the whole dataset."""

from .api import Partition, Solution, partition, solve
from .diagnostic import GradientVariance, gradient_variance
from .kernels import Kernel
from .problem import ConvergenceWarning
from .quality import mmd_ratio
from .sampler import MMDBatchSampler

__version__ = "0.1.0"
__all__ = [
    "ConvergenceWarning",
    "GradientVariance",
    "Kernel",
    "MMDBatchSampler",
    "Partition",
    "Solution",
    "gradient_variance",
    "mmd_ratio",
    "partition",
    "solve",
]
