"""Will these batches help my model?"""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import default_collate

from .data.copies import Copy
from .data.extractors import for_module
from .data.fields import Fields, find_fields
from .data.reading import read_dataset
from .data.source import spread_over
from .data.tensors import Parts
from .kernel.functions import Kernel, as_kernel
from .kernel.geometry import Geometry
from .kernel.ratio import RatioMeter
from .sampler import MMDBatchSampler
from .support.arguments import check_int
from .support.arrays import Ints
from .support.devices import as_device, plain_torch, to_host
from .support.messages import progress
from .support.modes import THOROUGH
from .support.randomness import fixed_randomness, seeded
from .support.storage import Cache


@dataclass(frozen=True)
class GradientVariance:
    """The total variance of the batch gradient, as `gradient_variance` measures it.

    Attributes:
        ours: On the batches that were given.
        shuffled: On shuffled batches of the same size.
    """

    ours: float
    shuffled: float

    @property
    def ratio(self) -> float:
        """`ours` over `shuffled`. Well under 1, the batches make the gradients quieter."""
        return self.ours / self.shuffled if self.shuffled else 1.0


def gradient_variance(
    model: nn.Module,
    loss: Callable[[Any, Any], Tensor],
    dataset: Any,
    batches: Iterable[Any],
    *,
    max_batches: int = 100,
    collate_fn: Callable[[list[Any]], Any] = default_collate,
    seed: int = 0,
) -> GradientVariance:
    """Compare the gradients of `loss(model(inputs), targets)` on `batches` and on shuffled ones.

    The work is done on a copy of the model, in the mode it is in. The model, the sampler and the
    global random states stay as they are.

    Args:
        model: The model, best after an epoch or so of training.
        loss: A function of the outputs and the targets.
        dataset: The map-style dataset that the batches index.
        batches: A sampler, of which the next round is used, or any lists of indices.
        max_batches: The most full batches to measure. Each costs two gradients.
        collate_fn: As for a DataLoader.
        seed: Of the shuffled batches, and of which batches are measured.

    Returns:
        Both variances, and their ratio.
    """
    check_int("max_batches", max_batches, 2)
    listed = _listed(batches)
    size = max(map(len, listed), default=0)
    full = [batch for batch in listed if len(batch) == size]
    if len(full) < 2:
        raise ValueError("A variance needs two full batches. Use more data or a lower batch_size")
    rng = seeded(seed)
    ours = [full[j] for j in rng.permutation(len(full))[:max_batches]]
    shuffled = list[Ints]()
    while len(shuffled) < len(ours):  # the batches may be those of several epochs
        order = np.resize(rng.permutation(len(dataset)), max(len(dataset) // size, 1) * size)
        shuffled += list(order.reshape(-1, size)[: len(ours) - len(shuffled)])
    with torch.inference_mode(False), torch.enable_grad(), fixed_randomness():
        twin = copy.deepcopy(model)
        parameters = [parameter for parameter in twin.parameters() if parameter.requires_grad]
        if not parameters:
            raise ValueError("The model has no parameters that require grad. Unfreeze some")

        copied, probe = Copy(dataset), spread_over(range(len(dataset))).tolist()
        samples = [copied.data[index] for index in probe]

        def gradient(batch: Any) -> Tensor:
            collated = collate_fn([copied.data[index] for index in to_host(batch).tolist()])
            fields = _fields_of(collated, samples, probe)
            inputs, targets = fields.input_of(collated), fields.label_of(collated)
            if isinstance(inputs, Mapping):
                outputs = twin(**for_module(inputs, twin))
            else:
                parts = inputs if isinstance(inputs, Parts) else [inputs]
                outputs = twin(*(for_module(part, twin) for part in parts))
            value = loss(outputs, for_module(targets, twin)).mean()
            slopes = torch.autograd.grad(value, parameters, materialize_grads=True)
            return torch.cat([slope.to_dense().flatten().float() for slope in slopes])

        return GradientVariance(
            _variance(map(gradient, progress(ours, "gradients"))),
            _variance(map(gradient, progress(shuffled, "shuffled gradients"))),
        )


def _listed(batches: Iterable[Any]) -> list[Any]:
    if isinstance(batches, MMDBatchSampler):
        return [batch for batch in batches._run.peek() if len(batch)]
    return list(batches)


def _fields_of(collated: Any, samples: list[Any], rows: list[int]) -> Fields:
    """Single samples tell best, unless the collate function has changed their form."""
    tuples = isinstance(collated, tuple | list) and isinstance(samples[0], tuple | list)
    if tuples and len(collated) == len(samples[0]) > 2:
        fields = find_fields(samples, rows, None)
        if fields.label is not None:
            return fields
    return (
        Fields((0,), 1)
        if isinstance(collated, tuple | list) and len(collated) > 1
        else find_fields([collated], [0], None)
    )


def _variance(vectors: Iterable[Tensor]) -> float:
    """Welford's update, so that only one gradient is held at a time."""
    stream = iter(vectors)
    mean, total, count = next(stream), 0.0, 1
    for count, vector in enumerate(stream, 2):
        step = vector - mean
        mean += step / count
        total += float(step.square().sum()) * (count - 1) / count
    return total / (count - 1)


def mmd_ratio(
    features: Any,
    batches: Iterable[Any],
    *,
    kernel: str | Kernel = "gaussian",
    device: str | torch.device | None = None,
    extract: Any = "auto",
) -> float:
    """Σⱼ bⱼ·MMD²(batch j, all rows), over its expectation under a shuffle. Lower is better.

    The kernel is exact, so time grows with n², but memory only with n.

    Args:
        features: A tensor, array, frame or dataset with one row for each sample.
        batches: Lists of indices, such as a `Partition`. Or a sampler, of which the next round is
            used, and which stays as it is.
        kernel: "gaussian", "laplacian", "exponential", "linear", or a `Kernel`.
        device: Where the kernel is computed. By default, where the features are.
        extract: How samples become features. It means what the sampler's `features=` does.

    Returns:
        About 1 for a shuffle, and 0 where all partitions are alike, as with one batch.
    """
    with plain_torch():
        points = unit_points(features, extract, kernel, device)
        checked = [_indices(batch, len(points)) for batch in _listed(batches)]
        return RatioMeter(as_kernel(kernel).name, points).ratio(checked)


def unit_points(
    data: Any,
    features: Any = "auto",
    kernel: str | Kernel = "gaussian",
    device: str | torch.device | None = None,
) -> Tensor:
    """Return the features of `data` at the bandwidth under which MMD ratios are measured."""
    kernel, device = as_kernel(kernel), as_device(device)
    found, samples = read_dataset(data, features, None, Cache(None))
    return Geometry.of(found, samples.targets, kernel, 1, device, mode=THOROUGH).points


def _indices(batch: Any, n: int) -> Ints:
    rows = to_host(batch)
    if rows.ndim != 1 or not len(rows) or rows.dtype.kind not in "iu":
        raise ValueError(f"Each batch must be a non-empty list of indices, but got {batch!r}")
    if rows.min() < 0 or rows.max() >= n:
        raise ValueError(f"A batch has indices outside the {n} rows of the features")
    return rows.astype(np.int64)
