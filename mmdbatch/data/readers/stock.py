"""Shortcuts through torchvision's and Hugging Face's own datasets, whose workings are known."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from ...support.arrays import Ints
from .source import select
from .stand_in import Skipped

_IN_MEMORY = ("torchvision.datasets.mnist.MNIST", "torchvision.datasets.cifar.CIFAR10")
_FOLDER = "torchvision.datasets.folder.DatasetFolder"


def is_hugging_face(data: Any) -> bool:
    return _reader_of(data) == "datasets.arrow_dataset.Dataset"


def images_in_memory(data: Any) -> Any:
    return data.data if _reader_of(data) in _IN_MEMORY else None


def image_files(data: Any, indices: Ints) -> list[str] | None:
    bare = _reader_of(data) == _FOLDER and isinstance(data.transform, Skipped)
    if bare and getattr(data.loader, "__module__", "").startswith("torchvision"):
        return [str(data.samples[index][0]) for index in indices]
    return None


def listed_labels(data: Any, key: Any, indices: Ints) -> Any:
    """From the list that `__getitem__` reads its labels from. Other datasets' may be stale."""
    reader = _reader_of(data)
    if is_hugging_face(data):
        if data.format["type"] == "custom" or key not in data.column_names:
            return None
        column = data.with_format(None).select_columns([key])
        in_order = bool((np.diff(indices) == 1).all())  # a slice is read far faster
        return column[slice(indices[0], indices[-1] + 1) if in_order else indices.tolist()][key]
    if not reader.startswith("torchvision.datasets.") or "wrapper" in reader:
        return None
    names = ("targets", "labels", "_labels")
    found = next((vars(data)[name] for name in names if name in vars(data)), None)
    if reader == _FOLDER:
        found = [label for _, label in data.samples]
    if not isinstance(found, list | Tensor | np.ndarray) or len(found) != len(data):
        return None
    listed = select(found if isinstance(found, list) else found.tolist(), indices)
    change = getattr(data, "target_transform", None)
    return listed if change is None else list(map(change, listed))


def _reader_of(data: Any) -> str:
    """The class that defines `__getitem__`, by name, so that its library need not be installed."""
    owner = next(cls for cls in type(data).__mro__ if "__getitem__" in vars(cls))
    return f"{owner.__module__}.{owner.__qualname__}"
