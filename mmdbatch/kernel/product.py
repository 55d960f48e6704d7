"""The factor of a product of two kernels, made only for the rows that need it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Floats, Ints, sampled, spans
from ..support.devices import on
from .factors import principal_axes

_FITTED_WHOLE, _FITTED_ROWS = 2048, 512  # of more rows, a sample chooses the columns
_RESIDUAL_FLOOR = 0.4  # of the residuals' root mean square
_CHUNK_VALUES = 2**17  # on a CPU, what stays in a core's cache


@dataclass(frozen=True)
class Product:
    """A factor of ⟨baseᵢ, baseⱼ⟩ · (⟨wᵢ, wⱼ⟩ + floor²), for multipliers w that are on the host.

    Its columns are the strongest products of a column of `base` with an axis of (w, floor).
    """

    base: Tensor
    rows: Ints  # of `base`
    multipliers: Floats  # of those rows, at most about 1 in size
    floor: float
    axes: Tensor
    strength: Tensor  # of each column of `base` with each axis
    rank: int

    @classmethod
    def of(
        cls,
        base: Tensor,
        multipliers: Floats,
        rank: int,
        rows: Ints | None = None,
        floor: float = 0,
    ) -> Product:
        rows = np.arange(len(base)) if rows is None else rows
        stride = 1 if len(rows) <= _FITTED_WHOLE else len(rows) // max(_FITTED_ROWS, 2 * rank) or 1
        sample = _with_floor(multipliers[::stride], floor).to(base.dtype)
        axes = principal_axes(sample.T @ sample, sample.shape[1])[1]
        squares = base.index_select(0, on(base, rows[::stride])).square_()
        strength = squares.T @ _turned(sample, axes, base).square()
        return cls(base, rows, multipliers, floor, axes, strength, rank)

    @cached_property
    def _columns(self) -> tuple[Tensor, Tensor]:
        """For each of ours, the column of `base` and the axis."""
        pairs = self.strength.flatten().topk(min(self.rank, self.strength.numel())).indices
        return pairs // self.axes.shape[1], pairs % self.axes.shape[1]

    def matrix(self, places: Ints | None = None) -> Tensor:
        """The rows at these `places`, or else all of them, centred."""
        rows = on(self.base, self.rows if places is None else self.rows[places])
        chosen = self.multipliers if places is None else self.multipliers.take(places, 0)
        multipliers = _turned(_with_floor(chosen, self.floor), self.axes, self.base)
        from_base, from_multipliers = self._columns
        factor = self.base.new_empty(len(rows), len(from_base))
        spread = torch.eye(multipliers.shape[1], dtype=factor.dtype, device=factor.device)
        spread = spread.index_select(1, from_multipliers)  # a product is quicker than a gather
        values = _CHUNK_VALUES if factor.is_cpu else 2**25
        for span in spans(len(rows), max(1, values // max(factor.shape[1], self.base.shape[1]))):
            chunk = self.base.index_select(0, rows[span])
            torch.index_select(chunk, 1, from_base, out=factor[span])
            factor[span] *= multipliers[span] @ spread
        return factor if places is not None else factor.sub_(factor.mean(0))

    def combination(self, coefficients: Floats) -> Tensor:
        """Σᵢ cᵢφᵢ over all rows of `base`, without making them."""
        weighted = np.empty((len(self.axes), len(coefficients)), np.float32)
        np.multiply(self.multipliers.T, coefficients, out=weighted[:-1])
        weighted[-1] = self.floor * coefficients
        sums = on(self.base, self.axes.numpy()).T @ (on(self.base, weighted) @ self.base)
        return sums.T[self._columns]


def residual_floor(residuals: Floats) -> float:
    """The root of the constant c that is added to the residuals' kernel.

    Without c, well-fitted samples are free, and the solver heaps similar ones into a batch to
    cancel one outlier. That leaves the inputs less balanced than a shuffle would.
    """
    return float(_RESIDUAL_FLOOR * np.sqrt(np.square(sampled(residuals)).sum(1).mean())) or 1


def _with_floor(multipliers: Floats, floor: float) -> Tensor:
    return torch.nn.functional.pad(torch.from_numpy(multipliers), (0, 1), value=floor)


def _turned(multipliers: Tensor, axes: Tensor, like: Tensor) -> Tensor:
    """On the axes, and on the device. Tiny values go, since they would become denormals."""
    return on(like, torch.nn.functional.hardshrink(multipliers.to(axes) @ axes, 1e-9).numpy())
