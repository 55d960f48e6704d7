"""The samples worth training on, in batches that each look like the whole."""

from .api import Partition, Solution, partition, solve
from .diagnostics import GradientVariance, gradient_variance, mmd_ratio
from .kernel.functions import Kernel
from .racing import Race, RaceRun, race
from .sampler import MMDBatchSampler
from .solvers.problem import ConvergenceWarning
from .stream import MMDBuffer, MMDStream

__version__ = "0.5.0"
__all__ = [
    "ConvergenceWarning",
    "GradientVariance",
    "Kernel",
    "MMDBatchSampler",
    "MMDBuffer",
    "MMDStream",
    "Partition",
    "Race",
    "RaceRun",
    "Solution",
    "gradient_variance",
    "mmd_ratio",
    "partition",
    "race",
    "solve",
]
