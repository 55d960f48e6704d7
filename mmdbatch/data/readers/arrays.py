"""Samples that are the rows of one array, or of several."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...support.arrays import Ints
from ..fields import name_of, named_key, of_tuples
from ..samples import Parts
from .source import Notes, Request, Source, select, spread_over


class ArraysSource(Source):
    """`targets` is an array, or a function from a row's number to its label."""

    def __init__(self, inputs: Sequence[Any], targets: Any, notes: Notes) -> None:
        self._inputs, self._targets, self._notes = inputs, targets, notes
        self.size = inputs[0].shape[0]

    def inputs(self, indices: Ints) -> Any:
        chosen = [_dense(select(array, indices)) for array in self._inputs]
        return chosen[0] if len(chosen) == 1 else list(map(Parts, zip(*chosen, strict=True)))

    def targets(self, indices: Ints) -> Any:
        if callable(self._targets):
            return list(map(self._targets, indices.tolist()))
        return select(self._targets, indices)

    @property
    def all_targets(self) -> Any:
        return self._targets

    def notes(self) -> list[Notes]:
        return [self._notes]


def of_array(array: Any, request: Request) -> ArraysSource:
    label = request.label
    if isinstance(label, int) and array.ndim == 2:
        column = named_key(range(array.shape[1]), label)
        others = np.delete(np.arange(array.shape[1]), column)
        rest = array[:, torch.from_numpy(others) if isinstance(array, Tensor) else others]
        notes = Notes("the other columns", f"column {column}")
        return ArraysSource([rest], _dense(array[:, column : column + 1]), notes)
    return ArraysSource([array], by_function(label, array), Notes("the rows", ""))


def of_tensors(dataset: Any, request: Request, rows: Ints | range) -> ArraysSource:
    tensors, probe = dataset.tensors, spread_over(rows)
    if not len(probe) or len(tensors) == 1:
        return ArraysSource(tensors[:1], by_function(request.label, dataset), Notes("field 0", ""))
    fields = of_tuples(
        [list(select(each, probe).cpu()) for each in tensors], probe.tolist(), request.key
    )
    inputs = fields.inputs if request.raw else fields.inputs[:1]
    found = (
        None if fields.label is None or isinstance(request.label, str) else tensors[fields.label]
    )
    return ArraysSource(
        [tensors[k] for k in inputs],
        by_function(request.label, dataset) or found,
        Notes(name_of(inputs), name_of([fields.label]), label_doubt=fields.doubt),
    )


def by_function(label: Any, samples: Any) -> Callable[[int], Any] | None:
    return (lambda index: label(samples[index])) if callable(label) else None


def _dense(array: Any) -> Any:
    return array.toarray() if hasattr(array, "toarray") else array
