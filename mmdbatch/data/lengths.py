"""Read `lengths=` into one number for each sample, and notice ragged samples without it."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import narwhals
import numpy as np
from torch import Tensor
from torch.utils.data import Subset

from ..support.arrays import Floats
from ..support.callers import warn
from ..support.progress import progress
from ..support.randomness import fixed_randomness, seeded
from .fields import find_fields, plain
from .readers import check_map_style, size_of
from .readers.columns import cells_of, column_names, is_frame, is_hugging_face
from .readers.source import sample_at
from .readers.stand_in import StandIn
from .samples import Parts

_FIRST_LOOK, _CLOSER_LOOK = 8, 512  # samples; the second only if the first are ragged
_SEQUENCE_KEYS = ("input_ids", "input_values", "input_features")


def read_lengths(data: Any, lengths: Any) -> Floats | None:
    """`lengths` is as the user gave it. The result is None without any, or if all are equal."""
    if lengths is None:
        return None
    if not is_frame(data):
        check_map_style(data)
    if isinstance(lengths, str):
        lengths = _column(data, lengths)
    elif callable(lengths):
        lengths = _of_each_sample(data, lengths)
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


def ragged_lengths(data: Any, given: Any, may_read: bool) -> Floats | None:
    """For data without lengths that differ. If some were `given`, ragged samples get a warning."""
    if given is None:
        return _some_lengths(data, may_read)
    if _some_lengths(data, may_read or isinstance(given, str) or callable(given)) is not None:
        warn(
            "The lengths all come out equal, though the samples differ in length, so no padding is "
            "saved. Pass lengths= a function that measures the sequence, such as "
            "lambda sample: len(sample[0]). len of a whole sample counts its fields"
        )
    return None


def _some_lengths(data: Any, may_read: bool) -> Floats | None:
    """Those of a random few samples, if their inputs are sequences of several lengths.

    Unless it `may_read`, it looks only at samples that are stored as they are.
    """
    if is_frame(data) or not (may_read or _is_stored(data)):
        return None
    with suppress(Exception), fixed_randomness():  # advice must never fail a run
        stand_in, order = StandIn(data, "none"), seeded(0).permutation(size_of(data))
        for count in (_FIRST_LOOK, _CLOSER_LOOK):
            rows = np.sort(order[:count]).tolist()
            samples = [stand_in.data[row] for row in rows]
            inputs = map(find_fields(samples, rows, None).input_of, samples)
            lengths = np.array([_sequence_length(each) for each in inputs], float)
            if not lengths.std() > 0:
                return None
        return lengths
    return None


def _is_stored(data: Any) -> bool:
    if type(data) is Subset:
        return _is_stored(data.dataset)
    return type(data) is list or (is_hugging_face(data) and data.format["type"] != "custom")


def _sequence_length(value: Any) -> float:
    """NaN for an input that is no sequence, such as an image."""
    if isinstance(value, Parts):
        return _sequence_length(value[0])
    if isinstance(value, Mapping):
        return next((_sequence_length(value[k]) for k in _SEQUENCE_KEYS if k in value), np.nan)
    if isinstance(value, Tensor | np.ndarray):  # time may be either of two axes
        return float(np.prod(value.shape)) if value.ndim in (1, 2) else np.nan
    if isinstance(value, str):
        return len(value.split())
    return len(value) if isinstance(value, list | tuple) else np.nan
