"""Guess each sample's residual before any training, from a logistic regression on the kernel."""

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Ints
from ..support.devices import on, take
from ..support.randomness import seeded

# On the summed loss, with features of unit total variance. A probe that fits more closely
# overlooks samples that the user's model will find hard.
RIDGE = 0.3
_ITERATIONS = 40
_FITTED_SAMPLES = 2**16


def probe_residuals(factor: Tensor, classes: Ints) -> Tensor:
    """softmax − one-hot. Samples that a simple classifier finds hard are hard for most models."""
    wanted = on(factor, np.eye(classes.max() + 1, dtype=np.float32)[classes])
    return probe_logits(factor, wanted, samples=_FITTED_SAMPLES).softmax(1) - wanted


def probe_logits(
    factor: Tensor, wanted: Tensor, iterations: int = _ITERATIONS, samples: int | None = None
) -> Tensor:
    rows = seeded(0).permutation(len(factor))[:samples]
    x, y = take(factor, rows), take(wanted, rows)
    mean, variance = x.mean(0), x.var(0, correction=0)
    # The columns are nearly uncorrelated, so scaling each by its curvature speeds the descent.
    ridge = RIDGE * variance.sum().clamp_min(1e-20) / len(x)
    scale = (variance + 100 * ridge).rsqrt()
    x, penalty = x.sub_(mean).mul_(scale), (ridge * scale**2)[:, None]

    def gradient(parameters: Tensor) -> Tensor:
        weights, bias = parameters[:-1], parameters[-1]
        logs = torch.addmm(bias, x, weights).log_softmax(1)
        errors = (logs.clamp_min(-30).exp() - y) / len(x)  # the clamp avoids denormals
        return torch.vstack([(errors.T @ x).T + penalty * weights, errors.sum(0)])

    # Steps of Barzilai and Borwein: a line search would wait for a device hundreds of times.
    parameters = x.new_zeros(x.shape[1] + 1, y.shape[1])
    slope, step = gradient(parameters), x.new_ones(())
    for _ in range(iterations):
        move = -step * slope
        parameters += move
        change = gradient(parameters) - slope
        slope += change
        # The shorter of their two steps, which can at most quadruple, so that it stays stable.
        curvature = (move * change).sum()
        shorter = torch.minimum(curvature / change.square().sum(), 4 * step)
        step = torch.where(curvature > 0, shorter, step)
    weights = parameters[:-1] * scale[:, None]
    return torch.addmm(parameters[-1] - mean @ weights, factor, weights)
