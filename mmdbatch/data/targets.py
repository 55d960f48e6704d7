"""Decide whether targets are classes or continuous values, whatever form they come in."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..support.arrays import Bools, Floats, Ints
from .readers.items import is_label
from .readers.source import Source


@dataclass(frozen=True)
class Targets:
    classes: Ints | None = None  # numbered from 0 in sorted order
    values: Floats | None = None  # n×d: continuous or multi-label
    floats: Floats | None = None  # n×d: the labels as given, if a loss could take them as they are


def read_targets(source: Source, labels: Any) -> Targets:
    """`labels` is "auto", a column name (already known to `source`), an array, or None."""
    if labels is None:
        return Targets()
    if not isinstance(labels, str):
        return _interpret(labels, source.size)
    found = source.targets(np.arange(source.size))
    usable = found is not None and (is_label(found[0]) or found[0] is None)
    if usable and isinstance(found, list):  # sequences of varying length are not labels
        usable = len({len(item) for item in found if isinstance(item, list)}) <= 1
    if not usable and labels != "auto":
        raise ValueError(
            f'labels={labels!r} names no column of labels. Use "auto", None, an array, or a '
            "column of a frame or of dict samples"
        )
    return _interpret(found, source.size) if usable else Targets()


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
    _require_present(~np.isfinite(array).all(1))
    if array.shape[1] > 1:
        one_hot = ((array == 0) | (array == 1)).all() and (array.sum(1) == 1).all()
        return _classes(array.argmax(1)) if one_hot else _values(array)
    if array.dtype.kind == "f":
        # Whole numbers that hardly ever repeat are prices or counts, not classes.
        whole = (array == array.round()).all()
        if not whole or len(np.unique(array)) > max(n // 2, 32):
            return _values(array)
        return replace(_classes(array[:, 0]), floats=array.astype(np.float64))
    return _classes(array[:, 0])


def _values(array: NDArray[Any]) -> Targets:
    values = array.astype(np.float64)
    return Targets(values=values, floats=values)


def _classes(labels: NDArray[Any]) -> Targets:
    return Targets(classes=np.unique(labels, return_inverse=True)[1].astype(np.int64))


def _as_array(labels: Any) -> NDArray[Any]:
    if isinstance(labels, Tensor):
        tensor = labels.detach().cpu()
        return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()
    if hasattr(labels, "isna"):
        _require_present(np.asarray(labels.isna()).reshape(len(labels), -1).any(1))
    if hasattr(labels, "__array__") and np.asarray(labels).dtype != object:
        return np.asarray(labels)
    if not hasattr(labels, "__len__"):
        raise TypeError(f'labels must be "auto", None, or an array, but got {labels!r}')
    items = np.asarray(labels) if hasattr(labels, "__array__") else labels
    plain = [item.tolist() if hasattr(item, "tolist") else item for item in items]
    _require_present(np.array([item is None or item != item for item in plain], bool))
    try:
        return np.array(plain)
    except ValueError as error:
        raise ValueError(
            "The labels differ in length. Give multi-label targets as rows of 0 and 1"
        ) from error


def _require_present(missing: Bools | np.bool_) -> None:
    if missing.any():
        raise ValueError(
            f"The labels are missing, NaN or infinite, first in row {int(missing.argmax())}. "
            "Give such rows a label, or pass labels=None"
        )
