"""Subsets and concatenations of other datasets."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...support.arrays import Ints
from .source import Source


class SubsetSource(Source):
    def __init__(self, parent: Source, indices: Any) -> None:
        chosen = np.asarray(indices, np.int64)
        if ((chosen >= parent.size) | (chosen < -parent.size)).any():
            raise ValueError(f"A Subset has indices outside its dataset of {parent.size} samples")
        self._parent, self._indices, self.size = parent, chosen % max(parent.size, 1), len(chosen)

    def inputs(self, indices: Ints) -> Any:
        return self._parent.inputs(self._indices[indices])

    def targets(self, indices: Ints) -> Any:
        return self._parent.targets(self._indices[indices])

    def files(self, indices: Ints) -> list[str] | None:
        return self._parent.files(self._indices[indices])


class ConcatSource(Source):
    def __init__(self, parts: list[Source]) -> None:
        self._parts = parts
        self._firsts = np.cumsum([0, *(part.size for part in parts)])
        self.size = int(self._firsts[-1])

    def _gather(self, method: str, indices: Ints) -> Any:
        owner = np.searchsorted(self._firsts, indices, side="right") - 1
        gathered: list[Any] = [None] * len(indices)
        for part in np.unique(owner):
            places = np.flatnonzero(owner == part)
            values = getattr(self._parts[part], method)(indices[places] - self._firsts[part])
            if values is None:
                return None
            for place, value in zip(places, values, strict=True):
                gathered[place] = value
        return gathered

    def inputs(self, indices: Ints) -> Any:
        return self._gather("inputs", indices)

    def targets(self, indices: Ints) -> Any:
        return self._gather("targets", indices)

    def files(self, indices: Ints) -> list[str] | None:
        paths: list[str] | None = self._gather("files", indices)
        return paths
