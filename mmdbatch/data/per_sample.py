"""Read `lengths=` and `weights=`, which each give one number for each sample."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import narwhals
import numpy as np
from torch import Tensor

from ..support.arrays import Floats
from ..support.messages import progress, warn
from ..support.randomness import fixed_randomness
from .copies import Copy, size_of
from .datasets import check_map_style
from .fields import plain
from .frames import cells_of, column_names, dropped, is_frame
from .labels import Targets
from .source import sample_at

BALANCED = "balanced"


def read_lengths(data: Any, lengths: Any) -> Floats | None:
    """Return each sample's length, or None if none were given or all are equal."""
    if lengths is None:
        return None
    check_map_style(data)
    found = _column(data, lengths) if isinstance(lengths, str) else lengths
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
    return None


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


def is_a_number_in_a_table(data: Any, name: Any) -> bool:
    """Say whether `name` is a column of numbers, among several others that hold no sequences."""
    if not (isinstance(name, str) and name in (names := column_names(data)) and len(names) > 2):
        return False
    first = {each: next(cells_of(data, each, np.arange(1))) for each in names}
    return isinstance(first[name], numbers.Real) and not any(map(np.ndim, first.values()))


def _column(data: Any, name: str) -> list[Any]:
    """Read a column of lengths, or of sequences, whose length is on the first axis that varies."""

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
