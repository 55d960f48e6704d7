"""What every reader of a dataset offers, and the readers of arrays."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Ints
from ..support.devices import take
from .fields import Key, known, name_of, named_key, of_tuples
from .tensors import Parts

_PROBE = 64


@dataclass(frozen=True)
class Request:
    raw: bool  # the inputs are for our own features, not for the user's callable
    label: Key | Callable[[Any], Any] | None = None  # where the user says that the labels are

    inputs: tuple[str, ...] = ()  # the fields that the user says to go by

    @property
    def key(self) -> Key | None:
        return None if callable(self.label) else self.label


@dataclass(frozen=True)
class Notes:
    """What a reader understood, in words."""

    input: str
    label: str
    transforms: str = "none"
    input_doubt: str | None = None
    label_doubt: str | None = None


class Source(ABC):
    size: int

    @abstractmethod
    def inputs(self, indices: Ints) -> Any:
        """The inputs of these samples: an array, or a list."""

    @abstractmethod
    def targets(self, indices: Ints) -> Any:
        """Their targets as an array or a list, or None if the data has none."""

    @abstractmethod
    def notes(self) -> list[Notes]:
        """One for each dataset that the samples come from."""

    def files(self, indices: Ints) -> list[str] | None:
        """The files that alone decide these inputs, if that is known."""
        return None


def spread_over(rows: Ints | range) -> Ints:
    """A few of `rows`, evenly spaced, from which to judge them all."""
    places = np.unique(np.linspace(0, len(rows) - 1, _PROBE * bool(len(rows))).astype(np.int64))
    return places if isinstance(rows, range) else rows[places]


def select(values: Any, indices: Ints) -> Any:
    if isinstance(values, Tensor):
        return take(values.detach(), indices)
    if isinstance(values, list | tuple):
        return [values[index] for index in indices]
    return None if values is None else values[indices]


def sample_at(data: Any, row: int) -> Any:
    if (sample := data[row]) is None:
        raise ValueError(
            f"The dataset gives None for its sample {row}. Leave such samples out with a Subset. "
            "Or pass features=None, and give observe() the indices= of the samples that are left"
        )
    return sample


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

    def notes(self) -> list[Notes]:
        return [self._notes]


def of_array(array: Any, request: Request) -> ArraysSource:
    known(request.inputs, ())  # its columns have no names
    label = request.label
    if isinstance(label, int) and array.ndim == 2:
        column = named_key(range(array.shape[1]), label)
        others = np.delete(np.arange(array.shape[1]), column)
        rest = array[:, torch.from_numpy(others) if isinstance(array, Tensor) else others]
        notes = Notes("the other columns", f"column {column}")
        return ArraysSource([rest], _dense(array[:, column : column + 1]), notes)
    return ArraysSource([array], by_function(label, array), Notes("the rows", ""))


def of_tensors(dataset: Any, request: Request, rows: Ints | range) -> ArraysSource:
    known(request.inputs, ())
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
