"""The engine in C. Importing this fails if there was no C compiler at the install."""

from itertools import pairwise

import numpy as np

from ...support.arrays import Floats, Ints
from ...support.threads import check_cancelled
from . import _wave
from .contract import COST_UNIT, LONG_STEP, ROUNDING_PASSES, SECOND_CHOICE, Task, noise

_STRIPES_AT_ONCE = 256  # between two looks at whether the solve has been cancelled


def run(task: Task, lanes: int = 16) -> tuple[Ints, Floats]:
    """`lanes` are the widest vectors that it may use."""
    stripes, factor, sums = task.stripes, task.factor.numpy(), task.sums.numpy()
    columns, gaps = np.empty_like(stripes.rows), np.empty_like(stripes.lookahead)
    tables = stripes.rows, stripes.batches, stripes.counts, stripes.lookahead, columns, gaps
    settings = noise(columns.shape[1]), np.array(task.schedule, np.float32)
    constants = COST_UNIT, LONG_STEP, SECOND_CHOICE, ROUNDING_PASSES, lanes
    for spectrum, (first, end) in zip(task.spectra.numpy(), pairwise(stripes.edges), strict=True):
        for start in range(first, end, _STRIPES_AT_ONCE):
            check_cancelled()
            some = (table[start : min(start + _STRIPES_AT_ONCE, end)] for table in tables)
            _wave.build(factor, spectrum, sums, *some, *settings, *constants)
    return columns, gaps
