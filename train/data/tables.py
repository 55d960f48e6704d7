"""Tables, as standardized rows with a class number or real targets."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from mmdbatch.support.arrays import Floats, Ints

from .cells import plain_name, read_cells
from .files import existing
from .splits import Data, hold_out

_WITH_A_TEST_FILE = ("adult", "letter")
_MOST_CATEGORIES = 100  # rarer ones share no column, and a target with more kinds is a regression
_FEWEST_ROWS = 10


class Table(NamedTuple):
    """Holds the settings that say which table it is, and how to read it."""

    name: str
    file: str = ""
    target: str = "target"
    task: str = "auto"
    decimal: str = ""


def load_table(table: Table, directory: Path) -> Data:
    if table.name == "photo":
        return photo_pixels()
    splits = ("-train", "-test") if table.name in _WITH_A_TEST_FILE else ("",)
    paths = [directory / f"{table.name}{split}.csv" for split in splits]
    paths = [Path(table.file).expanduser()] if table.name == "table" else paths
    target = plain_name(table.target)
    frames = [_with_targets(existing(path), target, table.decimal) for path in paths]
    if any(each.dtypes.to_dict() != frames[0].dtypes.to_dict() for each in frames):
        raise ValueError(f"The two files of {table.name} must have the same columns, of one kind")
    frame = pd.concat(frames)
    rows = torch.arange(len(frame))
    if len(frames) > 1:
        train, test = rows.split([len(each) for each in frames])
    else:
        train, test = (part.tensors[0] for part in hold_out(TensorDataset(rows)))
    columns = [_encoded(frame[name], train.numpy()) for name in frame if name != target]
    cells = torch.from_numpy(np.hstack([np.empty((len(frame), 0)), *columns])).float()
    if not cells.shape[1]:
        raise ValueError(f"{paths[0]} has no column to learn from, besides {target!r}")
    inputs = _standardized(cells[train], cells[test])
    if regression := _is_regression(frame[target], table):
        values = torch.tensor(frame[target].to_numpy(float)).float()[:, None]
        targets, n_outputs = _standardized(values[train], values[test]), 1
    else:
        codes, kinds = pd.factorize(frame[target], sort=True)
        targets, n_outputs = [torch.from_numpy(codes)[part] for part in (train, test)], len(kinds)
    train_set, test_set = map(TensorDataset, inputs, targets)
    return Data(train_set, test_set, n_outputs, regression=regression)


def photo() -> Tensor:
    """A photograph that comes with scikit-learn (by danielbuechele, CC BY 2.0), from 0 to 1."""
    from sklearn.datasets import load_sample_image

    return torch.tensor(load_sample_image("china.jpg")) / 255


def places(height: int, width: int) -> Tensor:
    """Each pixel's row and column, from the picture's centre, at about unit spread."""
    rows, columns = torch.arange(height) - height / 2, torch.arange(width) - width / 2
    return torch.cartesian_prod(rows, columns) * (4 / width)


def photo_pixels() -> Data:
    """A table from each pixel's place to its colour, which is scaled to unit spread."""
    picture = photo()
    colours = (picture.flatten(0, 1) - picture.mean()) / picture.std()
    pixels = TensorDataset(places(*picture.shape[:2]), colours)
    return Data(*hold_out(pixels), 3, regression=True)


def _with_targets(path: Path, target: str, decimal: str) -> pd.DataFrame:
    frame = read_cells(path, target, decimal)
    if len(lacking := frame.index[frame[target].isna()]):
        message = f"{len(lacking)} rows of {path} have no {target!r}, and are left out"
        warnings.warn(f"{message}. The first is row {lacking[0]}", stacklevel=1)
    frame = frame[frame[target].notna()]
    if len(frame) < _FEWEST_ROWS:
        raise ValueError(f"{path} has {len(frame)} rows with a target, but needs {_FEWEST_ROWS}")
    for name, column in frame.select_dtypes("number").items():
        if len(huge := column[column.abs() > np.finfo(np.float32).max]):
            raise ValueError(
                f"{name!r} is {huge.iloc[0]} in row {huge.index[0]} of {path}. Empty it"
            )
    return frame


def _is_regression(target: pd.Series, table: Table) -> bool:
    numeric = pd.api.types.is_numeric_dtype(target)
    task = {"table": table.task, "casp": "regression"}.get(table.name, "classes")
    if not numeric and (task == "regression" or _hardly_repeats(target)):
        raise ValueError(
            f"The target {target.name!r} holds text such as {target.iloc[0]!r}. It must hold "
            "plain numbers, or the names of classes that repeat"
        )
    if task != "auto" or not numeric:
        return task == "regression"
    return bool((target.astype(float) % 1 != 0).any() or target.nunique() > _MOST_CATEGORIES)


def _hardly_repeats(column: pd.Series) -> bool:
    return bool(column.nunique() > max(column.count() / 2, _FEWEST_ROWS))


def _encoded(column: pd.Series, train: Ints) -> Floats:
    """A missing number is the training rows' mean, with a column that says so. Text is one-hot."""
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(float, na_value=np.nan)
        if not (absent := np.isnan(values)).any():
            return values[:, None]
        mean = np.nansum(values[train]) / max(np.count_nonzero(~absent[train]), 1)
        return np.column_stack([np.where(absent, mean, values), absent])
    counts = (
        column.iloc[train].value_counts().sort_index().sort_values(ascending=False, kind="stable")
    )
    if _hardly_repeats(column):
        message = f"The column {column.name!r} is left out, as its text hardly repeats"
        warnings.warn(f"{message}. If it holds numbers or dates, write plain numbers", stacklevel=1)
        return np.empty((len(column), 0))
    kinds = counts.index[:_MOST_CATEGORIES]
    return np.asarray(kinds.get_indexer(column)[:, None] == np.arange(len(kinds)), float)


def _standardized(train: Tensor, test: Tensor) -> list[Tensor]:
    """By the training rows. Columns of 0 and 1 stay as they are, or a rare 1 would be huge."""
    scaled = ((train != 0) & (train != 1)).any(0) & (train.std(0) > 0)
    mean, spread = torch.where(scaled, train.mean(0), 0), torch.where(scaled, train.std(0), 1)
    return [(rows - mean) / spread for rows in (train, test)]
