"""Samples that are the rows of an array."""

from __future__ import annotations

from typing import Any

from ...support.arrays import Ints
from .source import Source, select


class ArraysSource(Source):
    def __init__(self, inputs: Any, targets: Any = None) -> None:
        self._inputs, self._targets, self.size = inputs, targets, inputs.shape[0]

    def inputs(self, indices: Ints) -> Any:
        chosen = select(self._inputs, indices)
        return chosen.toarray() if hasattr(chosen, "toarray") else chosen

    def targets(self, indices: Ints) -> Any:
        return select(self._targets, indices)
