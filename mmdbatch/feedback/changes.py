"""One ledger as its difference from another, which is a round's rows and not all of them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints
from .ledger import Ledger

MARKS = "marks"


class Patch(NamedTuple):
    name: str  # a loss, or MARKS
    rows: Ints | None  # None for the whole table
    values: Floats


@dataclass(frozen=True)
class Changes:
    """Holds a ledger without its arrays, and how to make those from another's."""

    bare: Ledger
    patches: list[Patch]

    @classmethod
    def between(cls, base: Ledger | None, ledger: Ledger) -> Changes:
        known, patches = _arrays(base), []
        for name, table in _arrays(ledger).items():
            if name in known and known[name].shape == table.shape:
                rows = np.flatnonzero((known[name].view(np.int32) != table.view(np.int32)).any(1))
                patches.append(Patch(name, rows, table[rows]))
            else:
                patches.append(Patch(name, None, table))
        return cls(replace(ledger, tables={}, marks=None), patches)

    def applied_to(self, base: Ledger | None) -> Ledger:
        known, arrays = _arrays(base), {}
        for name, rows, values in self.patches:
            arrays[name] = values if rows is None else known[name].copy()
            if rows is not None:
                arrays[name][rows] = values
        marks = arrays.pop(MARKS, None)
        return replace(self.bare, tables=arrays, marks=marks)


def _arrays(ledger: Ledger | None) -> dict[str, Floats]:
    if ledger is None:
        return {}
    return {**ledger.tables} if ledger.marks is None else {**ledger.tables, MARKS: ledger.marks}
