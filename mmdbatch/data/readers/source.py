"""What every reader offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ...support.arrays import Ints
from ...support.devices import take
from ..fields import Key

_PROBE = 64


@dataclass(frozen=True)
class Request:
    raw: bool  # the inputs are for our own features, not for the user's callable
    label: Key | Callable[[Any], Any] | None = None  # where the user says that the labels are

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
