"""The DataLoader, and augmentation of whole batches."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.data import DataLoader, Dataset, TensorDataset, default_collate

from mmdbatch.support.devices import on

from .config import Config


class _WholeBatches(Dataset[Any]):
    """Gives (images, labels, rows). Indexing tensors once is far quicker than collating."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __getitems__(self, rows: list[int]) -> tuple[Any, ...]:
        if isinstance(self.dataset, TensorDataset):
            return *self.dataset[on(self.dataset.tensors[0], np.asarray(rows))], rows
        return *default_collate([self.dataset[row] for row in rows]), rows


def _as_it_is(batch: Any) -> Any:
    return batch


def make_loader(
    dataset: Any, batch_sampler: Any, workers: int = 0, pin: bool = False
) -> DataLoader[Any]:
    """With `pin`, a GPU can fetch the batches while the loop goes on."""
    return DataLoader(
        _WholeBatches(dataset),
        batch_sampler=batch_sampler,
        collate_fn=_as_it_is,
        num_workers=0 if isinstance(dataset, TensorDataset) else workers,
        pin_memory=pin,
    )


def augmented(images: Tensor, config: Config, rng: np.random.Generator) -> Tensor:
    if config.augment:
        photographs = config.dataset in ("cifar10", "folder")
        images = _shifted(images, config.shift or images.shape[2] // 8, rng)
        mirrored = on(images, np.flatnonzero(rng.random(len(images)) < photographs / 2))
        images[mirrored] = images[mirrored].flip(-1)
    return _cut_out(images, config.cutout, rng) if config.cutout else images


def _shifted(images: Tensor, most: int, rng: np.random.Generator) -> Tensor:
    count, _, height, width = images.shape
    crops = pad(images, (most,) * 4).unfold(2, height, 1).unfold(3, width, 1)
    down, right = on(images, rng.integers(2 * most + 1, size=(count, 2))).T
    return crops[torch.arange(count, device=images.device), :, down, right]


def _cut_out(images: Tensor, side: int, rng: np.random.Generator) -> Tensor:
    """Cutout (DeVries and Taylor): blank a square, which may reach past the edge."""

    def inside(length: int) -> Tensor:
        first = rng.integers(length, size=(len(images), 1)) - side // 2
        return on(images, (first <= np.arange(length)) & (np.arange(length) < first + side))

    square = inside(images.shape[2])[:, None, :, None] & inside(images.shape[3])[:, None, None]
    return images.masked_fill(square, 0 if images.shape[1] == 1 else 128)  # 0 after scaling
