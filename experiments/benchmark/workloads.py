"""The benchmark's data, and the machine's own speed to hold its times against."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn.functional import cross_entropy

from mmdbatch.data.datasets import open_source
from mmdbatch.data.features import extract
from mmdbatch.support.arguments import check_name
from mmdbatch.support.arrays import Ints
from mmdbatch.support.randomness import seeded
from mmdbatch.support.storage import Cache
from train.config import Config
from train.data import load
from train.models import make_model
from train.optimizers import make_optimizer

NAMES = ("digits", "mnist", "cifar10-hog", "embeddings")


def workload(name: str, n: int, root: str) -> tuple[NDArray[Any], Ints, float]:
    """`n` rows of features, their classes, and the seconds that HOG took."""
    rng = seeded(0)
    if check_name("data", name, NAMES) == "embeddings":  # 1,000 Gaussian clusters
        classes = rng.integers(1000, size=n)
        spectrum = np.arange(1, 129, dtype=np.float32) ** -0.5
        noise = rng.standard_normal((n, 128), dtype=np.float32)
        return (
            (rng.standard_normal((1000, 128), np.float32)[classes] + noise) * spectrum,
            classes,
            0,
        )
    images, labels = load(Config(dataset=name.removesuffix("-hog"), root=root)).train.tensors
    # Beyond the size of the set come copies shifted by a few pixels.
    shifts = sorted(np.ndindex(5, 5), key=lambda s: math.dist(s, (2, 2)))[: -(-n // len(images))]
    images = torch.cat([images.roll((dy - 2, dx - 2), (2, 3)) for dy, dx in shifts])[:n]
    classes = labels.repeat(len(shifts))[:n].numpy()
    if not name.endswith("-hog"):
        return images.flatten(1).numpy(), classes, 0
    started = time.perf_counter()
    features = extract(open_source(images, raw=True), "hog", Cache(None))
    return features.matrix.numpy(), classes, time.perf_counter() - started


def resnet_sample_seconds(name: str) -> float:
    """Seconds for each sample in a training step of stock ResNet-18, at batch 256."""
    shape = (3, 32, 32) if name == "cifar10-hog" else (1, 28, 28)
    model = make_model("resnet18", shape, 10)
    optimizer = make_optimizer("wmsgd", model.parameters(), 0.01)
    images, labels = torch.randint(256, (256, *shape), dtype=torch.uint8), torch.randint(10, (256,))

    def step() -> None:
        optimizer.zero_grad()
        cross_entropy(model(images), labels).backward()
        optimizer.step()

    return _median_seconds(step) / 256


def peak_flops() -> float:
    matrix = torch.rand(3072, 3072)
    return 2 * len(matrix) ** 3 / _median_seconds(lambda: matrix @ matrix)


def _median_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(6):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times[1:]))
