"""Order batches so that their errors cancel as training goes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from torch import Tensor

from ..support.arrays import Ints, spans
from ..support.devices import fetched, take
from .layout import Layout

_RUN = 512  # batches are ordered in runs of this many, which keeps the cost linear
_FETCHED = 16  # the most products for each sample that the host needs from a device


def balanced_order(errors: Iterable[Tensor], layout: Layout, rng: np.random.Generator) -> Ints:
    """Each next batch is the one whose error points most against the running sum of errors.

    `errors` yields one matrix for each independent part of the kernel, with a row for each batch.
    A batch's own size of error is ignored, or the best batches would all come first.
    """
    shuffled = rng.permutation(count := layout.n_full)
    runs = [shuffled[span] for span in spans(count, min(_RUN, _FETCHED * layout.batch_size))]
    sums: list[Any] = [0.0] * len(runs)
    for part in errors:
        rows = [take(part, run) for run in runs]
        sums = [each @ each.T + so_far for each, so_far in zip(rows, sums, strict=True)]
    grams = [gram.float().numpy() for gram in fetched([each.bfloat16() for each in sums])]
    order = []
    for run, gram in zip(runs, grams, strict=True):
        alignment, used = np.zeros(len(run)), np.zeros(len(run), bool)
        for _ in run:
            best = int(np.where(used, np.inf, alignment).argmin())
            order.append(run[best])
            used[best] = True
            alignment += gram[best]
    # The greedy choice narrows towards the end. Starting anywhere leaves no trend.
    return np.roll(np.array(order, np.int64), rng.integers(max(count, 1)))
