"""Subsets and concatenations of other datasets."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...support.arrays import Ints
from ...support.devices import to_host
from .source import Notes, Source
from .stand_in import length

Opener = Callable[[Any, Ints | range], Source]  # a dataset, and the rows of it that are used
UNLABELLED = object()  # the target of a sample from a part that has none


class SubsetSource(Source):
    def __init__(self, subset: Any, rows: Ints | range, open_part: Opener) -> None:
        chosen, whole = to_host(subset.indices).astype(np.int64), length(subset.dataset)
        if ((chosen >= whole) | (chosen < -whole)).any():
            raise ValueError(f"A Subset has indices outside its dataset of {whole} samples")
        self._indices, self.size = chosen % max(whole, 1), len(chosen)
        used = self._indices if isinstance(rows, range) else self._indices[rows]
        self._parent = open_part(subset.dataset, np.unique(used))

    def inputs(self, indices: Ints) -> Any:
        return self._parent.inputs(self._indices[indices])

    def targets(self, indices: Ints) -> Any:
        return self._parent.targets(self._indices[indices])

    def notes(self) -> list[Notes]:
        return self._parent.notes()

    def files(self, indices: Ints) -> list[str] | None:
        return self._parent.files(self._indices[indices])


class ConcatSource(Source):
    def __init__(self, concat: Any, rows: Ints | range, open_part: Opener) -> None:
        self._firsts = np.array([0, *concat.cumulative_sizes])
        self.size = int(self._firsts[-1])
        used = np.arange(self.size) if isinstance(rows, range) else rows
        shares = np.split(used, np.searchsorted(used, self._firsts[1:-1]))
        self._parts = {
            k: open_part(concat.datasets[k], share - self._firsts[k])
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
