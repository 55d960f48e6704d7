"""Tables, as standardized rows with a class number or real targets."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch.utils.data import TensorDataset

from mmdbatch.support.arguments import check_name
from mmdbatch.support.arrays import Floats, Ints
from mmdbatch.support.messages import warn
from mmdbatch.support.randomness import seeded

from .cells import UNNAMED, plain_name, read_cells
from .columns import FEW_KINDS, TEXT, Cells, Column, first_of
from .files import existing
from .leaks import last_rows, latest, refuse_a_time_series, with_copies_together
from .photo import photo_pixels
from .rows import with_a_target, with_two_classes, without_a_row_of_totals
from .splits import Data, Split

_WITH_A_TEST_FILE = ("adult", "letter")
_MOST_CATEGORIES = 100  # rarer ones share no column, and a target with more kinds is a regression
_FEWEST_ROWS = 10
_HARDLY_REPEATS = "its text hardly repeats"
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
    split: str = "auto"
    group: str = ""
    test_file: str = ""
    columns: tuple[tuple[str, str], ...] = ()  # names, each with what the user says that it is
    # The model's outputs in a checkpoint of version 1, whose run goes on with its split and task.
    outputs_in_version_1: int = 0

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
    told = {plain_name(name) for name, _ in table.columns}
    used = [column for name, column in columns.items() if not _why_left_out(column, name in told)]
    if not used:
        raise ValueError(f"{paths[0]} has no column to learn from, besides {target.name!r}")
    split, rows = _split_of(table, used, group), np.arange(len(target.values))
    if len(paths) > 1:
        train, test, held_out = rows[in_first_file], rows[~in_first_file], f"those of {paths[1]}"
    else:
        (train, test), held_out = split.cut(rows, len(rows) // 5, seeded(0)), split.words
    encoded = {name: _encoded(column, train, name in told) for name, column in columns.items()}
    inputs = torch.from_numpy(np.hstack([each for each, _ in encoded.values()], dtype="f4"))
    unsaid = table.split == "auto" and len(paths) == 1 and group is None
    if unsaid and table.name == "table" and not table.outputs_in_version_1:
        refuse_a_time_series(used, inputs, split)
    if regression := _is_regression(target, table):
        targets, n_outputs = torch.from_numpy(_standardized(target.values.to_numpy(), train)), 1
    else:
        targets = torch.tensor(_classes(target, train))
        n_outputs = int(targets.max()) + 1
    task = "a regression" if regression else f"{n_outputs} classes"
    report = (
        *_described([(columns[name], words) for name, (_, words) in encoded.items()]),
        f"{target.name!r}: the target, {task}",
        f"{len(train):,} rows train, and {len(test):,} are held out: {held_out}",
    )
    train_set, test_set = (TensorDataset(inputs[part], targets[part]) for part in (train, test))
    split = split.of_rows(train)
    return Data(train_set, test_set, n_outputs, regression=regression, split=split, report=report)


def _split_of(table: Table, inputs: list[Column], groups: Ints | None) -> Split:
    if groups is not None:
        return Split("whole groups, drawn at random", groups)
    if table.name != "table" or table.outputs_in_version_1:
        return last_rows(len(inputs[0].cells)) if table.split == "last" else Split()
    return latest(inputs) if table.split == "last" else with_copies_together(inputs)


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
    told = {plain_name(name): kind for name, kind in table.columns}
    for name in told:
        check_name("column", name, frames[0])
    skipped = [name for name in told if told[name] == "skip" and name != target]
    frame = pd.concat(frames, keys=range(len(frames))).drop(columns=skipped)

    def where(row: int) -> str:
        file, line = frame.index[row]
        return f"row {line} of {paths[file]}"

    columns = list(map(Cells(frame, table.decimal, table.day_first, where, told).column, frame))
    own, samples = table.name == "table", np.ones(len(frame), bool)
    files = frame.index.get_level_values(0).to_numpy()
    for inside in (files == file for file in range(len(paths)) if own):
        samples[inside] = without_a_row_of_totals([column.rows(inside) for column in columns])
    for row in np.flatnonzero(~samples).tolist():
        warn(f"The totals in {where(row)} are no sample, and are left out")
    for column in (each for each in columns if (each.odd & samples).any()):
        first = first_of(column.cells, odd := column.odd & samples, where)
        message = f"The column {column.name!r} holds {column.kind}, but also {first}"
        warn(f"{message}. All {odd.sum()} such cells count as missing")
    by_name = {column.name: column for column in columns}
    by_name[target] = with_two_classes(by_name[target])
    kept = with_a_target(by_name[target], where, samples, own and table.task != "regression")
    in_first_file = (files == 0)[kept]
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
    kinds = values.unique()
    if len(kinds) > _MOST_CATEGORIES or (kinds % 1).any():
        return True
    if len(kinds) <= FEW_KINDS:
        return _hardly_repeats(values)
    if not table.outputs_in_version_1:
        raise ValueError(
            f"The target {target.name!r} holds {len(kinds)} whole numbers, which could be amounts "
            "or the numbers of classes. Set task=regression or task=classes"
        )
    return table.outputs_in_version_1 == 1


def _classes(target: Column, train: Ints) -> Ints:
    """Numbered in the order of their values, but told apart by their text."""
    keys = [target.values] if target.kind == TEXT else [target.values, target.cells]
    classes: Ints = target.values.groupby(keys).ngroup().to_numpy()
    if len(new := target.cells[~np.isin(classes, classes[train])]):
        message = f"{len(new)} held-out rows are of classes that never train, as {str(new[0])!r}"
        warn(f"{message}. If the file is sorted by class, leave out split=last")
    return classes


def _hardly_repeats(column: pd.Series) -> bool:
    return bool(column.nunique() > max(column.count() / 2, _FEWEST_ROWS))


def _why_left_out(column: Column, told: bool) -> str:
    """Return "" for a column that is an input."""
    if told:
        return ""
    if column.name.startswith(UNNAMED):
        return "it has no name"
    if column.kind == TEXT and _hardly_repeats(column.values):
        return _HARDLY_REPEATS
    return "" if column.kind != TEXT or column.values.count() else "it is empty"


def _encoded(column: Column, train: Ints, told: bool) -> tuple[np.ndarray, str]:
    """Also what it became, in words. A missing number is the mean, with a column that marks it."""
    values, nothing = column.values, np.empty((len(column.values), 0), bool)
    if why := _why_left_out(column, told):
        if why == _HARDLY_REPEATS:
            message = f"The column {column.name!r} is left out, as {why}"
            warn(f"{message}. Set columns.{column.name}= to skip, text, number or date")
        return nothing, f"left out, as {why}"
    if column.kind != TEXT:
        numbers, words = values.to_numpy(float), f"{column.kind} in {column.unit!r}"
        words = words if column.unit else column.kind
        if not (absent := np.isnan(numbers)).any():
            words = words if np.ptp(numbers[train]) else "constant, so of no use"
            return _standardized(numbers, train), words
        mean = np.nansum(numbers[train]) / max(np.count_nonzero(~absent[train]), 1)
        filled = _standardized(np.where(absent, mean, numbers), train)
        return np.column_stack([filled, absent]), words
    counts = values.iloc[train].value_counts().sort_index()
    kinds = counts.sort_values(ascending=False, kind="stable").index[:_MOST_CATEGORIES]
    words = f"text, as {len(kinds)} categories" if len(kinds) else "left out, as it is empty"
    return kinds.get_indexer(values)[:, None] == np.arange(len(kinds)), words


def _described(columns: list[tuple[Column, str]]) -> list[str]:
    groups: dict[tuple[str, str], list[Column]] = {}
    for column, words in columns:
        key = column.name, words
        if len(columns) > _MOST_LINES:
            key = "", "text, as categories" if words.startswith(TEXT) else words
        groups.setdefault(key, []).append(column)
    lines = []
    for (_, words), alike in groups.items():
        names = ", ".join(repr(column.name) for column in alike[:3])
        more = f" and {len(alike) - 3:,} more" if len(alike) > 3 else ""
        missing, odd = np.sum([(each.missing.sum(), each.odd.sum()) for each in alike], 0)
        lines.append(f"{names}{more}: {words}; {missing:,} missing, {odd:,} odd")
    return lines


def _standardized(values: Floats, train: Ints) -> Floats:
    """As a column of float32. One of 0 and 1 stays as it is, or a rare 1 would be huge."""
    known = values[train]
    if not np.ptp(known):
        values = values if np.isin(values, (0, 1)).all() else np.zeros_like(values)
    elif not np.isin(known, (0, 1)).all():
        values = (values - known.mean()) / known.std(ddof=1)
    return values.astype(np.float32)[:, None]
