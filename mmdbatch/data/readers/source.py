"""What every reader offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ...support.arrays import Ints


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


def select(values: Any, indices: Ints) -> Any:
    if isinstance(values, Tensor):
        return values.detach().index_select(0, torch.as_tensor(indices, device=values.device))
    if isinstance(values, list | tuple):
        return [values[index] for index in indices]
    return None if values is None else values[indices]
