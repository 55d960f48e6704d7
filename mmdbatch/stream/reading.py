"""The features and labels of a pool's samples."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.extractors import Reader, callable_reader, choose_reader
from ..data.fields import Fields, are_tokens, find_fields, is_label
from ..data.labels import Targets, given_targets, locates_labels
from ..data.signals import count_tokens, is_mask_of
from ..data.source import spread_over
from ..data.tensors import NotNumeric, Parts, as_tensor
from ..support.arrays import spans
from ..support.devices import to_host
from ..support.messages import warn
from .pool import Pool

_CHUNK_VALUES, _CALLABLE_ROWS = 2**24, 256


def fields_of(pool: Pool, features: Any, labels: Any) -> Fields:
    rows = spread_over(range(sum(pool.sizes))).tolist()
    samples = [pool.sample(row) for row in rows]
    named = locates_labels(labels) and not callable(labels)
    fields = find_fields(samples, rows, labels if named else None)
    unnamed = not isinstance(first := samples[0], Mapping) and isinstance(labels, str)
    if named and (
        fields.label is None or (unnamed and labels not in getattr(first, "_fields", ()))
    ):
        raise ValueError(f'labels={labels!r} names no field of the batches. Use "auto" or None')
    if fields.doubt and labels == "auto" and not _others_are_indices(pool, fields):
        warn(f"In these batches {fields.doubt}. Pass labels= with its name or position, or None")
    return fields.for_callable(samples[0]) if callable(features) else fields


def _others_are_indices(pool: Pool, fields: Fields) -> bool:
    """Whether a tuple's other scalar fields are no floats and never repeat, as labels would."""
    if not isinstance(whole := pool.take(slice(sum(pool.sizes))), tuple | list):
        return False
    others = [each for k, each in enumerate(whole) if k not in (*fields.inputs, fields.label)]
    arrays = [to_host(each) for each in others if np.ndim(each[0]) == 0]
    unique = (each.dtype.kind != "f" and len(np.unique(each)) == len(each) for each in arrays)
    return bool(arrays) and all(unique)


class FeatureReader:
    """Owns the way in which each input field is read, which the first pool that it sees decides."""

    def __init__(self, features: Any) -> None:
        self._features, self._readers = features, dict[int, Reader]()
        self.signals = False  # some field holds images or long series

    def read(self, pool: Pool, fields: Fields) -> list[Tensor]:
        """A matrix for each input field, on the device of that field."""
        n = sum(pool.sizes)
        inputs = fields.input_of(pool.take(slice(n)))
        if callable(self._features):
            read, chunks = callable_reader(self._features), spans(n, _CALLABLE_ROWS)
            if isinstance(inputs, Mapping):
                inputs = [fields.input_of(pool.sample(row)) for row in range(n)]
            return [torch.cat([read(inputs[span]) for span in chunks])]
        if isinstance(inputs, Mapping) and "input_ids" in inputs:
            if self._features != "tokens":
                raise NotNumeric("token ids (text)")
            inputs = inputs["input_ids"]
        elif isinstance(inputs, Mapping):  # the columns of a table
            columns = [_numbers(each, key).reshape(n, -1).double() for key, each in inputs.items()]
            inputs = torch.hstack(columns)
        parts = list(inputs) if isinstance(inputs, Parts) else [inputs]
        if self._features == "tokens" or any(
            is_mask_of(each[:8], parts[0][:8]) for each in parts[1:]
        ):
            return [count_tokens(parts[0].cpu() if isinstance(parts[0], Tensor) else parts[0])]
        return [self._of_field(place, each) for place, each in enumerate(parts)]

    def _of_field(self, place: int, values: Any) -> Tensor:
        if place not in self._readers:
            probe = [as_tensor(values[row]).cpu() for row in spread_over(range(len(values)))]
            self._readers[place], _, signals = choose_reader(self._features, probe, 0)
            self.signals |= signals
        rows = max(1, _CHUNK_VALUES // max(as_tensor(values[0]).numel(), 1))
        chunks = (values[span] for span in spans(len(values), rows))
        return torch.cat([self._readers[place](each) for each in chunks])


def _numbers(values: Any, key: Any) -> Tensor:
    try:
        return as_tensor(values)
    except NotNumeric as error:
        raise NotNumeric(f"{error.found} in {key!r}") from error


def labels_of(pool: Pool, fields: Fields, labels: Any) -> tuple[Targets, list[Any]]:
    """The pool's targets, and the label of each of its classes. A missing label is no error."""
    n = sum(pool.sizes)
    found: Any
    if callable(labels):
        found = [labels(pool.sample(row)) for row in range(n)]
    else:
        found = None if labels is None else fields.label_of(pool.take(slice(n)))
    if found is None or isinstance(found, Mapping):
        return Targets(), []
    if isinstance(found, Tensor):
        found = to_host(found.float() if found.dtype == torch.bfloat16 else found)
    if not (found[0] is None or is_label(found[0])) or are_tokens(found[:64]):
        return Targets(), []
    try:
        array = to_host(found).reshape(n, -1)
    except (ValueError, RuntimeError):  # sequences of varying length are not labels
        return Targets(), []
    if array.dtype == object:
        text = any(isinstance(each, str) for each in array.flat)
        array = array.astype(str if text else float)
    present = np.isfinite(array).all(1) if array.dtype.kind == "f" else np.ones(n, bool)
    if not present.any():
        return Targets(), []
    if given_targets(array[present], int(present.sum())).classes is None:
        return Targets(values=np.where(np.isfinite(array), array, np.nan).astype(float)), []
    column = array[:, 0] if array.shape[1] == 1 else array.argmax(1)
    names, classes = np.unique(
        np.where(present, column, np.inf) if not present.all() else column, return_inverse=True
    )
    return Targets(classes=classes), names.tolist()
