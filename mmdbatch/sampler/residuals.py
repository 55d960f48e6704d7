"""What one training step tells about its samples. Nothing here waits for the device."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.samples import NotNumeric, as_tensor
from ..support.arrays import Ints
from ..support.devices import on
from ..support.randomness import seeded

LOSSES = ("cross_entropy", "bce", "mse")  # in the order in which "auto" prefers them
MAX_WIDTH = 64
REFUTED = -1.0  # in place of an uncertainty: these targets are not those of this loss
_HUGE = 1e30


@dataclass(frozen=True)
class Reading:
    """`values[i, k]` is sample i's residual δ under `losses[k]`, then its uncertainty.

    δ is the derivative of the loss with respect to the outputs. A broken sample's is NaN.
    """

    losses: tuple[str, ...]
    values: Tensor
    targets: Tensor  # with class numbers, −1 stands for those that the loss ignores
    beyond: Tensor | None = None  # the least and the greatest target past the last class


def step_tensors(outputs: Any, targets: Any) -> tuple[Tensor, Tensor]:
    try:
        if isinstance(outputs, Mapping):
            outputs = outputs["logits"]
        outputs, targets = as_tensor(outputs), as_tensor(targets)
    except (NotNumeric, KeyError) as error:
        raise TypeError("observe() needs the outputs and the targets as tensors") from error
    if outputs.ndim == 0 or targets.ndim == 0 or not 0 < len(outputs) == len(targets):
        raise ValueError(
            f"observe() needs one row for each sample, but outputs has shape "
            f"{tuple(outputs.shape)} and targets {tuple(targets.shape)}. Pass the model's "
            "outputs, not the loss"
        )
    return outputs, targets.to(outputs.device, non_blocking=outputs.is_cuda)


def class_axes(outputs: Tensor, targets: Tensor) -> list[int]:
    """The axes on which `outputs` can hold the classes, if `targets` are class numbers."""
    shape = tuple(outputs.shape)
    if len(shape) < 2 or outputs.numel() == targets.numel():
        return []
    rest = {1: (shape[0], *shape[2:]), len(shape) - 1: shape[:-1]}
    fitting = [axis for axis, others in rest.items() if others == targets.shape]
    return (
        fitting or [axis for axis, others in rest.items() if np.prod(others) == targets.numel()][:1]
    )


def read_classes(outputs: Tensor, targets: Tensor, axis: int, ignore_index: int | None) -> Reading:
    """Residuals are summed over tokens or pixels, so their number may differ between batches."""
    count, n_classes = len(outputs), outputs.shape[axis]
    if outputs.is_cpu and outputs.ndim == 2 and n_classes <= MAX_WIDTH and ignore_index is None:
        numbers = targets.long().numpy().ravel()
        if numbers.min() >= 0 and numbers.max() < n_classes:
            values = _read_plain_classes(outputs, numbers)
            return Reading(LOSSES[:1], values, torch.from_numpy(numbers))
    chances = (
        outputs.softmax(axis, dtype=torch.float32).movedim(axis, 1).reshape(count, n_classes, -1)
    )
    classes = targets.reshape(count, 1, -1).long()
    if ignore_index is not None:
        classes = classes.masked_fill(classes == ignore_index, -1)
    past, greatest = classes >= n_classes, classes.max()
    beyond = torch.stack([torch.where(past, classes, greatest).min(), greatest])
    classes = classes.masked_fill(past, -1)
    counted = (classes >= 0).float()
    impurity = (1 - torch.linalg.vector_norm(chances, dim=1, keepdim=True).square()) * counted
    uncertainty = impurity.sum(2) / counted.sum(2).clamp_min(1)
    delta = chances.mul_(counted).scatter_add_(1, classes.clamp_min(0), -counted).sum(2)
    values = _packed(delta, uncertainty.clamp_min(0))
    return Reading(LOSSES[:1], values[:, None], classes[:, 0], beyond)


def _read_plain_classes(outputs: Tensor, classes: Ints) -> Tensor:
    """The commonest case in NumPy, whose small operations cost a fraction of torch's."""
    chances = outputs.softmax(1, dtype=torch.float32).numpy()
    values = np.empty((len(chances), 1, chances.shape[1] + 1), np.float32)
    values[:, 0, :-1] = chances
    values[np.arange(len(chances)), 0, classes] -= 1
    values[:, 0, -1] = np.maximum(1 - np.einsum("ij,ij->i", chances, chances), 0)
    return torch.from_numpy(values)


