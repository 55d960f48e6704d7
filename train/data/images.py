"""The data sets, as uint8 images with class numbers."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional
from torch.utils.data import Subset, TensorDataset

from mmdbatch.support.randomness import seeded

from .config import Config

_PRELOAD_BYTES = 2**30


@dataclass(frozen=True)
class Data:
    train: Any  # unaugmented: augmentation is applied to each batch
    test: Any
    n_classes: int
    validation: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.train[0][0].shape)


def load(config: Config) -> Data:
    """The validation split is held out first, so it keeps its true labels and class shares."""
    data = _load(config.dataset, config.root, config.download, config.image_size, config.limit)
    train, validation = data.train, None
    if config.validation:
        train, validation = _hold_out(train, int(config.validation * len(train)), seeded(1))
    if config.long_tail > 1:
        train = _subset(train, _long_tail(labels_of(train), data.n_classes, config.long_tail))
    if config.label_noise:
        labels, rng = labels_of(train), seeded(2)
        drawn = rng.integers(data.n_classes, size=len(labels))
        noisy = np.where(rng.random(len(labels)) < config.label_noise, drawn, labels)
        train = _relabelled(train, torch.from_numpy(noisy))
    return Data(train, data.test, data.n_classes, validation)


def labels_of(dataset: Any) -> NDArray[np.int64]:
    if isinstance(dataset, Subset):
        return labels_of(dataset.dataset)[list(dataset.indices)]
    return np.asarray(dataset.tensors[1] if isinstance(dataset, TensorDataset) else dataset.targets)


def _long_tail(labels: NDArray[np.int64], n_classes: int, ratio: int) -> NDArray[np.int64]:
    """Rows in which the classes shrink geometrically, the last to 1/`ratio` of the first."""
    line = seeded(3).permutation(len(labels))
    sizes = np.geomspace(1, 1 / ratio, n_classes) * len(labels) / n_classes
    return np.concatenate([line[labels[line] == c][: math.ceil(n)] for c, n in enumerate(sizes)])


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


@functools.lru_cache(maxsize=4)
def _load(name: str, root: str, download: bool, size: int, limit: int) -> Data:
    if limit:
        whole = _load(name, root, download, size, 0)
        train = _subset(whole.train, seeded(0).permutation(len(whole.train))[:limit])
        return Data(train, whole.test, whole.n_classes)
    directory = Path(root).expanduser()
    if name == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        images = torch.from_numpy(digits.images[:, None] * 255 / 16).round().byte()
        return Data(*_hold_out(TensorDataset(images, torch.from_numpy(digits.target))), 10)
    if name == "folder":
        return _folder(directory, size)
    if name == "cifar10" and (directory / "cifar10" / "train").is_dir():
        return _folder(directory / "cifar10", 32)
    train, test = (_torchvision(name, directory, split, download) for split in (True, False))
    return Data(train, test, 10)


def _torchvision(name: str, root: Path, train: bool, download: bool) -> TensorDataset:
    from torchvision import datasets

    kind = datasets.CIFAR10 if name == "cifar10" else datasets.MNIST
    try:
        found = kind(root, train=train, download=download)
    except RuntimeError as error:
        fix = f"Downloading failed: {error}" if download else "Set root=, or download=true"
        raise ValueError(f"{kind.__name__} is not in {root}. {fix}") from error
    images = torch.as_tensor(found.data)
    images = images[:, None] if images.ndim == 3 else images.permute(0, 3, 1, 2).contiguous()
    if name == "mnist-hard":
        images = _distorted(images, seeded(0, train))
    return TensorDataset(images, torch.as_tensor(found.targets))


def _distorted(images: Tensor, rng: np.random.Generator) -> Tensor:
    """Each digit turned by up to 46°, shifted, blurred, dimmed, and put on a cloudy ground."""
    draws = torch.from_numpy(rng.uniform(-1, 1, (4, len(images)))).float()
    cos, sin = (0.8 * draws[0]).cos(), (0.8 * draws[0]).sin()
    motion = torch.stack([cos, -sin, 0.15 * draws[1], sin, cos, 0.15 * draws[2]], 1).view(-1, 2, 3)
    grid = functional.affine_grid(motion, list(images.shape), align_corners=False)
    moved = functional.grid_sample(images / 255, grid, align_corners=False)
    digit = functional.avg_pool2d(moved, 5, 1, 2) * (0.7 + 0.3 * draws[3]).view(-1, 1, 1, 1)
    clouds = torch.from_numpy(rng.random((len(images), 1, 4, 4))).float()
    ground = functional.interpolate(clouds, size=images.shape[2:], mode="bilinear")
    return ((digit + 0.15 * ground) * 255 / 1.15).round().byte()


def _folder(root: Path, size: int) -> Data:
    """`root/train` with `root/test` or `root/val`, or else the classes themselves."""
    from torchvision import datasets, transforms

    steps = [transforms.Resize(size), transforms.CenterCrop(size), transforms.PILToTensor()]
    read = functools.partial(datasets.ImageFolder, transform=transforms.Compose(steps))
    split = (root / "train").is_dir()
    held = [root / name for name in ("test", "val") if split and (root / name).is_dir()]
    try:
        train, test = read(root / "train" if split else root), read(held[0]) if held else None
    except FileNotFoundError as error:
        raise ValueError(f"{root} must hold a folder of images for each class: {error}") from error
    if test is None:
        return Data(*_hold_out(_preloaded(train)), len(train.classes))
    if test.classes != train.classes:
        raise ValueError(f"{held[0]} must have the same class folders as {root / 'train'}")
    return Data(_preloaded(train), _preloaded(test), len(train.classes))


def _preloaded(dataset: Any) -> Any:
    if len(dataset) * dataset[0][0].numel() > _PRELOAD_BYTES:
        return dataset
    images = torch.stack([dataset[index][0] for index in range(len(dataset))])
    return TensorDataset(images, torch.tensor(dataset.targets))


def _hold_out(
    dataset: Any, count: int | None = None, rng: np.random.Generator | None = None
) -> tuple[Any, Any]:
    order = (rng or seeded(0)).permutation(len(dataset))
    count = max(1, len(dataset) // 5 if count is None else count)
    return _subset(dataset, order[count:]), _subset(dataset, order[:count])


def _subset(dataset: Any, rows: Any) -> Any:
    if isinstance(dataset, TensorDataset):
        return TensorDataset(*(tensor[rows] for tensor in dataset.tensors))
    return Subset(dataset, rows.tolist())
