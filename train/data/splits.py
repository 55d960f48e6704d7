"""A data set's splits, and ways to cut them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch.utils.data import Subset, TensorDataset

from mmdbatch.support.randomness import seeded


@dataclass(frozen=True)
class Data:
    train: Any  # unaugmented: augmentation is applied to each batch
    test: Any
    n_outputs: int  # classes, or the targets of a regression
    validation: Any = None
    regression: bool = False
    vocabulary: int = 0  # if the inputs are token ids

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.train[0][0].shape)


def labels_of(dataset: Any) -> NDArray[Any]:
    if isinstance(dataset, Subset):
        return labels_of(dataset.dataset)[list(dataset.indices)]
    return np.asarray(dataset.tensors[1] if isinstance(dataset, TensorDataset) else dataset.targets)


def hold_out(
    dataset: Any, count: int | None = None, rng: np.random.Generator | None = None
) -> tuple[Any, Any]:
    """The rest, and `count` random samples, which by default are a fifth."""
    order = (rng or seeded(0)).permutation(len(dataset))
    count = max(1, len(dataset) // 5 if count is None else count)
    return subset(dataset, order[count:]), subset(dataset, order[:count])


def subset(dataset: Any, rows: Any) -> Any:
    if isinstance(dataset, TensorDataset):
        return TensorDataset(*(tensor[rows] for tensor in dataset.tensors))
    return Subset(dataset, rows.tolist())
