"""Read `lengths=` into one number for each sample."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import narwhals
import numpy as np
from torch import Tensor

from ..support.arrays import Floats
from ..support.callers import warn
from ..support.progress import progress
from ..support.randomness import fixed_randomness
from .fields import plain
from .readers import check_map_style, size_of
from .readers.columns import cells_of, column_names, is_frame
from .readers.source import sample_at
from .readers.stand_in import StandIn


def read_lengths(data: Any, lengths: Any) -> Floats | None:
    """`lengths` is as the user gave it. The result is None without any, or if all are equal."""
    if lengths is None:
        return None
    if not is_frame(data):
        check_map_style(data)
    if isinstance(lengths, str):
        lengths = _column(data, lengths)
    elif callable(lengths):
        function, lengths = lengths, _of_each_sample(data, lengths)
        if function is len and len(set(lengths)) == 1:
            warn(
                f"The lengths all come out equal, at {lengths[0]}, so no padding is saved. len of "
                "a tuple or a dict counts its fields. Pass a function that measures the sequence, "
                "such as lambda sample: len(sample[0])"
            )
    return checked_lengths(lengths, size_of(data))


def checked_lengths(lengths: Any, n: int) -> Floats | None:
    if isinstance(lengths, Tensor):
        lengths = lengths.detach().cpu()
        lengths = lengths.double() if lengths.is_floating_point() else lengths
    if not isinstance(lengths, Iterable) or isinstance(lengths, Mapping | set | bytes):
        raise TypeError(
            f"lengths is of type {type(lengths).__name__}. Pass one number for each sample, a "
            "column's name, or a function of the sample"
        )
    values = _as_numbers(lengths)
    if len(values) != n:
        raise ValueError(
            f"lengths has {len(values):,} entries, but the dataset has {n:,} samples. Give one "
            "for each sample"
        )
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise ValueError(
            f"lengths must be finite and not negative, but row {bad.argmax()} has "
            f"{values[bad.argmax()]}. Correct it, or leave that sample out"
        )
    return values if (values != values[:1]).any() else None


def _as_numbers(lengths: Any) -> Floats:
    if hasattr(lengths, "__array__"):
        lengths = np.atleast_1d(np.asarray(lengths))
        lengths = lengths[:, 0] if lengths.shape[1:] == (1,) else lengths
        if lengths.ndim == 1 and lengths.dtype.kind in "iuf":
            return np.array(lengths, float)
    values = [plain(value) for value in lengths]
    for row, value in enumerate(values):
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(
                f"lengths must be numbers, but row {row} has {value!r:.60}. Give each sample's "
                "length, such as its count of tokens"
            )
    return np.array(values, float)


def _column(data: Any, name: str) -> list[Any]:
    """A column of sequences stands for their lengths, along the first axis that varies."""

    def require(names: Iterable[Any]) -> None:
        if name not in (names := list(names)):
            fix = f"Choose from: {names}" if names else "Pass a function of the sample"
            raise ValueError(f"lengths={name!r} is not a column or field. {fix}")

    def field(sample: Any) -> tuple[Any, ...]:
        require(sample if isinstance(sample, Mapping) else getattr(sample, "_fields", ()))
        return _sizes(sample[name] if isinstance(sample, Mapping) else getattr(sample, name))

    if is_frame(data) or name in column_names(data):
        require(column_names(data))
        sizes = list(map(_sizes, cells_of(data, name)))
    else:
        sizes = _of_each_sample(data, field)
    axes = [list(axis) for axis in zip(*sizes, strict=False)] or [[]]
    return next((axis for axis in axes if axis[1:] != axis[:-1]), axes[0])


def _sizes(value: Any) -> tuple[Any, ...]:
    """The size of each axis of a sequence, or else the value itself."""
    if isinstance(value, Tensor | np.ndarray) and value.dtype != object:
        return tuple(value.shape) or (value.item(),)
    if not isinstance(value, list | tuple | np.ndarray):
        return (value,)
    nested = len(value) > 0 and isinstance(value[0], list | tuple | Tensor | np.ndarray)
    return (len(value), *(_sizes(value[0]) if nested else ()))


def _of_each_sample(data: Any, function: Callable[[Any], Any]) -> list[Any]:
    if is_frame(data):
        return [*map(function, narwhals.from_native(data, eager_only=True).iter_rows(named=True))]
    stand_in = StandIn(data, "none")
    with fixed_randomness():
        rows = progress(range(size_of(data)), "lengths")
        return [function(sample_at(stand_in.data, row)) for row in rows]
