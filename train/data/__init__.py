"""The data set that a config names, with the noise that it asks for."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import TensorDataset

from mmdbatch.support.randomness import seeded

from ..config import TABLES, TEXTS, Config
from .files import existing
from .images import load_images, resized
from .splits import Data, hold_out, labels_of, subset
from .tables import Table, load_table
from .texts import load_text

__all__ = ["Data", "labels_of", "load"]

_OUTLIER_SIZE = 10  # in units of the target's spread


def load(config: Config) -> Data:
    """The validation split is held out first, so it keeps its true labels and class shares."""
    table = Table(config.dataset, config.table, config.target, config.task, config.decimal)
    saved_at = existing(Path(table.file).expanduser()).stat().st_mtime_ns if table.file else 0
    data = _load(table, config.root, config.download, config.image_size, saved_at)
    if data.regression:
        config.require_no_classes()
    if config.resize:
        data = replace(
            data, train=resized(data.train, config.resize), test=resized(data.test, config.resize)
        )
    train, validation = data.train, None
    if config.limit:
        train = subset(train, seeded(0).permutation(len(train))[: config.limit])
    if config.validation:
        train, validation = hold_out(train, int(config.validation * len(train)), seeded(1))
    if config.long_tail > 1:
        train = subset(train, _long_tail(labels_of(train), data.n_outputs, config.long_tail))
    if config.label_noise:
        train = _relabelled(train, _noisy(labels_of(train), data, config.label_noise))
    return replace(data, train=train, validation=validation)


@functools.lru_cache(maxsize=4)
def _load(table: Table, root: str, download: bool, size: int, saved_at: int) -> Data:
    """`saved_at` keeps a table that has changed from being taken out of the cache."""
    name, directory = table.name, Path(root).expanduser()
    if name in TABLES:
        return load_table(table, directory / "tables")
    if name in TEXTS:
        return load_text(name, directory / "text")
    return load_images(name, directory, download, size)


def _long_tail(labels: NDArray[np.int64], n_classes: int, ratio: int) -> NDArray[np.int64]:
    """Rows in which the classes shrink geometrically, the last to 1/`ratio` of the first."""
    line = seeded(3).permutation(len(labels))
    sizes = np.geomspace(1, 1 / ratio, n_classes) * len(labels) / n_classes
    return np.concatenate([line[labels[line] == c][: math.ceil(n)] for c, n in enumerate(sizes)])


def _noisy(labels: NDArray[Any], data: Data, share: float) -> Tensor:
    """Random classes, or outliers for a regression, in place of this share of the labels."""
    rng = seeded(2)
    if data.regression:
        drawn = labels + _OUTLIER_SIZE * rng.standard_normal(labels.shape, np.float32)
    else:
        drawn = rng.integers(data.n_outputs, size=labels.shape)
    return torch.from_numpy(np.where(rng.random(labels.shape) < share, drawn, labels))


@dataclass
class _Relabelled:
    images: Any
    targets: Tensor

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        return self.images[index][0], self.targets[index]


def _relabelled(dataset: Any, labels: Tensor) -> Any:
    in_memory = isinstance(dataset, TensorDataset)
    return TensorDataset(dataset.tensors[0], labels) if in_memory else _Relabelled(dataset, labels)
