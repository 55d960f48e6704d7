"""What every backend is given, what it gives back, and the constants of their one algorithm."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...support.arrays import Bools, Floats, Ints
from ...support.randomness import seeded

COST_UNIT = 0.58  # of the costs' root mean square; β is relative to it
NOISE = 0.02  # on the scaled costs; without it, copies of a sample would tie for ever
LONG_STEP = 0.37  # of the multipliers of the row and column sums
SECOND_CHOICE = 0.65  # the weight of the gains in rounding: they know each row's next best
ROUNDING_PASSES = 6
WIDEST = 256  # stripe

Schedule = list[tuple[float, float]]  # β and η/β, for each iteration


class Stripes(NamedTuple):
    """A row for each stripe, in the order of placing. Its samples are permuted over its batches."""

    rows: Ints  # stripes × width: each sample's row of the factor
    batches: Ints  # stripes × width: distinct within a stripe
    counts: Ints  # of the entries that are not padding, which come first
    lookahead: Floats  # axis k is weighted by 1/(1 + lookahead · λₖ)
    edges: Ints  # problem p has the stripes from edges[p] to edges[p + 1], and batches of its own

    @property
    def real(self) -> Bools:
        return np.arange(self.rows.shape[1]) < self.counts[:, None]


class Task(NamedTuple):
    """The tensors are contiguous float32, on the backend's device."""

    factor: Tensor  # Φ
    sums: Tensor  # a row for each batch: what it holds so far. The backend adds each stripe to it
    spectra: Tensor  # a row for each problem: λ, each axis's share of its variance
    stripes: Stripes
    schedule: Schedule


class Backend(NamedTuple):
    """`run` gives each sample's column in its stripe, and each stripe's ‖X − its rounding‖²."""

    name: str
    run: Callable[[Task], tuple[Ints, Floats]]
    on_host: bool = True


@functools.cache
def noise(width: int) -> Floats:
    """A narrow table is the corner of a wide one, so that padding changes no result."""
    if width < WIDEST:
        return noise(WIDEST)[:width, :width].copy()
    return NOISE * seeded(0).standard_normal((WIDEST, WIDEST), dtype=np.float32)


def padded_width(width: int) -> int:
    """The Triton kernel is compiled for powers of two."""
    return max(16, 1 << (width - 1).bit_length())
