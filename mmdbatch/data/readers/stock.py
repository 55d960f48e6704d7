"""Shortcuts through torchvision's and Hugging Face's own datasets, whose workings are known."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from ...support.arrays import Ints
from .columns import cells_of, column_names, is_hugging_face, reader_of
from .source import select
from .stand_in import Skipped

_IN_MEMORY = ("torchvision.datasets.mnist.MNIST", "torchvision.datasets.cifar.CIFAR10")
_FOLDER = "torchvision.datasets.folder.DatasetFolder"


def images_in_memory(data: Any) -> Any:
    return data.data if reader_of(data) in _IN_MEMORY else None


def image_files(data: Any, indices: Ints) -> list[str] | None:
    bare = reader_of(data) == _FOLDER and isinstance(data.transform, Skipped)
    if bare and getattr(data.loader, "__module__", "").startswith("torchvision"):
        return [str(data.samples[index][0]) for index in indices]
    return None


def listed_labels(data: Any, key: Any, indices: Ints) -> Any:
    """From the list that `__getitem__` reads its labels from. Other datasets' may be stale."""
    reader = reader_of(data)
    if is_hugging_face(data):
        stored = data.format["type"] != "custom" and key in column_names(data)
        return list(cells_of(data, key, indices)) if stored else None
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
