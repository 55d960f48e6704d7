"""Image sets, as uint8 images with class numbers."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import TensorDataset

from mmdbatch.support.randomness import seeded

from .splits import Data, hold_out

_PRELOAD_BYTES = 2**30
_BY_HAND = {
    "MNIST": "its four unpacked files, such as train-images-idx3-ubyte, into {root}/MNIST/raw",
    "CIFAR10": "the folder cifar-10-batches-py from cifar-10-python.tar.gz into {root}",
}


def load_images(name: str, directory: Path, download: bool, size: int) -> Data:
    if name == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        images = torch.from_numpy(digits.images[:, None] * 255 / 16).round().byte()
        return Data(*hold_out(TensorDataset(images, torch.from_numpy(digits.target))), 10)
    if name == "folder":
        return _folder(directory, size)
    if name == "cifar10" and (directory / "cifar10" / "train").is_dir():
        return _folder(directory / "cifar10", 32)
    train, test = (_torchvision(name, directory, split, download) for split in (True, False))
    return Data(train, test, 10)


def resized(dataset: Any, side: int) -> TensorDataset:
    if not isinstance(dataset, TensorDataset):
        raise ValueError("These images are read from their files. Use image_size= for resize=")
    images, labels = dataset.tensors
    images = functional.interpolate(images, (side, side), mode="bilinear", antialias=True)
    return TensorDataset(images.contiguous(), labels)


def _torchvision(name: str, root: Path, train: bool, download: bool) -> TensorDataset:
    from torchvision import datasets

    kind = datasets.CIFAR10 if name == "cifar10" else datasets.MNIST
    try:
        found = kind(root, train=train, download=download)
    except (RuntimeError, OSError) as error:
        cause = f"downloading it failed ({error})" if download else "download=true is not set"
        raise ValueError(
            f"{kind.__name__} is not in {root}, and {cause}. Set root=, or put "
            f"{_BY_HAND[kind.__name__].format(root=root)}"
        ) from error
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
        return Data(*hold_out(_preloaded(train)), len(train.classes))
    if test.classes != train.classes:
        raise ValueError(f"{held[0]} must have the same class folders as {root / 'train'}")
    return Data(_preloaded(train), _preloaded(test), len(train.classes))


def _preloaded(dataset: Any) -> Any:
    if len(dataset) * dataset[0][0].numel() > _PRELOAD_BYTES:
        return dataset
    images = torch.stack([dataset[index][0] for index in range(len(dataset))])
    return TensorDataset(images, torch.tensor(dataset.targets))
