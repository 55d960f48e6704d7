"""Order batches so that their errors cancel as training goes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Floats, Ints, spans
from ..support.devices import group_sums
from ..support.threads import single_threaded
from .layout import Layout

_RUN = 512  # batches are ordered in runs of this many, which keeps the cost linear
_FETCHED = 16  # the most products for each sample that the host needs from a device


def balanced_order(
    factor: Tensor,
    rows: Ints,
    groups: Ints,
    batch: Ints,
    layouts: Sequence[Layout],
    rng: np.random.Generator,
) -> Ints:
    """Put the batches in training order, given each sample's row, kernel group and batch.

    Batches are numbered bucket after bucket, and only the full ones move, within their bucket.
    """
    counts = [len(layout.sizes) for layout in layouts]
    order, firsts = np.arange(sum(counts)), np.cumsum(counts) - counts
    buckets = [slice(at, at + each.n_full) for at, each in zip(firsts, layouts, strict=True)]
    runs, longest = [], min(_RUN, _FETCHED * layouts[0].batch_size)
    for own, layout in zip(buckets, layouts, strict=True):
        rng.shuffle(order[own])
        runs += [
            slice(own.start + s.start, own.start + s.stop) for s in spans(layout.n_full, longest)
        ]
    if not runs:
        return order
    width = int(groups.max()) + 1
    keys = np.argsort(order)[batch] * width + groups
    for run, products in zip(runs, _products(factor, rows, keys, width, runs), strict=True):
        order[run] = order[run][_cancelling(products.reshape(run.stop - run.start, -1))]
    for own, layout in zip(buckets, layouts, strict=True):
        # The greedy choice narrows towards the end. Starting anywhere leaves no trend.
        order[own] = np.roll(order[own], rng.integers(max(layout.n_full, 1)))
    return order


@single_threaded()
def _products(
    factor: Tensor, rows: Ints, keys: Ints, width: int, runs: list[slice]
) -> list[Floats]:
    """Multiply the errors of each run's batches. `keys` number `width` groups in each batch."""
    count = int(keys.max()) // width + 1
    errors = group_sums(factor, rows, keys, count * width).view(count, -1)
    grams = [(errors[run] @ errors[run].T).flatten() for run in runs]
    joined = torch.cat(grams).bfloat16().cpu().float().numpy()
    return np.split(joined, np.cumsum(list(map(len, grams)))[:-1])


def _cancelling(products: Floats) -> list[int]:
    """Always take next the batch whose error points most against the running sum of errors.

    A batch's own size of error is ignored, or the best batches would all come first.
    """
    products, alignment, order = np.nan_to_num(products), np.zeros(len(products)), []
    np.fill_diagonal(products, np.inf)  # so that none is taken twice
    for _ in products:
        order.append(best := int(alignment.argmin()))
        alignment += products[best]
    return order
