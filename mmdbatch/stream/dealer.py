"""Deal a pool's samples into batches that each look like the pool."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.labels import Targets
from ..kernel.factors import Factor, fit_nystrom, nystrom_factor
from ..kernel.functions import FAR, Kernel, centre_and_bandwidth
from ..kernel.product import Product, residual_floor
from ..kernel.residuals import MOST_TARGETS, ridge_residuals, ridge_sums
from ..planning.balance import balanced_order
from ..planning.layout import Layout
from ..solvers import ADMM
from ..solvers.problem import Problem
from ..support.arrays import Floats, Ints, renumbered, stable_order
from ..support.devices import on
from ..support.modes import QUICK

_FEWEST_COMPARED = 256  # samples, from which their variance is known well enough
_FAR_BEYOND_CHANCE = (
    30  # a pool's squared difference from the others, over what chance gives on average
)


@dataclass(frozen=True)
class Dealer:
    """Holds what the pools so far have taught. It never changes, so a state can share it."""

    centre: Tensor  # of the features
    bandwidths: Tensor  # for each feature
    landmarks: Tensor | None
    axes: Tensor
    names: tuple[Any, ...] = ()  # the label of each class that the regression knows
    origin: Tensor | None = None  # of continuous targets
    sums: Tensor | None = None  # ΦᵀΦ beside ΦᵀY, where Φ ends in a column of ones
    totals: Tensor | None = None  # of those columns of Φ and Y and of their squares, in all pools
    noisy: bool = False  # as the first pool of this pass showed; never in the first pass

    @classmethod
    def fitted(cls, parts: list[Tensor], kernel: Kernel, standardized: bool) -> Dealer:
        """`parts` has the features of each input field. Several fields weigh alike."""
        points = torch.hstack([each.double() for each in parts]).nan_to_num(*[torch.nan] * 3)
        centre = points[:1024].nanquantile(0.5, 0).nan_to_num(0)
        points = (points - centre).nan_to_num(0)
        units = points.std(0, correction=0)
        if not standardized:
            fields = units.split([each.shape[1] for each in parts])
            units = torch.cat([each.norm().expand_as(each) for each in fields])
        units = torch.where(units > 0, units, 1)
        unit = float(units[0]) if len(parts) == 1 and not standardized else 1.0
        bandwidth = centre_and_bandwidth((points / units).float().cpu(), unit, kernel, QUICK)[1]
        points = (points / (units * bandwidth)).float().clamp_(-FAR, FAR)
        landmarks, axes = fit_nystrom(kernel.name, points, kernel.rank or QUICK.input_rank)
        return cls(centre, units * bandwidth, landmarks, axes)

    def factor(self, parts: list[Tensor], kernel: Kernel) -> Tensor:
        return nystrom_factor(kernel.name, self.points(parts), self.landmarks, self.axes)

    def points(self, parts: list[Tensor]) -> Tensor:
        """The features at unit bandwidth. A missing value counts as a usual one."""
        points = torch.hstack(parts) if len(parts) > 1 else parts[0]
        if points.shape[1] != len(self.centre):
            raise ValueError(
                f"These batches give {points.shape[1]} features, but earlier ones gave "
                f"{len(self.centre)}. Pass features= that give all samples one width"
            )
        kind = torch.float64 if points.element_size() == 8 else torch.float32
        points = ((points - self.centre.to(kind)) / self.bandwidths.to(kind)).float()
        return points.nan_to_num_(0).clamp_(-FAR, FAR)

    def after(
        self, factor: Tensor, targets: Targets, names: list[Any]
    ) -> tuple[Dealer, Floats, bool]:
        """The next dealer, each sample's residual, and whether this pool is unlike the others."""
        new, wanted = self._with_targets(targets, names, len(factor))
        y = on(factor, np.nan_to_num(wanted))
        own = ridge_sums(factor, y)
        sums = own if new.sums is None else own + _widened(new.sums / 2, own.shape[1])
        residuals = ridge_residuals(factor, y, sums).cpu().numpy()
        residuals = np.where(np.isfinite(residuals + wanted), residuals, 0)
        totals = torch.stack([own[-1], torch.cat([own.diagonal(), y.square().sum(0)])])
        earlier = 0 * totals if new.totals is None else _widened(new.totals, own.shape[1])
        unlike = _differ(totals, earlier, factor.shape[1])
        if targets.values is not None:  # each target counts alike, whatever its unit
            residuals /= residuals.std(0).clip(1e-30)
        return replace(new, sums=sums, totals=earlier + totals), residuals, unlike

    def _with_targets(self, targets: Targets, names: list[Any], n: int) -> tuple[Dealer, Floats]:
        """What the regression predicts. It starts anew if the targets are of another kind."""
        values, anew = (
            targets.values,
            replace(self, names=(), origin=None, sums=None, totals=None),
        )
        if values is not None and values.shape[1] <= MOST_TARGETS:
            known = self
            if self.origin is None or len(self.origin) != values.shape[1]:
                origin = np.nansum(values, 0) / np.isfinite(values).sum(0).clip(1)
                known = replace(anew, origin=on(self.centre, origin))
            assert known.origin is not None
            return known, (values - known.origin.cpu().numpy()).clip(-(FAR**2), FAR**2)
        every = (*self.names, *(name for name in names if name not in self.names))
        if targets.classes is None or len(every) > MOST_TARGETS:
            guided = self.names or self.origin is not None
            return anew if guided else self, np.empty((n, 0), np.float32)
        columns = np.array([every.index(name) for name in names])[targets.classes]
        known = self if self.origin is None else anew
        return replace(known, names=every), np.eye(len(every), dtype=np.float32)[columns]


