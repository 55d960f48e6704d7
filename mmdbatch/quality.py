"""The MMD ratio, with the exact kernel."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._util import Ints, plain_torch, progress, spans, take
from .geometry import Geometry
from .kernels import Kernel, gram

_TILE = 1024


def mmd_ratio(
    features: Any,
    batches: Iterable[Any],
    *,
    kernel: str | Kernel = "gaussian",
    device: str | torch.device | None = None,
) -> float:
    """Σⱼ bⱼ·MMD²(batch j, all rows), over its expectation under a shuffle. Lower is better.

    A shuffle scores about 1. Where all partitions are alike (one batch, or constant features),
    the result is 0. The kernel is exact, so time grows with n², but memory only with n.
    """
    with plain_torch():
        geometry = Geometry.of(features, "auto", None, kernel, device, None, 1)
        checked = [_indices(batch, geometry.n) for batch in batches]
        return RatioMeter(geometry.kernel.name, geometry.points).ratio(checked)


class RatioMeter:
    """Pays the n² cost once, and then rates any number of partitions of the same points."""

    def __init__(self, kernel: str, points: Tensor) -> None:
        self._kernel = kernel
        self._points = points - points.mean(0) if kernel == "linear" else points
        self._row_means = self._row_sums(self._points) / len(points)
        self._mean = float(self._row_means.mean())
        linear = kernel == "linear"
        self._variance = (float(self._points.square().sum(1).mean()) if linear else 1) - self._mean

    def ratio(self, batches: Iterable[Any]) -> float:
        n, found, expected = len(self._points), 0.0, 0.0
        for batch in batches:
            rows, size = np.asarray(batch, np.int64), len(batch)
            within = float(self._row_sums(take(self._points, rows)).sum())
            found += within / size - 2 * float(self._row_means[rows].sum()) + size * self._mean
            expected += self._variance * (n - size) / max(n - 1, 1)
        return max(found, 0) / expected if expected > 1e-12 else 0.0

    def _row_sums(self, points: Tensor) -> Tensor:
        sums = torch.zeros(len(points), dtype=torch.float64, device="cpu")
        tiles = spans(len(points), _TILE)
        for k, rows in enumerate(progress(tiles, "exact MMD") if len(tiles) > 8 else tiles):
            for columns in tiles[k:]:
                tile = gram(self._kernel, points[rows], points[columns])
                if columns != rows:
                    sums[columns] += tile.sum(0).cpu()
                elif self._kernel != "linear":
                    tile.fill_diagonal_(1)
                sums[rows] += tile.sum(1).cpu()
        return sums


def _indices(batch: Any, n: int) -> Ints:
    rows = np.asarray(batch.cpu() if isinstance(batch, Tensor) else batch)
    if rows.ndim != 1 or not len(rows) or rows.dtype.kind not in "iu":
        raise ValueError(f"Each batch must be a non-empty list of indices, but got {batch!r}")
    if rows.min() < 0 or rows.max() >= n:
        raise ValueError(f"A batch has indices outside the {n} rows of the features")
    return rows.astype(np.int64)