def read_values(
    outputs: Tensor, targets: Tensor, loss: str, possible: Sequence[str], ignore_index: int | None
) -> Reading:
    """For targets shaped like the outputs. "auto" reads them under every loss still `possible`."""
    count, losses = len(outputs), LOSSES if loss == "auto" else (loss,)
    precise = torch.promote_types(outputs.dtype, torch.float32)
    outputs, wanted = outputs.to(precise), targets.reshape(outputs.shape).to(precise)
    if outputs[0].numel() == 1:
        if loss == "cross_entropy":
            raise ValueError('One output for each sample needs loss="bce" or loss="mse"')
        possible = [name for name in possible if name != "cross_entropy"]
    counted = torch.ones_like(wanted) if ignore_index is None else wanted != ignore_index
    wanted, blank = wanted * counted, outputs.new_full((count, 1), torch.nan)
    slots = []
    for name in losses:
        if loss == "auto" and name not in possible:
            slots.append(
                blank.new_full((count, min(outputs[0].numel(), MAX_WIDTH) + 1), REFUTED).float()
            )
            continue
        if name == "cross_entropy":
            predicted = outputs.softmax(1)
            uncertainty = (1 - predicted.square().sum(1)).reshape(count, -1).mean(1, keepdim=True)
        elif name == "bce":
            predicted = outputs.sigmoid()
            spread = (2 * predicted * (1 - predicted) * counted).reshape(count, -1)
            uncertainty = spread.sum(1, keepdim=True) / counted.reshape(count, -1).sum(
                1, keepdim=True
            ).clamp_min(1)
        else:
            predicted, uncertainty = outputs, blank
        delta = ((predicted - wanted) * counted).reshape(count, -1)
        broken = ~delta.isfinite().all(1, keepdim=True)
        values = _packed(delta.clamp(-_HUGE, _HUGE), uncertainty.clamp_min(0))
        slots.append(values.masked_fill_(broken, torch.nan))
        if loss == "auto":
            slots[-1][:, -1].masked_fill_(refutes(name, wanted), REFUTED)
    return Reading(losses, torch.stack(slots, 1), targets)


def refutes(loss: str, targets: Tensor) -> Tensor:
    """For each sample, whether "auto" must rule out this loss on seeing its targets."""
    if loss == "cross_entropy" and targets.ndim > 1:
        wrong = (targets < 0).any(1) | ((targets.sum(1) - 1).abs() >= 0.02)
    else:
        wrong = (targets != 0) & (targets != 1) & ~targets.isnan() & (loss != "mse")
    return wrong.reshape(len(targets), -1).any(1)


def _packed(delta: Tensor, uncertainty: Tensor) -> Tensor:
    delta = delta.float()
    if (width := delta.shape[1]) > MAX_WIDTH:  # a count sketch keeps inner products on average
        delta = pad(delta, (0, -width % MAX_WIDTH))
        signs = _signs(1 << (width - 1).bit_length(), delta.device)[: delta.shape[1]]
        delta = (delta * signs).view(len(delta), -1, MAX_WIDTH).sum(1)
    return torch.hstack([delta, uncertainty.float()])


@functools.lru_cache(maxsize=8)
def _signs(width: int, device: torch.device) -> Tensor:
    """A longer list begins with the shorter ones."""
    signs = np.where(seeded(0).random(width) < 0.5, -1.0, 1.0)
    return on(torch.empty(0, dtype=torch.float32, device=device), signs)
