"""A data set's splits, and ways to cut them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import Subset, TensorDataset

from mmdbatch.support.arrays import Floats, Ints
from mmdbatch.support.randomness import seeded


@dataclass(frozen=True)
class Split:
    """How rows are held out: at random, as whole groups, or the latest."""

    words: str = "rows drawn at random"
    groups: Ints | None = None  # of each row
    times: Floats | None = None  # of each row

    def of_rows(self, rows: Ints) -> Split:
        """Return the split of a table that holds only these rows."""
        groups = None if self.groups is None else self.groups[rows]
        return Split(self.words, groups, None if self.times is None else self.times[rows])

    def cut(self, rows: Ints, count: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """The rest of `rows`, and about `count` of them."""
        count = max(1, count)
        if self.groups is not None:
            groups = np.unique(self.groups[rows], return_inverse=True)[1]
            order = rng.permutation(groups.max() + 1)
            sizes = np.bincount(groups)[order].cumsum()[:-1]
            held = np.isin(groups, order[: np.abs(sizes - count).argmin() + 1])
            return rows[~held], rows[held]
        if self.times is not None:  # the rows of one time stay on one side
            rows = np.sort(rows)
            times, sizes = np.unique(self.times[rows], return_counts=True)
            if len(times) < 2:
                raise ValueError("The training rows all have one date. Leave out validation=")
            later = len(rows) - sizes.cumsum()[:-1]
            held = self.times[rows] > times[np.abs(later - count).argmin()]
            return rows[~held], rows[held]
        rows = rows[rng.permutation(len(rows))]
        return rows[count:], rows[:count]


@dataclass(frozen=True)
class Data:
    train: Any  # unaugmented: augmentation is applied to each batch
    test: Any
    n_outputs: int  # classes, or the targets of a regression
    validation: Any = None
    regression: bool = False
    vocabulary: int = 0  # if the inputs are token ids
    split: Split = field(default_factory=Split)  # of `train`, for any validation set
    report: tuple[str, ...] = ()  # how a table was read

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.train[0][0].shape)


def labels_of(dataset: Any) -> NDArray[Any]:
    if isinstance(dataset, Subset):
        return labels_of(dataset.dataset)[list(dataset.indices)]
    return np.asarray(dataset.tensors[1] if isinstance(dataset, TensorDataset) else dataset.targets)


def hold_out(dataset: Any) -> tuple[Any, Any]:
    """The rest, and a random fifth."""
    rest, held = Split().cut(np.arange(len(dataset)), len(dataset) // 5, seeded(0))
    return subset(dataset, rest), subset(dataset, held)


def subset(dataset: Any, rows: Any) -> Any:
    if isinstance(dataset, TensorDataset):
        return TensorDataset(*(tensor[rows] for tensor in dataset.tensors))
    return Subset(dataset, rows.tolist())
