"""Decide whether targets are classes or continuous values, whatever form they come in."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..support.arrays import Bools, Floats, Ints, spans
from ..support.messages import progress, warn
from ..support.randomness import fixed_randomness
from ..support.storage import Digest, Streamed
from .datasets import UNLABELLED
from .fields import are_tokens, is_label, one_row, plain
from .source import Source

_TOKEN_BLOCK = 2**16


@dataclass(frozen=True)
class Targets:
    classes: Ints | None = None  # numbered from 0 in sorted order
    values: Floats | None = None  # n×d: continuous or multi-label
    floats: Floats | None = None  # n×d: the labels as given, if a loss could take them as they are
    unlabelled: Bools | None = None  # the samples that have a class only for want of a label
    fingerprint: str | None = None  # of the data, where that is not of `classes` and `values`
    ignored: int = 0  # samples of the class -100, which torch's losses skip

    @cached_property
    def n_classes(self) -> int:
        return 0 if self.classes is None else int(self.classes.max()) + 1

    @cached_property
    def width(self) -> int:
        """The numbers in each sample's label, or 0 if the labels tell no samples apart."""
        return int(self.n_classes > 1) if self.values is None else self.values.shape[1]

    def identity(self, inputs: str) -> str:
        """The fingerprint of the data, given that of its `inputs`."""
        return self.fingerprint or Digest(inputs, self.classes, self.values).hex()

    def __str__(self) -> str:
        if self.classes is not None:
            return f"{self.classes.max() + 1:,} class{'es' * bool(self.classes.any())}"
        return (
            "none" if self.values is None else f"continuous, {self.values.shape[1]} for each sample"
        )


def locates_labels(labels: Any) -> bool:
    """Whether `labels=` is a name, a position or a function, rather than the labels themselves."""
    if isinstance(labels, str):
        return labels != "auto"
    return callable(labels) or (isinstance(labels, int) and not isinstance(labels, bool))


def given_targets(labels: Any, n: int) -> Targets:
    return Targets() if labels is None else _interpret(labels, n)


def read_targets(source: Source, labels: Any, inputs: str) -> Targets:
    """`labels` is "auto", or says where they are, which `source` already knows.

    `inputs` is the fingerprint of the inputs.
    """
    with fixed_randomness():
        first = None if locates_labels(labels) else source.targets(np.arange(source.size)[:64])
        if first is not None and is_label(one_row(first[0])) and are_tokens(first):
            return _of_tokens(source, len(first[0]), inputs) if is_label(first[0]) else Targets()
        found = source.targets(np.arange(source.size))
    if found is not None and not is_label(found[0]) and is_label(one_row(found[0])):
        rows = [plain(one_row(each)) for each in found]
        alike = all(isinstance(row, list) and len(row) == len(rows[0]) for row in rows)
        # Stored states know such data by a fingerprint without its labels.
        known = _interpret(rows, source.size) if alike else Targets()
        return replace(known, fingerprint=Targets().identity(inputs))
    absent = np.zeros(source.size, bool)
    if isinstance(found, list) and (absent := np.array([t is UNLABELLED for t in found])).any():
        found = [target for target in found if target is not UNLABELLED]
    usable = found is not None and (is_label(found[0]) or found[0] is None)
    if usable and isinstance(found, list):  # sequences of varying length are not labels
        usable = len({len(item) for item in found if isinstance(item, list)}) <= 1
    if not usable and locates_labels(labels):
        raise ValueError(
            f'labels={labels!r} names no column of labels. Use "auto", None, an array, a column '
            "name, a position in the sample, or a function from a sample to its label"
        )
    targets = _interpret(found, int((~absent).sum())) if usable else Targets()
    return _with_unlabelled(targets, absent) if usable and absent.any() else targets


def listed_as_targets(found: Any, n: int, named: bool) -> Targets:
    usable = found is not None and is_label(found[0]) and (named or not are_tokens(found[:64]))
    if named and not usable:
        raise ValueError(
            "With features=None no sample is read, and the dataset does not list these labels. "
            "Pass labels= as an array with one for each sample, or leave it out"
        )
    return _interpret(found, n) if usable else Targets()


