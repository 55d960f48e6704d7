"""Tables, as standardized rows with a class number or real targets."""

from __future__ import annotations

import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from mmdbatch.support.arrays import Floats, Ints
from mmdbatch.support.randomness import seeded

from .cells import UNNAMED, plain_name, read_cells
from .columns import TEXT, Cells, Column
from .files import existing
from .photo import photo_pixels
from .rows import warn_of_leaks, with_a_target, without_a_row_of_totals
from .splits import Data, Split

_WITH_A_TEST_FILE = ("adult", "letter")
_MOST_CATEGORIES = 100  # rarer ones share no column, and a target with more kinds is a regression
_FEWEST_ROWS = 10
_MOST_LINES = 30  # a wider table gets one line for each kind of column


class Table(NamedTuple):
    """Holds the settings that say which table it is, and how to read and split it."""

    name: str
    file: str = ""
    target: str = "target"
    task: str = "auto"
    decimal: str = ""
    header: bool | None = None
    day_first: bool | None = None
    split: str = "random"
    group: str = ""
    test_file: str = ""

    @property
    def own_files(self) -> list[Path]:
        return [existing(Path(each).expanduser()) for each in (self.file, self.test_file) if each]


def load_table(table: Table, directory: Path) -> Data:
    if table.name == "photo":
        return photo_pixels()
    splits = ("-train", "-test") if table.name in _WITH_A_TEST_FILE else ("",)
    paths = table.own_files or [existing(directory / f"{table.name}{each}.csv") for each in splits]
    columns, in_first_file = _read(table, paths)
    target, group = columns.pop(plain_name(table.target)), _groups(table, columns)
    split, rows = Split(table.split, group), np.arange(len(target.values))
    if len(paths) > 1:
        train, test, held_out = rows[in_first_file], rows[~in_first_file], f"those of {paths[1]}"
    else:
        (train, test), held_out = split.cut(rows, len(rows) // 5, seeded(0)), split.words
    encoded = {name: _encoded(column, train) for name, column in columns.items()}
    cells = np.hstack([np.empty((len(rows), 0)), *(values for values, _ in encoded.values())])
    if not cells.shape[1]:
        raise ValueError(f"{paths[0]} has no column to learn from, besides {target.name!r}")
    inputs = _standardized(torch.from_numpy(cells).float(), train)
    if table.name == "table" and len(paths) == 1 and split.kind == "random" and group is None:
        warn_of_leaks(inputs)
    if regression := _is_regression(target, table):
        values = torch.tensor(target.values.to_numpy(float)).float()[:, None]
        targets, n_outputs = _standardized(values, train), 1
    else:
        codes, kinds = pd.factorize(target.values, sort=True)
        targets, n_outputs = torch.from_numpy(codes), len(kinds)
    task = "a regression" if regression else f"{n_outputs} classes"
    report = (
        *_described([(columns[name], words) for name, (_, words) in encoded.items()]),
        f"{target.name!r}: the target, {task}",
        f"{len(train):,} rows train, and {len(test):,} are held out: {held_out}",
    )
    train_set, test_set = (TensorDataset(inputs[part], targets[part]) for part in (train, test))
    split = Split(table.split, None if group is None else group[train])
    return Data(train_set, test_set, n_outputs, regression=regression, split=split, report=report)


def _read(table: Table, paths: list[Path]) -> tuple[dict[str, Column], np.ndarray]:
    """The columns of the rows that are samples, and which of those the first file holds."""
    target = plain_name(table.target)
    frames = [read_cells(path, target, table.header) for path in paths]
    if unshared := set(frames[0]) ^ set(frames[-1]):
        raise ValueError(
            f"Only one of {paths[0]} and {paths[1]} has the columns {sorted(unshared)}"
        )
    for frame, path in zip(frames, paths, strict=True):
        if not len(frame):
            raise ValueError(f"{path} has no rows under its header")
    frame = pd.concat(frames, keys=range(len(frames)))

    def where(row: int) -> str:
        file, line = frame.index[row]
        return f"row {line} of {paths[file]}"

    def parsed() -> tuple[Cells, list[Column]]:
        cells = Cells(frame, table.decimal, table.day_first, where)
        return cells, [cells.column(name) for name in frame]

    # A row of totals or a footnote would be odd cells, so the columns are read again without it.
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always")
        cells, columns = parsed()
    own, kept = table.name == "table", np.ones(len(frame), bool)
    files = frame.index.get_level_values(0).to_numpy()
    for inside in (files == file for file in range(len(paths)) if own):
        kept[inside] = without_a_row_of_totals(frame[inside], [c.rows(inside) for c in columns])
    for row in np.flatnonzero(~kept).tolist():
        warnings.warn(f"The totals in {where(row)} are no sample, and are left out", stacklevel=1)
    if not kept.all():
        frame = frame[kept]
        cells, columns = parsed()
    else:
        for doubt in doubts:
            warnings.warn(doubt.message, stacklevel=1)
    by_name = {column.name: column for column in columns}
    kept = with_a_target(by_name[target], cells, where, own and table.task != "regression")
    in_first_file = (frame.index.get_level_values(0) == 0)[kept]
    if in_first_file.sum() < _FEWEST_ROWS or (len(paths) > 1 and in_first_file.all()):
        raise ValueError(
            f"{paths[0]} has {in_first_file.sum()} rows with a target, but needs {_FEWEST_ROWS}, "
            "and any test_table needs one"
        )
    for column in (column for column in columns if column.kind != TEXT):
        if (huge := (np.abs(column.values.to_numpy()) > np.finfo(np.float32).max) & kept).any():
            row = int(huge.argmax())
            raise ValueError(f"{column.name!r} is {column.values[row]} in {where(row)}. Empty it")
    return {name: column.rows(kept) for name, column in by_name.items()}, in_first_file


def _groups(table: Table, columns: dict[str, Column]) -> Ints | None:
    """The group's column is no input, since the held-out groups are new."""
    if not (name := plain_name(table.group)):
        return None
    if name not in columns:
        raise ValueError(
            f"There is no input column {name!r}. Set group= to one of {[*columns][:50]}"
        )
    groups, kinds = pd.factorize(columns.pop(name).values, sort=True, use_na_sentinel=False)
    if len(kinds) < 3:
        raise ValueError(f"The column {name!r} has {len(kinds)} groups, but a split needs three")
    return np.asarray(groups, np.int64)


def _is_regression(target: Column, table: Table) -> bool:
    task = {"table": table.task, "casp": "regression"}.get(table.name, "classes")
    values = target.values
    if target.kind == TEXT and (task == "regression" or _hardly_repeats(values)):
        raise ValueError(
            f"The target {target.name!r} holds text such as {values.iloc[0]!r}. It must hold "
            "plain numbers, or the names of classes that repeat"
        )
    if values.nunique() < 2:
        raise ValueError(
            f"The target {target.name!r} is the same in every row. Set another target="
        )
    if task != "auto" or target.kind == TEXT:
        return task == "regression"
    many = values.nunique() > _MOST_CATEGORIES or _hardly_repeats(values)
    return bool(many or (values % 1 != 0).any())


def _hardly_repeats(column: pd.Series) -> bool:
    return bool(column.nunique() > max(column.count() / 2, _FEWEST_ROWS))


def _encoded(column: Column, train: Ints) -> tuple[Floats, str]:
    """Also what it became, in words. A missing number is the mean, with a column that marks it."""
    values, nothing = column.values, np.empty((len(column.values), 0))
    if column.name.startswith(UNNAMED):
        return nothing, "left out, as it has no name"
    if column.kind != TEXT:
        numbers, words = values.to_numpy(float), f"{column.kind} in {column.unit!r}"
        words = words if column.unit else column.kind
        if not (absent := np.isnan(numbers)).any():
            return numbers[:, None], words if np.ptp(numbers[train]) else "constant, so of no use"
        mean = np.nansum(numbers[train]) / max(np.count_nonzero(~absent[train]), 1)
        return np.column_stack([np.where(absent, mean, numbers), absent]), words
    if _hardly_repeats(values):
        message = f"The column {column.name!r} is left out, as its text hardly repeats"
        warnings.warn(f"{message}. If it holds numbers or dates, write them plainly", stacklevel=1)
        return nothing, "left out, as its text hardly repeats"
    counts = values.iloc[train].value_counts().sort_index()
    kinds = counts.sort_values(ascending=False, kind="stable").index[:_MOST_CATEGORIES]
    one_hot = np.asarray(kinds.get_indexer(values)[:, None] == np.arange(len(kinds)), float)
    words = f"text, as {len(kinds)} categories" if len(kinds) else "left out, as it is empty"
    return one_hot, words


def _described(columns: list[tuple[Column, str]]) -> list[str]:
    names: dict[tuple[str, str], list[str]] = {}
    missing, odd = Counter[tuple[str, str]](), Counter[tuple[str, str]]()
    for column, words in columns:
        key = column.name, words
        if len(columns) > _MOST_LINES:
            key = "", "text, as categories" if words.startswith(TEXT) else words
        names.setdefault(key, []).append(repr(column.name))
        missing[key], odd[key] = missing[key] + column.missing.sum(), odd[key] + column.odd.sum()
    lines = []
    for key, alike in names.items():
        more = f" and {len(alike) - 3:,} more" if len(alike) > 3 else ""
        counts = f"{missing[key]:,} missing, {odd[key]:,} odd"
        lines.append(f"{', '.join(alike[:3])}{more}: {key[1]}; {counts}")
    return lines


def _standardized(rows: Tensor, train: Ints) -> Tensor:
    """By the training rows. Columns of 0 and 1 stay as they are, or a rare 1 would be huge."""
    known = rows[train]
    scaled, constant = ((known != 0) & (known != 1)).any(0), (known == known[0]).all(0)
    constant &= ((rows != 0) & (rows != 1)).any(0)
    mean, spread = torch.where(scaled, known.mean(0), 0), torch.where(scaled, known.std(0), 1)
    return ((rows - mean) / spread).masked_fill(constant, 0)
