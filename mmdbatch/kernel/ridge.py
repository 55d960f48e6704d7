"""Guess each sample's residual without a model, from a ridge regression on the kernel."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..support.devices import on

RIDGE = 0.3  # on the summed squares, with a kernel whose diagonal is about 1
MOST_TARGETS = 16  # classes or columns; with more, a product factor has too few columns for each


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
