"""Small helpers that several stages share."""

from __future__ import annotations

import difflib
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import inf
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from tqdm.auto import tqdm

Ints = NDArray[np.int64]
Floats = NDArray[np.floating[Any]]
Bools = NDArray[np.bool_]


def check_int(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but got {value!r}")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but got {value!r}")
    return bool(value)


def check_positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < inf:
        raise ValueError(f"{name} must be a positive number, but got {value!r}")
    return float(value)


def check_range(name: str, value: object) -> None:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be a pair (first, last), but got {value!r}")
    for end in value:
        check_positive(f"Each end of {name}", end)


def check_name(kind: str, value: object, known: Iterable[str]) -> str:
    """Return the known name that `value` spells, in any letter case."""
    names = list(known)
    spelt = value.strip().lower() if isinstance(value, str) else ""
    if spelt in names:
        return spelt
    close = difflib.get_close_matches(spelt, names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown {kind} {value!r}.{hint} Choose from: {', '.join(names)}")


def seeded(seed: int, *path: int) -> np.random.Generator:
    """An independent stream for each (seed, path), so `seed + epoch` cannot collide."""
    return np.random.default_rng(np.random.SeedSequence(seed % 2**64, spawn_key=path))


def spans(total: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, total)) for first in range(0, total, step)]


def progress(items: Iterable[Any], label: str, total: int | None = None) -> Iterable[Any]:
    """A progress bar that appears only once the work has taken a while."""
    bar: Iterable[Any] = tqdm(items, desc=f"mmdbatch: {label}", total=total, delay=5, leave=False)
    return bar


def rank_within(sorted_keys: Ints) -> tuple[Ints, Ints]:
    """Each entry's place in its run of equal keys, and that run's length."""
    firsts = np.flatnonzero(np.diff(sorted_keys, prepend=sorted_keys[:1] - 1))
    lengths = np.diff(firsts, append=len(sorted_keys))
    return np.arange(len(sorted_keys)) - np.repeat(firsts, lengths), np.repeat(lengths, lengths)


def members(keys: Ints, count: int) -> list[Ints]:
    """The positions that hold key 0, key 1, ..., key `count` − 1."""
    ends = np.cumsum(np.bincount(keys, minlength=count))
    return np.split(np.argsort(keys, kind="stable"), ends[:-1])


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
