"""Read `lengths=`, `groups=` and `weights=`, which each give one value for each sample."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from datetime import date, timedelta
from enum import Enum
from typing import Any
from uuid import UUID

import narwhals
import numpy as np
from torch import Tensor

from ..support.arguments import check_positive
from ..support.arrays import Floats, Ints
from ..support.messages import progress, warn
from ..support.randomness import fixed_randomness
from .copies import Copy, size_of
from .datasets import check_map_style
from .fields import plain
from .frames import cells_of, column_names, dropped, is_frame
from .labels import Targets
from .source import sample_at

BALANCED = "balanced"
_KINDS_OF_GROUP = (int, str, tuple, bytes, numbers.Number, Enum, date, timedelta, UUID)


def check_budget(max_tokens: Any, lengths: Any) -> float | None:
    if max_tokens is not None and lengths is None:
        raise ValueError(
            'max_tokens= needs each sample\'s length. Pass lengths=, such as "input_ids"'
        )
    return None if max_tokens is None else check_positive("max_tokens", max_tokens)


def read_lengths(data: Any, lengths: Any, max_tokens: float | None = None) -> Floats | None:
    """Return each sample's length. Without a budget, equal lengths count as none."""
    if lengths is None:
        return None
    check_map_style(data)
    found = _lengths_in(data, lengths) if isinstance(lengths, str) else lengths
    found = _of_each_sample(data, lengths) if callable(lengths) else found
    values = _numbers("lengths", found, size_of(data), "Give one for each sample")
    if (values != values[:1]).any():
        return values
    if lengths is len:
        warn(
            f"The lengths all come out equal, at {values[0]:g}, so no padding is saved. len of a "
            "tuple or a dict counts its fields. Pass a function that measures the sequence, such "
            "as lambda sample: len(sample[0])"
        )
    return None if max_tokens is None else values


def read_groups(data: Any, groups: Any) -> Ints | None:
    """Return a number for each sample's group, counted in the order in which they first appear."""
    if groups is None:
        return None
    check_map_style(data)
    found = _column(data, "groups", groups, _hashable) if isinstance(groups, str) else groups
    found = (
        _of_each_sample(data, lambda each: _hashable(groups(each))) if callable(groups) else found
    )
    if not isinstance(found, Iterable) or isinstance(found, Mapping | set | bytes):
        raise TypeError(f"groups is of type {type(found).__name__}. Pass one group for each sample")
    if not isinstance(found, Tensor) and hasattr(found, "__array__"):
        found = np.asarray(found)
    numbering, codes = dict[Any, int](), []
    for row, group in enumerate(map(_hashable, plain(found))):
        if not isinstance(group, _KINDS_OF_GROUP) or group != group:
            raise ValueError(
                f"groups must be numbers, strings or tuples of them, but row {row} has "
                f"{group!r:.60}. Give that sample a group, or leave it out"
            )
        codes.append(numbering.setdefault(group, len(numbering)))
    if len(codes) != (n := size_of(data)):
        raise ValueError(
            f"groups has {len(codes):,} entries, but the dataset has {n:,} samples. Give one for "
            "each sample"
        )
    return np.array(codes, np.int64)


def _hashable(group: Any) -> Any:
    """Make a tensor or a list, such as a shape, into a value that equals its like."""
    if type(group) in (int, str):
        return group
    group = plain(group)
    return tuple(map(_hashable, group)) if isinstance(group, list | tuple) else group


def read_weights(weights: Any, n: int, targets: Targets) -> Floats | None:
    """Return each sample's weight. A column's name must have been replaced by its values."""
    if weights is None:
        return None
    if not isinstance(weights, str):
        fix = 'Give one for each sample: for classes, that is weights[labels] or weights="balanced"'
        if not (values := _numbers("weights", weights, n, fix)).any():
            raise ValueError(f"All {n} weights are 0, so no sample could come. Raise at least one")
        return values
    if targets.classes is None:
        raise ValueError(
            'weights="balanced" needs class labels, and the sampler has none. Pass labels= '
            "with one class for each sample, or weights= with one number for each sample"
        )
    if targets.ignored:
        warn(
            f'{targets.ignored:,} samples have the label -100, and weights="balanced" gives '
            "them as many visits as any class. If your loss ignores them, pass weights= with "
            "one number for each sample, and 0 for these"
        )
    return 1 / np.bincount(targets.classes)[targets.classes]


