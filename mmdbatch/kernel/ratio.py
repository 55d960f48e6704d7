"""The MMD ratio, with the exact kernel."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import spans
from ..support.devices import take
from ..support.messages import progress
from .functions import Function, gram

_TILE = 1024


class RatioMeter:
    """Pays the n² cost once, and then rates any number of partitions of the same points."""

    def __init__(self, kernel: str | Function, points: Tensor) -> None:
        self._kernel = kernel
        self._points = points - points.mean(0) if kernel == "linear" else points
        self._row_means = self._row_sums(self._points) / len(points)
        self._mean = float(self._row_means.mean())
        self._variance = self._mean_diagonal() - self._mean

    def ratio(self, batches: Iterable[Any]) -> float:
        n, found, expected = len(self._points), 0.0, 0.0
        for batch in batches:
            rows, size = np.asarray(batch, np.int64), len(batch)
            within = float(self._row_sums(take(self._points, rows)).sum())
            found += within / size - 2 * float(self._row_means[rows].sum()) + size * self._mean
            expected += self._variance * (n - size) / max(n - 1, 1)
        return max(found, 0) / expected if expected > 1e-12 else 0.0

    @property
    def _has_unit_diagonal(self) -> bool:
        return not (self._kernel == "linear" or callable(self._kernel))

    def _mean_diagonal(self) -> float:
        if self._has_unit_diagonal:
            return 1.0
        blocks = self._points.split(128)
        total = sum(gram(self._kernel, each, each).diagonal().sum() for each in blocks)
        return float(total) / len(self._points)

    def _row_sums(self, points: Tensor) -> Tensor:
        sums = torch.zeros(len(points), dtype=torch.float64, device="cpu")
        tiles = spans(len(points), _TILE)
        for k, rows in enumerate(progress(tiles, "exact MMD") if len(tiles) > 8 else tiles):
            for columns in tiles[k:]:
                tile = gram(self._kernel, points[rows], points[columns])
                if columns != rows:
                    sums[columns] += tile.sum(0).cpu()
                elif self._has_unit_diagonal:
                    tile.fill_diagonal_(1)
                sums[rows] += tile.sum(1).cpu()
        return sums
