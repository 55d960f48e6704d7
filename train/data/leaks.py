"""Split a user's table so that no held-out row has a copy, or its own future, among the others."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mmdbatch.support.randomness import seeded

from .columns import DATES, Column
from .splits import Split

_NEAR = 16  # rows
_FEWEST_CHANGES, _ONE_WAY = 10, 0.9  # of a date from row to row; the share that shows an order
_FEW_COMBINATIONS = 100


def with_copies_together(inputs: list[Column]) -> Split:
    """Return a random split, in which rows with the same inputs stay on one side.

    Where the columns allow only a few combinations, rows repeat by chance, and new ones will too.
    """
    frame = pd.DataFrame({column.name: column.values for column in inputs})
    groups = frame.groupby(list(frame), dropna=False, sort=False).ngroup().to_numpy()
    distinct, possible = groups.max() + 1, math.prod(map(int, frame.nunique(dropna=False)))
    if distinct == len(frame) or possible / 2 <= distinct <= _FEW_COMBINATIONS:
        return Split()
    return Split("rows drawn at random, each with its copies", groups)


def last_rows(count: int) -> Split:
    return Split("the last rows", times=np.arange(count, dtype=float))


def latest(inputs: list[Column]) -> Split:
    """Return the split of `split=last`: by the column of dates, or without one by the order."""
    dates = [column for column in inputs if _holds_days(column)]
    if not dates:
        return last_rows(len(inputs[0].cells))
    in_order = list(filter(_is_in_order, dates))
    if len(dates) > 1 and not in_order:
        raise ValueError(
            f"split=last could go by any of the dates {[column.name for column in dates]}. Sort "
            "the file by the one that is meant, or pass the latest rows as test_table="
        )
    chosen = (in_order or dates)[0]
    times = chosen.values.fillna(-np.inf).to_numpy(float)
    return Split(f"those of the latest dates in {chosen.name!r}", times=times)


def refuse_a_time_series(inputs: list[Column], encoded: Tensor, split: Split) -> None:
    """Raise if a random split would leak. `encoded` has the rows in the file's order."""
    if split.groups is not None:  # copies are near each other, but never on different sides
        encoded = encoded[np.unique(split.groups, return_index=True)[1]]
    if ordered := [each.name for each in inputs if _holds_days(each) and _is_in_order(each)]:
        seen = f"The rows are in the order of the dates in {ordered[0]!r}"
    elif (share := _share_with_a_near_twin(encoded)) > 0.1 + 2 * (2 * _NEAR / len(encoded)):
        seen = f"For {share:.0%} of the rows, the most similar row is within {_NEAR} lines"
    else:
        return
    raise ValueError(
        f"{seen}, so a random split could test on near copies of training rows. Set split=last, "
        "or group= to a column whose rows belong together, or split=random if the rows are "
        "independent. Time series are like this"
    )


def _holds_days(column: Column) -> bool:
    """Times of day, whose unit is such as "h:m", say nothing of which row is later."""
    of_a_day = column.unit.startswith(("h:", "am/pm"))
    return column.kind == DATES and not of_a_day and column.values.nunique() > 1


def _is_in_order(column: Column) -> bool:
    """Whether it nearly always rises, or falls, as it does in series one below the other."""
    changes = np.sign(np.diff(column.values.dropna().to_numpy()))
    rises, falls = int((changes > 0).sum()), int((changes < 0).sum())
    return rises + falls >= _FEWEST_CHANGES and max(rises, falls) >= _ONE_WAY * (rises + falls)


def _share_with_a_near_twin(inputs: Tensor) -> float:
    """Estimate the share of the rows whose most similar row is near them in the file."""
    rows = torch.from_numpy(seeded(0).permutation(len(inputs))[:256])
    nearest = []
    for some in rows.split(32):
        distances = torch.cdist(inputs[some], inputs)
        distances[torch.arange(len(some)), some] = torch.inf
        nearest.append(distances.argmin(1))
    return float(((torch.cat(nearest) - rows).abs() <= _NEAR).float().mean())