def _numbers(name: str, given: Any, n: int, fix: str) -> Floats:
    """Check that the argument `name` holds a finite number of at least 0 for each of n samples."""
    if isinstance(given, Tensor):
        given = given.detach().cpu().double()
    if not isinstance(given, Iterable) or isinstance(given, Mapping | set | bytes):
        raise TypeError(
            f"{name} is of type {type(given).__name__}. Pass one number for each sample"
        )
    if hasattr(given, "__array__"):
        given = np.atleast_1d(np.asarray(given))
        given = given[:, 0] if given.shape[1:] == (1,) else given
    if not (isinstance(given, np.ndarray) and given.ndim == 1 and given.dtype.kind in "biuf"):
        given = [plain(value) for value in given]
        for row, value in enumerate(given):
            if not isinstance(value, numbers.Number) or isinstance(value, complex):
                raise TypeError(f"{name} must be numbers, but row {row} has {value!r:.60}. {fix}")
    if len(values := np.array(given, float)) != n:
        raise ValueError(
            f"{name} has {len(values):,} entries, but the dataset has {n:,} samples. {fix}"
        )
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise ValueError(
            f"{name} must be finite and not negative, but row {bad.argmax()} has "
            f"{values[bad.argmax()]}. Correct it, or leave that sample out"
        )
    return values


def split_off_weights(data: Any, weights: object, labels: Any) -> tuple[Any, object, Any]:
    """If `weights` names a column, which is no input, take it out of the data as its values."""
    if not isinstance(weights, str) or weights == BALANCED:
        return data, weights, labels
    if weights not in column_names(data):
        raise ValueError(
            f"weights={weights!r} names no column of a frame or a Hugging Face dataset. Pass "
            f"{BALANCED!r}, a column's name, or an array with one number for each sample"
        )
    rest, labels = without_column(data, weights, labels)
    return rest, list(cells_of(data, weights)), labels


def without_column(data: Any, name: str, labels: Any) -> tuple[Any, Any]:
    """Drop a column. Also return `labels`, where a position still means the user's column."""
    names, is_position = column_names(data), isinstance(labels, int | np.integer)
    if is_position and not isinstance(labels, bool) and -len(names) <= labels < len(names):
        position, gone = int(labels) % len(names), names.index(name)
        if position == gone:
            raise ValueError(
                f"labels={labels} is the column {name!r}, which another argument names too. To use "
                "it for both, pass one of them as an array"
            )
        labels = position - 1 if position > gone else position
    return dropped(data, name), labels


def is_a_column_of_a_table(data: Any, name: Any) -> bool:
    """Say whether `name` is one of several columns, none of which holds sequences."""
    if not (isinstance(name, str) and name in (names := column_names(data)) and len(names) > 2):
        return False
    return not any(np.ndim(next(cells_of(data, each, np.arange(1)))) for each in names)


def _column(data: Any, argument: str, name: str, read: Callable[[Any], Any]) -> list[Any]:
    """Apply `read` to each cell of the column or field that an argument names."""

    def require(names: Iterable[Any]) -> None:
        if name not in (names := list(names)):
            fix = f"Choose from: {names}" if names else "Pass a function of the sample"
            raise ValueError(f"{argument}={name!r} is not a column or field. {fix}")

    def field(sample: Any) -> Any:
        require(sample if isinstance(sample, Mapping) else getattr(sample, "_fields", ()))
        return read(sample[name] if isinstance(sample, Mapping) else getattr(sample, name))

    if is_frame(data) or name in column_names(data):
        require(column_names(data))
        return list(map(read, cells_of(data, name)))
    return _of_each_sample(data, field)


def _lengths_in(data: Any, name: str) -> list[Any]:
    """Read a column of lengths, or of sequences, whose length is on the first axis that varies."""
    sizes = _column(data, "lengths", name, _sizes)
    axes = [list(axis) for axis in zip(*sizes, strict=False)] or [[]]
    return next((axis for axis in axes if axis[1:] != axis[:-1]), axes[0])


def _sizes(value: Any) -> tuple[Any, ...]:
    """Return the size of each axis of a sequence, or else the value itself."""
    if isinstance(value, Tensor | np.ndarray) and value.dtype != object:
        return tuple(value.shape) or (value.item(),)
    if not isinstance(value, list | tuple | np.ndarray):
        return (value,)
    nested = len(value) > 0 and isinstance(value[0], list | tuple | Tensor | np.ndarray)
    return (len(value), *(_sizes(value[0]) if nested else ()))


def _of_each_sample(data: Any, function: Callable[[Any], Any]) -> list[Any]:
    if is_frame(data):
        return [*map(function, narwhals.from_native(data, eager_only=True).iter_rows(named=True))]
    twin = Copy(data)
    with fixed_randomness():
        rows = progress(range(size_of(data)), "each sample")
        return [function(sample_at(twin.data, row)) for row in rows]
