"""Read only some of a large output's tokens or pixels, which are its places."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..support.devices import on
from .forms import Form

_READ_WHOLE = 2**14  # outputs of one sample; of more, only some tokens or pixels are read
_FEWEST_PLACES = 16  # fewer would make a score mostly noise


def by_place(values: Tensor, axis: int) -> Tensor:
    """Samples × classes × places, where a place is a token or a pixel."""
    moved = values.movedim(axis, 1) if values.ndim > 1 else values[:, None]
    return moved.reshape(*moved.shape[:2], -1)


def places_to_read(outputs: Tensor) -> int:
    _, width, places = outputs.shape
    return min(places, max(_READ_WHOLE // width, _FEWEST_PLACES))


def spread(count: int, like: Tensor) -> Tensor:
    """Fractions that cover [0, 1) evenly. A fixed stride could hit one column of an image."""
    return on(like, np.sort(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1).astype(np.float32))


def thinned(values: Tensor, form: Form) -> Tensor:
    """As `by_place`, but large outputs keep few places, since several losses must read them."""
    values = by_place(values, form.axis)
    if (count := places_to_read(values)) == values.shape[2]:
        return values
    return at_places(values, min(max(count // 4, _FEWEST_PLACES), values.shape[2]))


def at_places(values: Tensor, count: int) -> Tensor:
    """`count` entries of the last axis, which are the same for all tensors of its length."""
    if count == values.shape[-1]:
        return values
    like = torch.empty(0, dtype=torch.float32, device=values.device)
    return values[..., (spread(count, like) * values.shape[-1]).long()]
