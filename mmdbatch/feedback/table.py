"""Each sample's latest residual and score."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..support.arrays import Floats, Ints
from .losses import Reading
from .steps import GRADIENT

_EXACT_WIDTH = 32  # wider residuals are rounded to bfloat16, so that a state takes half the room


@dataclass(frozen=True)
class Table:
    """What has been observed up to some moment. It never changes, so it can be shared."""

    n: int
    keeps_residuals: bool = True  # only balancing needs them
    loss: str = "auto"  # of the last step
    values: Floats | None = None  # a row for each sample: its residual, then its score; or NaN
    entered: int = 0  # rows so far, with repeats

    @cached_property
    def scores(self) -> Floats | None:
        if self.values is None or self.loss == GRADIENT:
            return None
        return np.ascontiguousarray(self.values[:, -1])  # a plan reads it many times

    @property
    def residuals(self) -> Floats | None:
        return None if self.values is None or self.values.shape[1] == 1 else self.values[:, :-1]

    def residuals_of(self, rows: Ints) -> Floats:
        """Return these rows, far more quickly than indexing `residuals` does."""
        assert self.values is not None
        return self.values.take(rows, 0)[..., :-1]

    def after(self, readings: Iterable[Reading]) -> "Table":
        """Return the table with these readings entered. They must be on the host."""
        values, loss, entered = self.values, self.loss, self.entered
        for reading in readings:
            if values is None or (reading.loss == GRADIENT) != (loss == GRADIENT):
                values = np.full((self.n, 1), np.nan, np.float32)  # their scales would not match
            width = int(reading.width) if self.keeps_residuals else 0
            values = _widened(values, width)
            values = values.copy() if values is self.values else values
            rows, found = reading.rows.numpy(), reading.values.numpy()
            loss, entered = reading.loss, entered + int(np.count_nonzero(rows >= 0))
            _enter(values, rows, found, width)
        return replace(self, loss=loss, values=values, entered=entered)

    def without(self, rows: Ints) -> "Table":
        """Return the table in which these samples have not been observed."""
        if self.values is None:
            return self
        values = self.values.copy()
        values[rows] = np.nan
        return replace(self, values=values)


def _widened(values: Floats, width: int) -> Floats:
    """Make room for residuals of this width, as when sequences become longer."""
    if (lacking := width + 1 - values.shape[1]) > 0:
        unseen, values = np.isnan(values[:, 0]), np.insert(values, [-1] * lacking, 0, axis=1)
        values[unseen] = np.nan
        _round_if_wide(values)
    return values


def _round_if_wide(values: Floats) -> None:
    if values.shape[1] - 1 > _EXACT_WIDTH:
        values[:, :-1] = torch.from_numpy(values[:, :-1]).bfloat16().float().numpy()


def _enter(values: Floats, rows: Ints, found: Floats, width: int) -> None:
    """Write the rows in place. A sample with NaN or inf keeps its older entry."""
    if not (whole := np.isfinite(found[:, 0]) & (rows >= 0)).all():
        rows, found = rows[whole], found[whole]
    entries = np.zeros((len(rows), values.shape[1]), np.float32)
    entries[:, :width], entries[:, -1] = found[:, :width], found[:, -1]
    _round_if_wide(entries)
    values[rows] = entries
