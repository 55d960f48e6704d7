"""The labels that a dataset holds in a list or a column, found without reading any sample."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor
from torch.utils.data import ConcatDataset, Subset, TensorDataset

from ...support.devices import to_host
from ..fields import TARGET_KEYS, Key, find_key, named_key
from .arrays import of_array, of_tensors
from .columns import column_names, is_frame, is_hugging_face
from .source import Request, select
from .stock import listed_labels
from .tables import of_frame


def listed_field(data: Any, key: Key | None) -> str:
    """Where `listed_targets` finds them, in words."""
    getter = getattr(type(data), "__getitem__", None)
    if getter is Subset.__getitem__:
        return listed_field(data.dataset, key)
    if getter is TensorDataset.__getitem__:
        return of_tensors(data, Request(True, key), range(len(data))).notes()[0].label
    return "as listed"


def listed_targets(data: Any, key: Key | None) -> Any:
    """An array or a list with an entry for each sample, or None. `key` is the user's, if any."""
    request, getter = Request(True, key), getattr(type(data), "__getitem__", None)
    if is_frame(data):
        return None if key is None else of_frame(data, request).targets(np.arange(len(data)))
    if isinstance(data, Tensor | np.ndarray):
        return of_array(data, request).all_targets
    if getter is TensorDataset.__getitem__:
        return of_tensors(data, request, range(len(data))).all_targets
    if getter is Subset.__getitem__:
        return select(listed_targets(data.dataset, key), to_host(data.indices).astype(np.int64))
    if getter is ConcatDataset.__getitem__:
        parts = [listed_targets(part, key) for part in data.datasets]
        known = all(part is not None for part in parts)
        return [label for part in parts for label in to_host(part).tolist()] if known else None
    if getter is None:
        return None
    if not is_hugging_face(data):
        return listed_labels(data, None, np.arange(len(data))) if key in (None, 1) else None
    names = column_names(data)
    name = find_key(names, TARGET_KEYS) if key is None else named_key(names, key)
    scalar = name is not None and type(data.features[name]).__name__ in ("Value", "ClassLabel")
    return listed_labels(data, name, np.arange(len(data))) if scalar else None
