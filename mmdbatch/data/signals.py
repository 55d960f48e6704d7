"""Features of images, of windows of time × channels, and of token ids."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from joblib import Parallel, delayed
from PIL.Image import Image
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool1d, adaptive_avg_pool2d, normalize

from .tensors import as_tensor, require_one_shape, stack

MAX_PIXEL_VALUES = 1024  # MNIST stays whole, and CIFAR-10 is pooled 2×2
_HOG_SIDES = (16, 64)
_HOG_PROCESSES_FROM = 5000  # fewer images do not pay for starting workers
_TOKEN_BUCKETS = 512
_MOST_UNPOOLED = 2**14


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


def window_reader(probe: Any) -> tuple[Callable[[Any], Tensor], str, bool]:
    """Pool along time alone, which is the axis on which neighbours are most alike.

    It also returns what it does, in words, and whether it pools at all.
    """
    batch = stack(probe)
    axis = max(
        range(1, batch.ndim),
        key=lambda k: (batch.shape[k] >= 16, smoothness(batch, k), batch.shape[k]),
    )
    if smoothness(batch, axis) < 0.5:
        axis = int(np.argmax(batch.shape[1:])) + 1
        if batch[0].numel() <= _MOST_UNPOOLED:
            return lambda samples: stack(samples).flatten(1), "as given", False
    steps = max(1, MAX_PIXEL_VALUES * batch.shape[axis] // batch[0].numel())

    def read(samples: Any) -> Tensor:
        series = stack(samples).movedim(axis, -1).flatten(1, -2)
        return adaptive_avg_pool1d(series.double(), steps).flatten(1)

    return read, f"axis {axis - 1} pooled to {steps} steps, channels kept", True


def count_tokens(samples: Any) -> Tensor:
    """The roots of each sample's token counts, hashed into a few buckets, at unit length."""
    counts = np.zeros((len(samples), _TOKEN_BUCKETS), np.float32)
    for row, sample in zip(counts, samples, strict=True):
        tokens = as_tensor(sample["input_ids"] if isinstance(sample, Mapping) else sample).cpu()
        if tokens.is_floating_point() and (tokens != tokens.round()).any():
            raise ValueError('features="tokens" needs whole numbers. Use features="auto"')
        mixed = tokens.numpy().astype(np.int64).ravel() * 2654435761 >> 16  # Knuth's hash
        row += np.bincount(mixed % _TOKEN_BUCKETS, minlength=_TOKEN_BUCKETS)
    return normalize(torch.from_numpy(counts).sqrt())


def is_mask_of(mask: Any, ids: Any) -> bool:
    first, second = as_tensor(mask[0]), as_tensor(ids[0])
    if first.shape != second.shape or second.ndim != 1 or second.is_floating_point():
        return False
    return all(np.isin(as_tensor(each).float(), (0, 1)).all() for each in mask)
