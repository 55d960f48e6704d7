"""Features of sequences: windows of time × channels, and token ids."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, normalize

from .images import MAX_PIXEL_VALUES, smoothness
from .tensors import as_tensor, stack

_TOKEN_BUCKETS = 512
_MOST_UNPOOLED = 2**14


def window_reader(probe: Any) -> tuple[Callable[[Any], Tensor], str, bool]:
    """Pool along time alone, which is the axis on which neighbours are most alike.

    It also returns what it does, in words, and whether it pools at all.
    """
    batch = stack(probe)
    axis = max(
        range(1, batch.ndim),
        key=lambda k: (batch.shape[k] >= 16, smoothness(batch, k), batch.shape[k]),
    )
    if smoothness(batch, axis) < 0.5:
        axis = int(np.argmax(batch.shape[1:])) + 1
        if batch[0].numel() <= _MOST_UNPOOLED:
            return lambda samples: stack(samples).flatten(1), "as given", False
    steps = max(1, MAX_PIXEL_VALUES * batch.shape[axis] // batch[0].numel())

    def read(samples: Any) -> Tensor:
        series = stack(samples).movedim(axis, -1).flatten(1, -2)
        return adaptive_avg_pool1d(series.double(), steps).flatten(1)

    return read, f"axis {axis - 1} pooled to {steps} steps, channels kept", True


def count_tokens(samples: Any) -> Tensor:
    """The roots of each sample's token counts, hashed into a few buckets, at unit length."""
    counts = np.zeros((len(samples), _TOKEN_BUCKETS), np.float32)
    for row, sample in zip(counts, samples, strict=True):
        tokens = as_tensor(sample["input_ids"] if isinstance(sample, Mapping) else sample).cpu()
        if tokens.is_floating_point() and (tokens != tokens.round()).any():
            raise ValueError('features="tokens" needs whole numbers. Use features="auto"')
        mixed = tokens.numpy().astype(np.int64).ravel() * 2654435761 >> 16  # Knuth's hash
        row += np.bincount(mixed % _TOKEN_BUCKETS, minlength=_TOKEN_BUCKETS)
    return normalize(torch.from_numpy(counts).sqrt())


def is_mask_of(mask: Any, ids: Any) -> bool:
    first, second = as_tensor(mask[0]), as_tensor(ids[0])
    if first.shape != second.shape or second.ndim != 1 or second.is_floating_point():
        return False
    return all(np.isin(as_tensor(each).float(), (0, 1)).all() for each in mask)
