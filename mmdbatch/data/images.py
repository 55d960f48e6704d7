"""Features of images: pooled pixels and HOG."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from joblib import Parallel, delayed
from PIL.Image import Image
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d

from .tensors import as_tensor, require_one_shape, stack

MAX_PIXEL_VALUES = 1024  # MNIST stays whole, and CIFAR-10 is pooled 2×2
_HOG_SIDES = (16, 64)
_HOG_PROCESSES_FROM = 5000  # fewer images do not pay for starting workers


def could_be_images(samples: Any) -> bool:
    """Arrays of two or three axes count, but two axes of varying length are a ragged sequence."""
    if isinstance(samples[0], Image):
        return True
    shapes = {as_tensor(sample).shape for sample in samples}
    if {len(shape) for shape in shapes} == {2}:
        require_one_shape(shapes)
    return all(len(shape) in (2, 3) for shape in shapes)


def are_images(samples: Any) -> bool:
    """Of arrays that could be, whether to average neighbours along both sides does no harm."""
    if isinstance(samples[0], Image) or len({as_tensor(sample).shape for sample in samples}) > 1:
        return True
    given = stack(samples)
    if given[0].numel() <= MAX_PIXEL_VALUES:  # nothing is pooled
        return True
    batch = _channels_first(given)
    short, long = sorted(batch.shape[2:])
    if short >= 16 and (
        batch.shape[1] in (3, 4) or (given.dtype == torch.uint8 and long <= 2 * short)
    ):
        return True
    return (
        short >= 8 and long <= 2 * short and min(smoothness(batch, 2), smoothness(batch, 3)) > 0.5
    )


def are_narrow(samples: Any) -> bool:
    """Whether they are arrays of many steps by a few channels, in either order."""
    shape = () if isinstance(samples[0], Image) else as_tensor(samples[0]).shape
    return len(shape) == 2 and max(shape) > 2 * min(shape)


def smoothness(batch: Tensor, axis: int) -> float:
    """The correlation of neighbours along `axis`, once each place's mean is removed."""
    values = batch[:: 1 + len(batch) // 16].double().nan_to_num(0, 0, 0).movedim(axis, -1)
    values = values - values.mean(0)
    return (
        float(
            (values[..., 1:] * values[..., :-1]).mean() / values.square().mean().clamp_min(1e-300)
        )
        if values.shape[-1] > 1
        else 0.0
    )


def pixel_reader(probe: Any) -> Callable[[Any], Tensor]:
    channels, height, width = _common_shape(probe)
    pool = 1
    while pool < max(height, width) and (
        channels * math.ceil(height / pool) * math.ceil(width / pool) > MAX_PIXEL_VALUES
    ):
        pool += 1
    shape = channels, math.ceil(height / pool), math.ceil(width / pool)
    return lambda samples: _resized(samples, shape).flatten(1)


def hog_reader(probe: Any, n: int) -> Callable[[Any], Tensor]:
    """Nine orientations, 8×8 cells and 2×2 blocks, on sides brought to between 16 and 64."""
    from skimage.feature import hog  # slow to import

    channels, *sides = _common_shape(probe)
    height, width = (int(np.clip(side, *_HOG_SIDES)) for side in sides)
    workers = Parallel(n_jobs=-1 if n >= _HOG_PROCESSES_FROM else 1, batch_size=64)

    def read(samples: Any) -> Tensor:
        images = _resized(samples, (channels, height, width))
        # HOG's own epsilon would otherwise tie the result to the units of the pixels.
        images = images - images.amin((1, 2, 3), keepdim=True)
        top = images.amax((1, 2, 3), keepdim=True)
        arrays = (images / torch.where(top > 0, top, 1)).float().permute(0, 2, 3, 1).cpu().numpy()
        finite = np.isfinite(arrays).all((1, 2, 3))
        jobs = (delayed(hog)(a, 9, (8, 8), (2, 2), channel_axis=-1) for a in np.nan_to_num(arrays))
        return torch.from_numpy(np.where(finite[:, None], np.stack(workers(jobs)), np.nan))

    return read


def _channels_first(batch: Tensor) -> Tensor:
    if batch.ndim == 3:
        batch = batch[:, None]
    elif batch.shape[1] not in (1, 3) and batch.shape[3] <= 4 <= batch.shape[1]:
        batch = batch.permute(0, 3, 1, 2)
    if batch.dtype == torch.uint8:
        return batch.float().div_(255)
    return batch.double() if batch.element_size() == 8 else batch.float()


def _common_shape(probe: Any) -> tuple[int, int, int]:
    shapes = np.array([_channels_first(as_tensor(sample)[None]).shape[1:] for sample in probe])
    height, width = np.median(shapes[:, 1:], axis=0)
    return int(shapes[:, 0].max()), int(height), int(width)


def _resized(samples: Any, shape: tuple[int, int, int]) -> Tensor:
    if not isinstance(samples, list):
        return _fit(as_tensor(samples), shape)
    images = [as_tensor(sample) for sample in samples]
    if len({(image.shape, image.dtype) for image in images}) == 1:
        return _fit(stack(images), shape)
    return torch.cat([_fit(image[None], shape) for image in images])


def _fit(batch: Tensor, shape: tuple[int, int, int]) -> Tensor:
    batch = _channels_first(batch)
    if batch.shape[2:] != shape[1:]:
        batch = adaptive_avg_pool2d(batch, shape[1:])
    if batch.shape[1] != shape[0]:
        keep = min(batch.shape[1], shape[0]) if shape[0] > 1 and batch.shape[1] > 1 else 0
        grey = batch.mean(1, keepdim=True).expand(-1, shape[0] - keep, -1, -1)
        batch = torch.cat([batch[:, :keep], grey], 1)
    return batch
