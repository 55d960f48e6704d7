"""Tensors on the device of the solve."""

import functools
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .arrays import Ints, stable_order

CPU = torch.device("cpu")
_AUTOCAST_DEVICES = ("cpu", "cuda", "mps", "xpu", "privateuseone")


def on(like: Tensor, array: NDArray[Any]) -> Tensor:
    """`array` on the device of `like`, without waiting for it. Floats take its dtype too."""
    host = torch.as_tensor(array, dtype=like.dtype if array.dtype.kind == "f" else None, device=CPU)
    return host.to(like.device, non_blocking=like.is_cuda)


def to_host(values: Any) -> NDArray[Any]:
    """Indices or numbers as an array, from a tensor on any device or a list of such."""
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        values = torch.stack(list(values))
    return np.asarray(values.detach().cpu() if isinstance(values, Tensor) else values)


def fetched(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Many small tensors of any types on the host, with one wait for their device."""
    found = list(tensors)
    for device in {tensor.device for tensor in tensors} - {CPU}:
        # The widest types come first, so that each tensor is aligned in the joined bytes.
        places = [place for place, tensor in enumerate(tensors) if tensor.device == device]
        places.sort(key=lambda place: -tensors[place].element_size())
        flat = [_as_bytes(tensors[place]) for place in places]
        for place, part in zip(
            places, torch.cat(flat).cpu().split(list(map(len, flat))), strict=True
        ):
            found[place] = part.view(tensors[place].dtype).view(tensors[place].shape)
    return found


def _as_bytes(tensor: Tensor) -> Tensor:
    # A tensor of one value counts as contiguous whatever its stride, which a view would refuse.
    return tensor.contiguous().as_strided((tensor.numel(),), (1,)).view(torch.uint8)


def current_stream(device: torch.device) -> torch.Stream | None:
    """The stream on which this thread's work is queued, on a device that has several."""
    if device.type not in ("cuda", "xpu"):
        return None
    stream: torch.Stream = torch.get_device_module(device).current_stream(device)
    return stream


def new_matrix(like: Tensor, rows: int, columns: int) -> Tensor:
    """An empty one. NumPy asks Linux for huge pages, which are far quicker to fill."""
    if not like.is_cpu:
        return like.new_empty(rows, columns)
    size = rows * columns * like.element_size()
    memory = np.empty(size + 64, np.uint8)
    first = -memory.ctypes.data % 64  # as torch aligns it: the last bit of BLAS can depend on that
    return torch.from_numpy(memory[first : first + size]).view(like.dtype).view(rows, columns)


def take(matrix: Tensor, rows: Ints) -> Tensor:
    return matrix.index_select(0, on(matrix, rows))


def group_sums(matrix: Tensor, rows: Ints, keys: Ints, count: int) -> Tensor:
    """Sum `matrix[rows]` by key without copying it. Unlike `index_add_`, deterministic on CUDA."""
    sizes = np.bincount(keys, minlength=count)
    plan = on(matrix, np.append(rows[stable_order(keys)], np.cumsum(sizes) - sizes))
    return torch.nn.functional.embedding_bag(
        plan[: len(rows)], matrix, plan[len(rows) :], mode="sum"
    )


@contextmanager
def plain_torch() -> Iterator[None]:
    """Step out of the caller's autocast, inference mode and autograd.

    `torch.autocast` would ask CUDA for its devices, after which a forked worker cannot use it.
    """
    casting = [kind for kind in _AUTOCAST_DEVICES if torch.is_autocast_enabled(kind)]
    try:
        for kind in casting:
            torch.set_autocast_enabled(kind, False)
        with torch.inference_mode(False), torch.no_grad():
            yield
    finally:
        for kind in casting:
            torch.set_autocast_enabled(kind, True)


def check_device_name(device: str | torch.device | None) -> None:
    """The device need not be there, and is not started."""
    try:
        torch.device(device or CPU)
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f'device={device!r} names no device. Use "cpu", or leave it out'
        ) from error


def as_device(device: str | torch.device | None) -> torch.device | None:
    if device is None:
        return None
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise ValueError(
            f'device={device!r} is not available here. Use "cpu", or leave it out'
        ) from error


def solving_device(device: torch.device) -> torch.device:
    """`device`, or the CPU if it lacks something that a solve needs."""
    return CPU if device != CPU and _is_refused(device) else device


def takes_threads(device: torch.device) -> bool:
    return device.type != "mps"  # two threads there can abort the process: pytorch issue 197805


@functools.cache
def _is_refused(device: torch.device) -> bool:
    """It says why, once for each device."""
    try:
        if not takes_threads(device):
            raise RuntimeError("two threads there can abort the process")
        matrix, rows = torch.eye(2, device=device), torch.arange(2, device=device)
        torch.linalg.eigh(matrix.double())
        torch.linalg.solve_triangular(torch.linalg.cholesky_ex(matrix).L, matrix, upper=False)
        torch.nn.functional.embedding_bag(rows, matrix, rows, mode="sum")
    except (TypeError, RuntimeError) as error:
        logging.getLogger("mmdbatch").warning(
            f"No solve can run on {device}, so it runs on the CPU. The batches are as good, and "
            f'device="cpu" avoids this message. The cause: {error}'
        )
        return True
    return False