def _of_tokens(source: Source, length: int, inputs: str) -> Targets:
    """Rows of one length belong to the fingerprint, which takes them in a few at a time."""

    def blocks() -> Iterator[Floats]:
        for span in progress(spans(source.size, max(1, _TOKEN_BLOCK // length)), "labels"):
            rows = source.targets(np.arange(span.start, span.stop))
            if rows is None or any(not is_label(row) or len(row) != length for row in rows):
                raise _Ragged
            yield _as_array(rows).astype(np.float64)

    try:
        return Targets(
            fingerprint=Digest(inputs, None, Streamed((source.size, length), blocks())).hex()
        )
    except _Ragged:
        return Targets()


class _Ragged(Exception):
    pass


def _with_unlabelled(targets: Targets, absent: Bools) -> Targets:
    outcome = "no labels are used" if targets.classes is None else "they count as one more class"
    warn(
        f"{absent.sum():,} samples of the concatenation have no labels, so {outcome}. Pass "
        "labels= with one for each sample, or labels=None"
    )
    if targets.classes is None:
        return Targets()
    classes = np.full(len(absent), targets.classes.max() + 1)
    classes[~absent] = targets.classes
    return Targets(classes, unlabelled=absent)


def _interpret(labels: Any, n: int) -> Targets:
    array = _as_array(labels)
    if array.ndim == 0 or len(array) != n:
        raise ValueError(
            f"labels has {len(array) if array.ndim else 1} entries, but the dataset has {n} "
            "samples. Give one for each sample, or labels=None"
        )
    array = array.reshape(n, -1)
    if array.dtype.kind not in "biuf":
        if array.shape[1] > 1:
            raise ValueError("Text labels must be one string for each sample. Join or encode them")
        return _classes(array[:, 0].astype(str))
    if (classes := _as_class_numbers(array)) is not None:
        return Targets(classes)
    if array.shape[1] > 1 and np.isnan(array).any() and not np.isinf(array).any():
        return _partly_known(array.astype(np.float64))
    _require_present(~np.isfinite(array).all(1))
    if array.shape[1] > 1:
        one_hot = ((array == 0) | (array == 1)).all() and (array.sum(1) == 1).all()
        return _classes(array.argmax(1)) if one_hot else _values(array)
    kinds, floats = np.unique(array), array.dtype.kind == "f"
    # Whole numbers that hardly ever repeat are prices or counts, unless they number many classes.
    numbering = not floats and kinds[0] in (0, 1) and kinds[-1] < 1.1 * len(kinds)
    if (floats and (kinds != kinds.round()).any()) or (
        len(kinds) > max(n // 2, 32) and not numbering
    ):
        return _values(array)
    as_given = array.astype(np.float64)
    ignored = int(np.count_nonzero(as_given == -100))
    return replace(_classes(array[:, 0]), floats=as_given if floats else None, ignored=ignored)


def _as_class_numbers(array: NDArray[Any]) -> Ints | None:
    """The usual labels, 0 to k − 1 with none left out, need no sorting."""
    if array.dtype.kind != "i" or array.shape[1] > 1 or array.min() or array.max() >= len(array):
        return None
    classes = array[:, 0].astype(np.int64)
    return classes if np.bincount(classes).all() else None


def _values(array: NDArray[Any]) -> Targets:
    values = array.astype(np.float64)
    return Targets(values=values, floats=values)


def _partly_known(array: Floats) -> Targets:
    """Several tasks, with NaN for an unknown label. The kernel sees the task's mean there."""
    known = ~np.isnan(array)
    means = np.nansum(array, 0) / known.sum(0).clip(1)
    return Targets(values=np.where(known, array, means), floats=array)


def _classes(labels: NDArray[Any]) -> Targets:
    return Targets(classes=np.unique(labels, return_inverse=True)[1].astype(np.int64))


def _as_array(labels: Any) -> NDArray[Any]:
    if isinstance(labels, Tensor):
        tensor = labels.detach().cpu()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
    if hasattr(labels, "isna") and not _holds_several_floats(labels):
        _require_present(np.asarray(labels.isna()).reshape(len(labels), -1).any(1))
    if hasattr(labels, "__array__") and np.asarray(labels).dtype != object:
        return np.asarray(labels)
    if not hasattr(labels, "__len__"):
        raise TypeError(f'labels must be "auto", None, or an array, but got {labels!r}')
    items = np.asarray(labels) if hasattr(labels, "__array__") else labels
    listed = [item.tolist() if hasattr(item, "tolist") else item for item in items]
    _require_present(np.array([item is None or item != item for item in listed], bool))
    try:
        return np.array(listed)
    except ValueError as error:
        raise ValueError(
            "The labels differ in length. Give multi-label targets as rows of 0 and 1"
        ) from error


def _holds_several_floats(frame: Any) -> bool:
    return frame.ndim == 2 and np.asarray(frame).dtype.kind == "f"


def _require_present(missing: Bools | np.bool_) -> None:
    if missing.any():
        raise ValueError(
            f"The labels are missing, NaN or infinite, first in row {int(missing.argmax())}. "
            "Give such rows a label, or pass labels=None"
        )
