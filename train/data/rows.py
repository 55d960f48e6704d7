"""Rows of a table that are no samples."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mmdbatch.support.arrays import Bools
from mmdbatch.support.messages import warn

from .columns import FEW_KINDS, NUMBERS, TEXT, Column, Where, first_of

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)\W*", re.IGNORECASE)
_USUAL_CLASS = 10


def without_a_row_of_totals(columns: list[Column]) -> Bools:
    """The last filled row is one if it alone says so, or if its numbers are the others' sums."""
    kept, filled = np.ones(len(columns[0].cells), bool), sum(~each.missing for each in columns)
    if len(rows := np.flatnonzero(filled > 1)) < 3:
        return kept
    last, sums = rows[-1], []
    for values in (each.values.to_numpy() for each in columns if each.kind == NUMBERS):
        above, own = np.nan_to_num(values[:last]), values[last]
        if not np.isnan(own):
            sums.append(abs(own) > np.abs(above).max() and np.isclose(own, above.sum(), rtol=1e-3))
    words = [each.cells for each in columns if _TOTAL.fullmatch(str(each.cells[last]))]
    named = any((cells == cells[last]).sum() == 1 for cells in words)
    kept[last] = not (named or (any(sums) and 2 * sum(sums) >= len(sums)))
    return kept


def with_two_classes(target: Column) -> Column:
    """Read "-" or "NA" as a class, and not as missing, if the target has only one other value."""
    written = target.missing & np.array([isinstance(c, str) and c != "" for c in target.cells])
    if target.values[~target.missing].nunique() != 1 or not written.any():
        return target
    missing = target.missing & (target.cells != pd.Series(target.cells[written]).mode()[0])
    values = pd.Series(target.cells, dtype=object).where(~(missing | target.odd))
    return replace(target, kind=TEXT, values=values, missing=missing)


def with_a_target(target: Column, where: Where, samples: Bools, may_be_classes: bool) -> Bools:
    """The `samples`, without those whose target is missing or is the only one of its class."""
    lacking, lone = (target.missing | target.odd) & samples, np.zeros(len(samples), bool)
    counts = target.values[samples & ~lacking].value_counts()
    if may_be_classes and (target.kind == TEXT or len(counts) <= FEW_KINDS):
        singles = counts.index[counts == 1]
        rest = counts[counts > 1]
        if len(singles) <= 2 and len(rest) > 1 and rest.min() >= _USUAL_CLASS:
            lone = target.values.isin(singles).to_numpy() & samples
    for rows, why in ((lacking, "have no"), (lone, "are alone in their class of")):
        if rows.any():
            first = first_of(target.cells, rows, where)
            warn(f"{rows.sum()} rows {why} {target.name!r}, and are left out. The first is {first}")
    return samples & ~(lacking | lone)