def _differ(own: Tensor, earlier: Tensor, rank: int) -> bool:
    """Whether a pool's inputs or targets are far from the earlier ones. Column `rank` counts."""
    sizes = torch.stack([own[0, rank], earlier[0, rank]])
    means, squares = (torch.stack([own, earlier]) / sizes[:, None, None]).unbind(1)
    # The larger variance, since one of the two may lack a rare class or an outlier by chance.
    chance = (squares - means.square() + 1e-5 * squares).amax(0) * (1 / sizes).sum()
    excess = (means[0] - means[1]).square() - _FAR_BEYOND_CHANCE * chance
    far = (excess[:rank].sum() > 0) | (excess[rank + 1 :].sum() > 0)
    return bool(far & (sizes.min() >= _FEWEST_COMPARED))


def _widened(values: Tensor, width: int) -> Tensor:
    """With zeros for the classes that are new."""
    return torch.nn.functional.pad(values, (0, width - values.shape[-1]))


def dealt(
    base: Tensor | None, residuals: Floats, classes: Ints, sizes: Ints, rng: np.random.Generator
) -> Ints:
    """The samples, batch after batch. Without the inputs' factor, only the classes are shared."""
    n, counts = len(classes), np.bincount(classes)
    rare = counts * sizes.max() < n
    # The classes line up, with the rare ones last, and each batch takes evenly spaced samples.
    turns, mixed = np.argsort(np.argsort(rare + rng.random(len(rare))))[classes], rng.permutation(n)
    places = np.concatenate([(np.arange(size) + rng.random()) / size for size in sizes])
    batch = np.empty(n, np.int64)
    batch[mixed[stable_order(turns[mixed])]] = np.repeat(np.arange(len(sizes)), sizes)[
        places.argsort()
    ]
    if base is not None and len(sizes) > 1:
        residuals = residuals / np.abs(residuals).max() if residuals.any() else np.ones((n, 1), "f")
        rank = max(base.shape[1], QUICK.product_rank)
        matrix = Product.of(base, residuals, rank, floor=residual_floor(residuals)).matrix()
        given = np.arange(n), batch, len(sizes), renumbered(turns), rare[classes]
        problem = Problem(Factor(matrix), *given, mode=QUICK)
        batch = ADMM().run_each([(problem, rng)])[0].assignment
        # Only batches of the commonest size trade places, so sizes come in the source's order.
        size = int(np.bincount(sizes).argmax())
        usual, rows = np.flatnonzero(sizes == size), np.flatnonzero(sizes[batch] == size)
        own, layout = np.searchsorted(usual, batch[rows]), Layout(len(rows), size, False)
        order = balanced_order(matrix, rows, np.zeros_like(rows), own, [layout], rng)
        batch[rows] = usual[np.argsort(order)[own]]
    return mixed[stable_order(batch[mixed])]
