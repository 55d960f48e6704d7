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
from mmdbatch.support.storage import Digest

from ..checkpoints import outputs_in_version_1
from ..config import TABLES, TEXTS, Config
from .images import load_images, resized
from .splits import Data, labels_of, subset
from .tables import Table, load_table
from .texts import load_text

__all__ = ["Data", "labels_of", "load", "table_digest"]

_OUTLIER_SIZE = 10  # in units of the target's spread


def load(config: Config) -> Data:
    """The validation split is held out first, so it keeps its true labels and class shares."""
    table = _table_of(config)
    data = _load(table, config.root, config.download, config.image_size, table_digest(config))
    if data.regression:
        config.require_no_classes()
    if config.resize:
        data = replace(
            data, train=resized(data.train, config.resize), test=resized(data.test, config.resize)
        )
    train, validation, rows = data.train, None, np.arange(len(data.train))
    if config.limit:
        rows = seeded(0).permutation(len(rows))[: config.limit]
    if config.validation:
        rows, held = data.split.cut(rows, int(config.validation * len(rows)), seeded(1))
        validation = subset(train, held)
    if config.limit or config.validation:
        train = subset(train, rows)
    if config.long_tail > 1:
        train = subset(train, _long_tail(labels_of(train), data.n_outputs, config.long_tail))
    if config.label_noise:
        train = _relabelled(train, _noisy(labels_of(train), data, config.label_noise))
    return replace(data, train=train, validation=validation)


def table_digest(config: Config) -> str:
    """It changes with the contents of the user's own files."""
    files = _table_of(config).own_files
    return Digest([path.read_bytes() for path in files]).hex() if files else ""


def _table_of(config: Config) -> Table:
    keys = "table", "target", "task", "decimal", "header", "day_first", "split", "group"
    values = [getattr(config, key) for key in (*keys, "test_table")]
    outputs = outputs_in_version_1(config.out) if config.table else 0
    return Table(config.dataset, *values)._replace(
        columns=tuple(config.columns.items()), outputs_in_version_1=outputs
    )


@functools.lru_cache(maxsize=4)
def _load(table: Table, root: str, download: bool, size: int, digest: str) -> Data:
    """`digest` keeps a table that has changed from being taken out of the cache."""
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
