"""Read inputs and targets from any map-style dataset, array or frame."""

from __future__ import annotations

import copy
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    IterableDataset,
    Sampler,
    Subset,
    TensorDataset,
)

from .._util import Ints, progress, spans
from .samples import split_sample, target_key

_IN_MEMORY_SETS = ("torchvision.datasets.mnist.MNIST", "torchvision.datasets.cifar.CIFAR10")


class Source(ABC):
    size: int

    @abstractmethod
    def inputs(self, indices: Ints) -> Any:
        """The inputs of these samples: an array, or a list."""

    @abstractmethod
    def targets(self, indices: Ints) -> Any:
        """Their targets as an array or a list, or None if the data has none."""

    def files(self, indices: Ints) -> list[str] | None:
        """The files that alone decide these inputs, if that is known."""
        return None


def open_source(data: Any, *, raw: bool, column: str | None = None) -> Source:
    """With `raw`, images come without the dataset's transforms. `column` names the labels."""
    _check_map_style(data)
    getter = type(data).__getitem__
    if getter is Subset.__getitem__:
        return _Subset(open_source(data.dataset, raw=raw, column=column), data.indices)
    if getter is ConcatDataset.__getitem__:
        return _Concat([open_source(part, raw=raw, column=column) for part in data.datasets])
    if getter is TensorDataset.__getitem__:
        return _Arrays(*data.tensors[:2])
    if hasattr(data, "columns") and hasattr(data, "to_numpy"):
        if column is None:
            return _Arrays(data.to_numpy())
        labels = data[target_key(data.columns, column)].to_numpy()
        return _Arrays(data.drop(columns=column).to_numpy(), labels)
    if hasattr(data, "to_numpy") or hasattr(data, "tocsr"):
        return _Arrays(data.to_numpy() if hasattr(data, "to_numpy") else data.tocsr())
    if isinstance(data, Tensor | np.ndarray):
        return _Arrays(data)
    items = _Items(data, raw, column)
    if raw and _reader_of(data) in _IN_MEMORY_SETS:
        return _Arrays(data.data, items.targets(np.arange(len(data))))
    return items


def _reader_of(data: Any) -> str:
    """The class that defines `__getitem__`, by name, so that torchvision need not be installed."""
    owner = next(cls for cls in type(data).__mro__ if "__getitem__" in vars(cls))
    return f"{owner.__module__}.{owner.__qualname__}"


def _check_map_style(data: Any) -> None:
    kind = type(data).__name__
    if isinstance(data, Sampler):
        raise ValueError(
            f"MMDBatchSampler needs the dataset, but got a {kind}. If Lightning is rebuilding the "
            "batch sampler: set Trainer(use_distributed_sampler=False), pass "
            "num_replicas=trainer.world_size and rank=trainer.global_rank, and use a plain "
            "DataLoader for predict()"
        )
    if isinstance(data, DataLoader):
        raise TypeError("MMDBatchSampler needs the dataset, not a DataLoader: pass loader.dataset")
    if isinstance(data, Mapping | str):
        raise TypeError(f"data must be a dataset or an array, not a {kind}: pass its training set")
    if hasattr(data, "__getitem__") and getattr(data, "ndim", 1) >= 1:
        if hasattr(data, "tocsr"):
            return
        if hasattr(data, "__len__") and not isinstance(data, IterableDataset):
            return
    raise TypeError(
        f"data must be a map-style dataset or an array, but {kind} is iterable only, or has no "
        "len(). Batches are chosen by index: load the stream into a map-style dataset first"
    )


@contextmanager
def fixed_randomness(seed: int = 0) -> Iterator[None]:
    """Run the user's code on known random states, and put the global ones back afterwards."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(gpus):
            random.seed(seed)
            np.random.seed(seed % 2**32)
            torch.default_generator.manual_seed(seed)
            if gpus:
                torch.cuda.manual_seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _select(values: Any, indices: Ints) -> Any:
    if isinstance(values, Tensor):
        return values.detach().index_select(0, torch.as_tensor(indices, device=values.device))
    if isinstance(values, list | tuple):
        return [values[index] for index in indices]
    return None if values is None else values[indices]


class _Arrays(Source):
    def __init__(self, inputs: Any, targets: Any = None) -> None:
        self._inputs, self._targets, self.size = inputs, targets, inputs.shape[0]

    def inputs(self, indices: Ints) -> Any:
        chosen = _select(self._inputs, indices)
        return chosen.toarray() if hasattr(chosen, "toarray") else chosen

    def targets(self, indices: Ints) -> Any:
        return _select(self._targets, indices)


class _Subset(Source):
    def __init__(self, parent: Source, indices: Any) -> None:
        chosen = np.asarray(indices, np.int64)
        if ((chosen >= parent.size) | (chosen < -parent.size)).any():
            raise ValueError(f"A Subset has indices outside its dataset of {parent.size} samples")
        self._parent, self._indices, self.size = parent, chosen % max(parent.size, 1), len(chosen)

    def inputs(self, indices: Ints) -> Any:
        return self._parent.inputs(self._indices[indices])

    def targets(self, indices: Ints) -> Any:
        return self._parent.targets(self._indices[indices])

    def files(self, indices: Ints) -> list[str] | None:
        return self._parent.files(self._indices[indices])


class _Concat(Source):
    def __init__(self, parts: list[Source]) -> None:
        self._parts = parts
        self._firsts = np.cumsum([0, *(part.size for part in parts)])
        self.size = int(self._firsts[-1])

    def _gather(self, method: str, indices: Ints) -> Any:
        owner = np.searchsorted(self._firsts, indices, side="right") - 1
        gathered: list[Any] = [None] * len(indices)
        for part in np.unique(owner):
            places = np.flatnonzero(owner == part)
            values = getattr(self._parts[part], method)(indices[places] - self._firsts[part])
            if values is None:
                return None
            for place, value in zip(places, values, strict=True):
                gathered[place] = value
        return gathered

    def inputs(self, indices: Ints) -> Any:
        return self._gather("inputs", indices)

    def targets(self, indices: Ints) -> Any:
        return self._gather("targets", indices)

    def files(self, indices: Ints) -> list[str] | None:
        paths: list[str] | None = self._gather("files", indices)
        return paths


class _Items(Source):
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
            return _select(listed, indices)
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
        pairs = zip(_select(found, probe), self._read(probe), strict=True)
        return found if all(_plain(given) == _plain(read[1]) for given, read in pairs) else None

    def files(self, indices: Ints) -> list[str] | None:
        data = self._data
        stock = _reader_of(data) == "torchvision.datasets.folder.DatasetFolder"
        if stock and data.transform is _unchanged and data.loader.__module__.startswith("torchv"):
            return [str(data.samples[index][0]) for index in indices]
        return None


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
