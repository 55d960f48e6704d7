"""Guess each sample's residual before any training, from a logistic regression on the kernel."""

from __future__ import annotations

import torch
from torch import Tensor

from ..support.arrays import Ints
from ..support.devices import CPU, take
from ..support.randomness import seeded

# On the summed loss, with features of unit total variance. A probe that fits more closely
# overlooks samples that the user's model will find hard.
RIDGE = 0.3
_ITERATIONS = 30


def probe_residuals(factor: Tensor, classes: Ints, samples: int) -> Tensor:
    """softmax − one-hot. Samples that a simple classifier finds hard are hard for most models."""
    wanted = torch.nn.functional.one_hot(torch.from_numpy(classes)).to(factor.dtype)
    return probe_logits(factor, wanted, samples=samples).softmax(1) - wanted.to(factor)


def probe_logits(
    factor: Tensor, wanted: Tensor, iterations: int = _ITERATIONS, samples: int | None = None
) -> Tensor:
    rows = seeded(0).permutation(len(factor))[:samples]
    # On the host: a line search would wait for a device hundreds of times.
    x, y = take(factor, rows).cpu(), take(wanted.cpu(), rows)
    mean, variance = x.mean(0), x.var(0, correction=0)
    # The columns are nearly uncorrelated, so scaling each by its curvature speeds the descent.
    ridge = RIDGE * variance.sum().clamp_min(1e-20) / len(x)
    scale = (variance + 100 * ridge).rsqrt()
    x, penalty = x.sub_(mean).mul_(scale), (ridge * scale**2)[:, None]
    parameters = x.new_zeros(x.shape[1] + 1, y.shape[1])

    def loss_and_gradient() -> Tensor:
        weights, bias = parameters[:-1], parameters[-1]
        logs = torch.addmm(bias, x, weights).log_softmax(1)
        errors = (logs.clamp_min(-30).exp() - y) / len(x)  # the clamp avoids denormals
        parameters.grad = torch.vstack([(errors.T @ x).T + penalty * weights, errors.sum(0)])
        return (penalty * weights**2).sum() / 2 - (logs * y).sum() / len(x)

    descent = torch.optim.LBFGS([parameters], max_iter=iterations, line_search_fn="strong_wolfe")
    with CPU:
        descent.step(loss_and_gradient)
    weights = parameters[:-1] * scale[:, None]
    return torch.addmm((parameters[-1] - mean @ weights).to(factor), factor, weights.to(factor))
