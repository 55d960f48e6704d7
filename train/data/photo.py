"""A photograph as a table."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from .splits import Data, hold_out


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
