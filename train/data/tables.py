"""Tables, as standardized rows with a class number or real targets."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from .files import read_text
from .splits import Data, hold_out

_WITH_A_TEST_FILE = ("adult", "letter")


def load_table(name: str, directory: Path) -> Data:
    if name == "photo":
        return photo_pixels()
    if name in _WITH_A_TEST_FILE:
        (train, names), (test, test_names) = (
            _read(directory / f"{name}-{split}.csv") for split in ("train", "test")
        )
        if names != test_names:
            raise ValueError(f"The two files of {name} must have the same columns, in one order")
    else:
        train, test = hold_out(_read(directory / f"{name}.csv")[0])
    inputs = _standardized(train.tensors[0], test.tensors[0])
    regression = name == "casp"
    if regression:
        targets = _standardized(train.tensors[1][:, None], test.tensors[1][:, None])
    else:
        classes = torch.cat([train.tensors[1], test.tensors[1]]).unique(return_inverse=True)[1]
        targets = list(classes.split([len(train), len(test)]))
    train, test = map(TensorDataset, inputs, targets)
    n_outputs = 1 if regression else int(torch.cat(targets).max()) + 1
    return Data(train, test, n_outputs, regression=regression)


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


def _read(path: Path) -> tuple[TensorDataset, list[str]]:
    header, *lines = read_text(path).splitlines() or [""]
    names = [name.strip(' "').lower() for name in header.split(",")]
    if "target" not in names:
        raise ValueError(f"The first line of {path} must name a column 'target', between commas")
    try:
        rows = [line for line in lines if line.strip(" \t,")]
        table = np.loadtxt(
            rows, np.float32, None, ",", quotechar='"', ndmin=2
        )  # "#N/A" is no comment
    except ValueError as error:
        raise ValueError(f"{path} must hold only numbers under its header: {error}") from error
    if table.shape[1] != len(names) or not np.isfinite(table).all():
        raise ValueError(f"Each row of {path} must hold {len(names)} finite numbers")
    column = names.index("target")
    inputs, targets = torch.tensor(np.delete(table, column, 1)), torch.tensor(table[:, column])
    return TensorDataset(inputs, targets), names


def _standardized(train: Tensor, test: Tensor) -> list[Tensor]:
    """By the training rows. Columns of 0 and 1 stay as they are, or a rare 1 would be huge."""
    scaled = ((train != 0) & (train != 1)).any(0) & (train.std(0) > 0)
    mean, spread = torch.where(scaled, train.mean(0), 0), torch.where(scaled, train.std(0), 1)
    return [(rows - mean) / spread for rows in (train, test)]
