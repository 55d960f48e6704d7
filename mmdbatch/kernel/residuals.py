"""Guess each sample's residual without a model, and tell whether residuals are noise."""

import numpy as np
import torch
from torch import Tensor

from ..data.labels import Targets
from ..support.arrays import Floats, Ints
from ..support.devices import on, take
from ..support.modes import QUICK
from ..support.randomness import seeded

RIDGE = 0.3  # on the summed squares, with a kernel whose diagonal is about 1
MOST_TARGETS = 16  # classes or columns; with more, a product factor has too few columns for each
_FITTED_SAMPLES = 2**13
_CLIPPED = 0.98  # this quantile bounds a regression's residuals, or outliers would be all the sum
# Of a ridge regression's residuals. Tables on which balancing harmed were at 0.02 and under.
_LEAST_AGREEMENT = 0.05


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


def looks_like_noise(factor: Tensor, targets: Targets, neighbourhoods: Ints) -> bool:
    """Say whether the errors that a ridge regression on the kernel `factor` leaves are noise."""
    columns = _as_columns(targets)
    residuals = fitted_residuals(factor[:, : QUICK.input_rank], columns)[neighbourhoods]
    return agreement(residuals, neighbourhoods, targets.classes is None) < _LEAST_AGREEMENT


def _as_columns(targets: Targets) -> Floats:
    """Return what to regress. Many classes are projected at random, which keeps inner products."""
    if targets.classes is None:
        assert targets.values is not None
        values = np.ma.masked_invalid(targets.values)  # a stream's may be missing
        return np.asarray(((values - values.mean(0)) / values.std(0)).filled(0))
    count = int(targets.classes.max()) + 1
    codes = np.eye(count) if count <= MOST_TARGETS else seeded(0).normal(size=(count, MOST_TARGETS))
    return codes.astype(np.float32)[targets.classes]


def agreement(
    near: Floats, neighbourhoods: Ints, clip: bool, weights: Floats | None = None
) -> float:
    """Σ⟨δᵢ, mᵢ⟩ / Σ‖δᵢ‖², where mᵢ is the mean residual of i's neighbours. Noise gives 0.

    Each column of `neighbourhoods` is a sample, and then its neighbours. `near` is a copy of their
    residuals. With `weights`, the sums and means are those of the weighted set, as the model's are.
    """
    unseen = np.isnan(near[..., 0]) | (neighbourhoods < 0)
    near[unseen] = 0
    if clip and near[0].any():
        bound = np.quantile(np.abs(near[0][near[0] != 0]), _CLIPPED)
        near.clip(-bound, bound, out=near)
    counted = (~unseen).astype(np.float32)
    if weights is not None:
        counted *= weights[neighbourhoods] / weights.max()
    own, totals = near[0].astype(float), counted[1:].sum(0).clip(1e-30)
    means = np.einsum("ki,kij->ij", counted[1:] / totals, near[1:])
    own *= counted[0, :, None]
    return float((own * means).sum() / ((own * near[0]).sum() or 1))
