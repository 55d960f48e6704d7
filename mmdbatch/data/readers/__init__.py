"""A reader for each family of datasets, and the choice between them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    IterableDataset,
    Sampler,
    Subset,
    TensorDataset,
)

from ..samples import target_key
from .arrays import ArraysSource
from .items import ItemsSource, reader_of
from .nested import ConcatSource, SubsetSource
from .source import Source

_IN_MEMORY_SETS = ("torchvision.datasets.mnist.MNIST", "torchvision.datasets.cifar.CIFAR10")


def open_source(data: Any, *, raw: bool, column: str | None = None) -> Source:
    """With `raw`, images come without the dataset's transforms. `column` names the labels."""
    _check_map_style(data)
    getter = type(data).__getitem__
    if getter is Subset.__getitem__:
        return SubsetSource(open_source(data.dataset, raw=raw, column=column), data.indices)
    if getter is ConcatDataset.__getitem__:
        return ConcatSource([open_source(part, raw=raw, column=column) for part in data.datasets])
    if getter is TensorDataset.__getitem__:
        return ArraysSource(*data.tensors[:2])
    if hasattr(data, "columns") and hasattr(data, "to_numpy"):
        if column is None:
            return ArraysSource(data.to_numpy())
        labels = data[target_key(data.columns, column)].to_numpy()
        return ArraysSource(data.drop(columns=column).to_numpy(), labels)
    if hasattr(data, "to_numpy") or hasattr(data, "tocsr"):
        return ArraysSource(data.to_numpy() if hasattr(data, "to_numpy") else data.tocsr())
    if isinstance(data, Tensor | np.ndarray):
        return ArraysSource(data)
    items = ItemsSource(data, raw, column)
    if raw and reader_of(data) in _IN_MEMORY_SETS:
        return ArraysSource(data.data, items.targets(np.arange(len(data))))
    return items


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
