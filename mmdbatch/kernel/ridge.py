"""Guess each sample's residual without a model, from a ridge regression on the kernel."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Floats
from ..support.devices import on, take
from ..support.randomness import seeded

RIDGE = 0.3  # on the summed squares, with a kernel whose diagonal is about 1
MOST_TARGETS = 16  # classes or columns; with more, a product factor has too few columns for each
_FITTED_SAMPLES = 2**13


def fitted_residuals(factor: Tensor, targets: Floats) -> Floats:
    """Fit the regression to a random sample of the rows, and return the residuals of all."""
    centred = targets - targets.mean(0)
    wanted = on(factor, centred / (np.abs(centred).max() or 1))
    some = seeded(0).choice(len(factor), min(len(factor), _FITTED_SAMPLES), replace=False)
    sums = ridge_sums(take(factor, some), take(wanted, some))
    return ridge_residuals(factor, wanted, sums).cpu().numpy()


def ridge_sums(factor: Tensor, targets: Tensor) -> Tensor:
    """ΦᵀΦ beside ΦᵀY, where Φ gets a last column of ones. Those of several sets can be added."""
    totals = factor.sum(0)
    top = torch.hstack([factor.T @ factor, totals[:, None], (targets.T @ factor).T])
    bottom = torch.cat([totals, factor.new_full((1,), len(factor)), targets.sum(0)])
    return torch.vstack([top, bottom]).double()


def ridge_residuals(factor: Tensor, targets: Tensor, sums: Tensor) -> Tensor:
    """The prediction less the target."""
    rank = factor.shape[1]
    ridge = torch.diag(on(sums, np.append(np.full(rank, RIDGE), 0)))
    weights = torch.linalg.solve_ex(sums[:, : rank + 1] + ridge, sums[:, rank + 1 :])[0].to(factor)
    return torch.addmm(weights[-1], factor, weights[:-1]).sub_(targets)
