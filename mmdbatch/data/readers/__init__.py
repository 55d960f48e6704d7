"""A reader for each family of datasets, and the choice between them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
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

from ...support.arrays import Ints
from ..fields import find_fields
from .arrays import of_array, of_tensors
from .columns import is_frame, is_hugging_face
from .items import ItemsSource
from .nested import ConcatSource, SubsetSource
from .source import Request, Source, spread_over
from .stand_in import length
from .tables import of_frame, of_hugging_face


def open_source(data: Any, *, raw: bool, label: Any = None) -> Source:
    """With `raw`, inputs come without augmentation. `label` is a name, position or function."""
    return _open(Request(raw, label), data, None)


def size_of(data: Any) -> int:
    return int(data.shape[0]) if hasattr(type(data), "tocsr") else length(data)


def _open(request: Request, data: Any, rows: Ints | range | None) -> Source:
    """Only `rows` are ever read, since a Subset may be there to leave out broken samples."""
    if is_frame(data):
        return of_frame(data, request)
    check_map_style(data)
    if isinstance(data, Tensor | np.ndarray):
        return of_array(data, request)
    if hasattr(type(data), "tocsr") or hasattr(type(data), "to_numpy"):
        return of_array(data.tocsr() if hasattr(data, "tocsr") else data.to_numpy(), request)
    getter, rows = type(data).__getitem__, range(length(data)) if rows is None else rows
    if getter is Subset.__getitem__:
        return SubsetSource(data, rows, partial(_open, request))
    if getter is ConcatDataset.__getitem__:
        return ConcatSource(data, rows, partial(_open, request))
    if getter is TensorDataset.__getitem__:
        return of_tensors(data, request, rows)
    if request.raw and len(rows) and is_hugging_face(data) and data.format["type"] != "custom":
        probe = spread_over(rows).tolist()
        fields = find_fields(data.__getitems__(probe), probe, request.key)
        if table := of_hugging_face(data, fields, request):
            return table
    return ItemsSource(data, request, rows)


def check_map_style(data: Any) -> None:
    kind = type(data).__name__
    if isinstance(data, Sampler):
        raise ValueError(
            f"MMDBatchSampler needs the dataset, but got a {kind}. If Lightning is rebuilding the "
            "batch sampler: use for_lightning or for_fabric of mmdbatch.integrations, or shard it "
            "yourself and set use_distributed_sampler=False. Give predict() a plain DataLoader"
        )
    if isinstance(data, DataLoader):
        raise TypeError("MMDBatchSampler needs the dataset, not a DataLoader: pass loader.dataset")
    if isinstance(data, Mapping | str):
        raise TypeError(f"data must be a dataset or an array, not a {kind}: pass its training set")
    if _are_inputs_and_labels(data):
        raise TypeError(
            f"data is a pair of arrays with {data[0].shape[0]:,} rows each. If they are inputs and "
            "labels, pass the first as data and the second as labels=, or make a TensorDataset"
        )
    if hasattr(type(data), "__getitem__") and getattr(data, "ndim", 1) >= 1:
        if hasattr(type(data), "tocsr"):
            return
        if hasattr(type(data), "__len__") and not isinstance(data, IterableDataset):
            return
    raise TypeError(
        f"data must be a map-style dataset or an array, but {kind} is iterable only, or has no "
        "len(). Batches are chosen by index. For a stream, wrap its DataLoader in MMDStream"
    )


def _are_inputs_and_labels(data: Any) -> bool:
    """And no dataset of two samples, which would be a list of arrays with as many axes."""
    if type(data) not in (tuple, list) or len(data) != 2:
        return False
    first, second = (tuple(getattr(each, "shape", ())) for each in data)
    unlike = len(first) != len(second) or (type(data) is tuple and first != second)
    return unlike and first[:1] == second[:1]
