"""Rows of a table that are no samples, and rows that a random split would leak between."""

from __future__ import annotations

import re

import numpy as np
import torch
from torch import Tensor

from mmdbatch.support.arrays import Bools
from mmdbatch.support.callers import warn
from mmdbatch.support.randomness import seeded

from .columns import FEW_KINDS, NUMBERS, TEXT, Column, Where, first_of

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt)\W*", re.IGNORECASE)
_NEAR = 16  # rows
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


def warn_of_leaks(inputs: Tensor) -> None:
    """`inputs` are in the file's order."""
    rows = torch.from_numpy(seeded(0).permutation(len(inputs))[:256])
    nearest = []
    for some in rows.split(32):
        distances = torch.cdist(inputs[some], inputs)
        distances[torch.arange(len(some)), some] = torch.inf
        nearest.append(distances.argmin(1))
    share = float(((torch.cat(nearest) - rows).abs() <= _NEAR).float().mean())
    if share > 0.1 + 2 * (2 * _NEAR / len(inputs)):
        warn(
            f"For {share:.0%} of the rows, the most similar row is within {_NEAR} lines of the "
            "file, so a random split tests on near copies of training rows. Set split=last, or "
            "group= to a column whose rows belong together. Time series are like this"
        )
