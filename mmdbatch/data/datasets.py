"""The choice of a reader for a dataset, and the readers of subsets and concatenations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor
from torch.utils import data as torch_data
from torch.utils.data import ConcatDataset, Subset, TensorDataset

from ..support.arrays import Ints
from ..support.devices import to_host
from .copies import size_of
from .fields import TARGET_KEYS, Key, find_fields, find_key, named_key
from .frames import column_names, is_frame, is_hugging_face, of_frame, of_hugging_face
from .items import ItemsSource, listed_labels
from .source import Notes, Request, Source, of_array, of_tensors, select, spread_over

UNLABELLED = object()  # the target of a sample from a part that has none


def open_source(data: Any, *, raw: bool, label: Any = None, inputs: tuple[str, ...] = ()) -> Source:
    """With `raw`, inputs come without augmentation. `label` is a name, position or function."""
    return _open(Request(raw, label, inputs), data, None)


def _open(request: Request, data: Any, rows: Ints | range | None) -> Source:
    """Only `rows` are ever read, since a Subset may be there to leave out broken samples."""
    if is_frame(data):
        return of_frame(data, request)
    check_map_style(data)
    if isinstance(data, Tensor | np.ndarray):
        return of_array(data, request)
    if hasattr(type(data), "tocsr") or hasattr(type(data), "to_numpy"):
        return of_array(data.tocsr() if hasattr(data, "tocsr") else data.to_numpy(), request)
    getter, rows = type(data).__getitem__, range(size_of(data)) if rows is None else rows
    if getter is Subset.__getitem__:
        return SubsetSource(data, rows, request)
    if getter is ConcatDataset.__getitem__:
        return ConcatSource(data, rows, request)
    if getter is TensorDataset.__getitem__:
        return of_tensors(data, request, rows)
    if request.raw and len(rows) and is_hugging_face(data) and data.format["type"] != "custom":
        probe = spread_over(rows).tolist()
        fields = find_fields(data.__getitems__(probe), probe, request.key, request.inputs)
        if table := of_hugging_face(data, fields, request):
            return table
    return ItemsSource(data, request, rows)


def check_map_style(data: Any) -> None:
    """Raise unless `data` can be indexed by the sampler."""
    if is_frame(data):
        return
    kind = type(data).__name__
    if isinstance(data, torch_data.Sampler):
        raise ValueError(
            f"MMDBatchSampler needs the dataset, but got a {kind}. If Lightning is rebuilding the "
            "batch sampler: use for_lightning or for_fabric of mmdbatch.integrations, or shard it "
            "yourself and set use_distributed_sampler=False. Give predict() a plain DataLoader"
        )
    if isinstance(data, torch_data.DataLoader):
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
        if hasattr(type(data), "__len__") and not isinstance(data, torch_data.IterableDataset):
            return
    raise TypeError(
        f"data must be a map-style dataset or an array, but {kind} is iterable only, or has no "
        "len(). Batches are chosen by index. For a stream, use MMDBuffer(dataset, batch_size)"
    )


def _are_inputs_and_labels(data: Any) -> bool:
    """And no dataset of two samples, which would be a list of arrays with as many axes."""
    if type(data) not in (tuple, list) or len(data) != 2:
        return False
    first, second = (tuple(getattr(each, "shape", ())) for each in data)
    unlike = len(first) != len(second) or (type(data) is tuple and first != second)
    return unlike and first[:1] == second[:1]


class SubsetSource(Source):
    def __init__(self, subset: Any, rows: Ints | range, request: Request) -> None:
        chosen, whole = to_host(subset.indices).astype(np.int64), size_of(subset.dataset)
        if ((chosen >= whole) | (chosen < -whole)).any():
            raise ValueError(f"A Subset has indices outside its dataset of {whole} samples")
        self._indices, self.size = chosen % max(whole, 1), len(chosen)
        used = self._indices if isinstance(rows, range) else self._indices[rows]
        self._parent = _open(request, subset.dataset, np.unique(used))

    def inputs(self, indices: Ints) -> Any:
        return self._parent.inputs(self._indices[indices])

    def targets(self, indices: Ints) -> Any:
        return self._parent.targets(self._indices[indices])

    def notes(self) -> list[Notes]:
        return self._parent.notes()

    def files(self, indices: Ints) -> list[str] | None:
        return self._parent.files(self._indices[indices])


class ConcatSource(Source):
    def __init__(self, concat: Any, rows: Ints | range, request: Request) -> None:
        self._firsts = np.array([0, *concat.cumulative_sizes])
        self.size = int(self._firsts[-1])
        used = np.arange(self.size) if isinstance(rows, range) else rows
        shares = np.split(used, np.searchsorted(used, self._firsts[1:-1]))
        self._parts = {
            k: _open(request, concat.datasets[k], share - self._firsts[k])
            for k, share in enumerate(shares)
            if len(share)
        }

    def _gather(self, method: str, indices: Ints) -> list[Any]:
        owner = np.searchsorted(self._firsts, indices, side="right") - 1
        gathered: list[Any] = [UNLABELLED] * len(indices)
        for part in np.unique(owner).tolist():
            places = np.flatnonzero(owner == part)
            values = getattr(self._parts[part], method)(indices[places] - self._firsts[part])
            for place, value in zip(places, () if values is None else values, strict=False):
                gathered[place] = value
        return gathered

    def inputs(self, indices: Ints) -> Any:
        return self._gather("inputs", indices)

    def targets(self, indices: Ints) -> Any:
        found = self._gather("targets", indices)
        return None if all(target is UNLABELLED for target in found) else found

    def notes(self) -> list[Notes]:
        return [note for part in self._parts.values() for note in part.notes()]

    def files(self, indices: Ints) -> list[str] | None:
        paths = self._gather("files", indices)
        return None if UNLABELLED in paths else paths


def listed_targets(data: Any, key: Key | None) -> tuple[Any, str]:
    """Find any labels that a dataset lists, and say where. It reads no sample."""
    request, getter = Request(True, key), getattr(type(data), "__getitem__", None)
    found = None
    if getter is Subset.__getitem__:
        found, where = listed_targets(data.dataset, key)
        return select(found, to_host(data.indices).astype(np.int64)), where
    if (
        is_frame(data)
        or isinstance(data, Tensor | np.ndarray)
        or getter is TensorDataset.__getitem__
    ):
        source = _open(request, data, None)
        return source.targets(np.arange(source.size)), source.notes()[0].label
    if getter is ConcatDataset.__getitem__:
        parts = [listed_targets(part, key)[0] for part in data.datasets]
        if all(part is not None for part in parts):
            found = [label for part in parts for label in to_host(part).tolist()]
    elif is_hugging_face(data):
        names = column_names(data)
        name = find_key(names, TARGET_KEYS) if key is None else named_key(names, key)
        if name is not None and type(data.features[name]).__name__ in ("Value", "ClassLabel"):
            found = listed_labels(data, name, np.arange(len(data)))
    elif getter is not None and key in (None, 1):
        found = listed_labels(data, None, np.arange(len(data)))
    return found, "as listed"
