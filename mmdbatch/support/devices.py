"""Tensors on the device of the solve."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .arrays import Ints


def on(like: Tensor, array: NDArray[Any]) -> Tensor:
    """`array` on the device of `like`; floats take its dtype too."""
    dtype = like.dtype if array.dtype.kind == "f" else None
    return torch.as_tensor(array, dtype=dtype, device=like.device)


def take(matrix: Tensor, rows: Ints) -> Tensor:
    return matrix.index_select(0, on(matrix, rows))


def group_sums(matrix: Tensor, rows: Ints, keys: Ints, count: int) -> Tensor:
    """Sum `matrix[rows]` by key without copying it. Unlike `index_add_`, deterministic on CUDA."""
    sizes = np.bincount(keys, minlength=count)
    ordered = on(matrix, rows[np.argsort(keys, kind="stable")])
    offsets = on(matrix, np.cumsum(sizes) - sizes)
    return torch.nn.functional.embedding_bag(ordered, matrix, offsets, mode="sum")


@contextmanager
def plain_torch() -> Iterator[None]:
    """Step out of the caller's autocast, inference mode and autograd."""
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        torch.autocast(accelerator.type if accelerator else "cpu", enabled=False),
    ):
        yield


def as_device(device: str | torch.device | None) -> torch.device | None:
    if device is None:
        return None
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ValueError(
            f'device={device!r} is not available here. Use "cpu", or leave it out'
        ) from error
