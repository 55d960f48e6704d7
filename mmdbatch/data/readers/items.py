"""Any dataset with `__getitem__`."""

from __future__ import annotations

import copy
from contextlib import suppress
from typing import Any

import numpy as np
from PIL.Image import Image
from torch import Tensor

from ...support.arrays import Ints, spans
from ...support.progress import progress
from ...support.randomness import fixed_randomness
from ..samples import split_sample, target_key
from .source import Source, select


class ItemsSource(Source):
    """Anything with `__getitem__`. Targets are kept as inputs pass, so nothing is read twice."""

    def __init__(self, data: Any, raw: bool, column: str | None) -> None:
        self.size, self._column = len(data), column
        self._data = _without_transforms(data, column) if raw and self.size else data
        self._seen: dict[int, Any] = {}

    def _read(self, indices: Ints) -> list[tuple[Any, Any]]:
        with fixed_randomness(int(indices[0])):
            if hasattr(self._data, "column_names"):  # Hugging Face reads rows far faster in bulk
                samples = self._data.__getitems__(indices.tolist())
            else:
                samples = [self._data[index] for index in indices.tolist()]
        return [split_sample(sample, self._column) for sample in samples]

    def inputs(self, indices: Ints) -> Any:
        inputs, targets = zip(*self._read(indices), strict=True)
        if is_label(targets[0]):
            self._seen.update(zip(indices.tolist(), map(_plain, targets), strict=True))
        return list(inputs)

    def targets(self, indices: Ints) -> Any:
        if not is_label(self._read(indices[:1])[0][1]):
            return None
        unseen = np.array([index for index in indices.tolist() if index not in self._seen])
        listed = self._listed_targets() if len(unseen) else None
        if listed is not None:
            return select(listed, indices)
        for span in progress(spans(len(unseen), 256), "labels"):
            self.inputs(unseen[span])
        return [self._seen.get(index) for index in indices.tolist()]

    def _listed_targets(self) -> Any:
        """Targets that the dataset lists, if they match what it returns for a few samples."""
        data = self._data
        if hasattr(data, "column_names"):
            key = self._column or target_key(data.column_names, None)
            found = list(data.with_format(None)[key][:]) if key in data.column_names else None
        else:
            found = getattr(data, "targets", getattr(data, "labels", None))
        if not isinstance(found, list | Tensor | np.ndarray) or len(found) != self.size:
            return None
        probe = np.linspace(0, self.size - 1, 16).astype(np.int64)
        pairs = zip(select(found, probe), self._read(probe), strict=True)
        return found if all(_plain(given) == _plain(read[1]) for given, read in pairs) else None

    def files(self, indices: Ints) -> list[str] | None:
        data = self._data
        stock = reader_of(data) == "torchvision.datasets.folder.DatasetFolder"
        if stock and data.transform is _unchanged and data.loader.__module__.startswith("torchv"):
            return [str(data.samples[index][0]) for index in indices]
        return None


def reader_of(data: Any) -> str:
    """The class that defines `__getitem__`, by name, so that torchvision need not be installed."""
    owner = next(cls for cls in type(data).__mro__ if "__getitem__" in vars(cls))
    return f"{owner.__module__}.{owner.__qualname__}"


def is_label(target: Any) -> bool:
    """Classes and vectors guide the batches. Masks, boxes and token sequences do not."""
    if isinstance(target, list | tuple):
        return 0 < len(target) <= 4096 and isinstance(target[0], int | float | np.number)
    if isinstance(target, Tensor | np.ndarray):
        return target.ndim == 0 or (target.ndim == 1 and 0 < len(target) <= 4096)
    return isinstance(target, str | bytes | int | float | np.generic)


def _plain(target: Any) -> Any:
    return target.tolist() if hasattr(target, "tolist") else target


def _unchanged(image: Any) -> Any:
    return image


def _without_transforms(data: Any, column: str | None) -> Any:
    """A shallow copy of `data` that skips its transforms, if what lies under them is an image."""
    if hasattr(data, "column_names"):
        if data.format["type"] != "custom":
            return data
        bare = data.with_format(None)
    elif hasattr(data, "transform"):
        bare = copy.copy(data)
    else:
        return data
    with suppress(Exception), fixed_randomness():  # the dataset may depend on its transform
        if not hasattr(data, "column_names"):
            bare.transform = _unchanged
        image = split_sample(bare[0], column)[0]
        if isinstance(image, Image) or (image.ndim >= 2 and "uint8" in str(image.dtype)):
            return bare
    return data
