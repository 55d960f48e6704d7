"""The derivative of the loss with respect to the model's outputs."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor

from ..support.randomness import seeded

LOSSES = ("auto", "cross_entropy", "bce", "mse")
MAX_WIDTH = 64


def guess_loss(outputs: Tensor, targets: Tensor) -> str:
    if outputs.numel() != targets.numel():
        return "cross_entropy"
    rows = targets.reshape(len(targets), -1).float()
    if rows.shape[1] > 1 and (rows >= 0).all() and ((rows.sum(1) - 1).abs() < 0.02).all():
        return "cross_entropy"
    return "bce" if ((rows == 0) | (rows == 1)).all() else "mse"


def residuals(outputs: Tensor, targets: Tensor, loss: str) -> Tensor:
    """δ, one float32 row for each sample, sketched down to `MAX_WIDTH` columns if it is wider."""
    outputs = outputs.float()
    if outputs.numel() == targets.numel():
        link = {"cross_entropy": lambda z: z.softmax(1), "bce": torch.sigmoid, "mse": lambda z: z}
        if loss == "cross_entropy" and outputs[0].numel() == 1:
            raise ValueError('One output for each sample needs loss="bce" or loss="mse"')
        delta = link[loss](outputs) - targets.reshape(outputs.shape).float()
    elif loss == "cross_entropy" and outputs.ndim > 1 and outputs[:, 0].numel() == targets.numel():
        classes = targets.reshape(outputs[:, :1].shape).long()
        if int(classes.max()) >= outputs.shape[1]:
            raise ValueError(
                f"A target is {int(classes.max())}, but outputs has {outputs.shape[1]} classes on "
                "axis 1. Pass the logits and targets that the loss gets"
            )
        counted = (classes >= 0).float()  # negative targets are the loss's ignore_index
        delta = outputs.softmax(1).scatter_add_(1, classes.clamp_min(0), -counted) * counted
    else:
        raise ValueError(
            f"outputs of shape {tuple(outputs.shape)} and targets of shape {tuple(targets.shape)} "
            f"do not fit loss={loss!r}. Pass what the loss gets, with classes on axis 1"
        )
    delta = delta.reshape(len(delta), -1).cpu()
    broken = ~torch.isfinite(outputs.reshape(len(delta), -1)).all(1).cpu()
    if delta.shape[1] > MAX_WIDTH:
        buckets, signs = _count_sketch(delta.shape[1])
        delta = delta.new_zeros(len(delta), MAX_WIDTH).index_add_(1, buckets, delta * signs)
    return delta.masked_fill_(broken[:, None], torch.nan)


@functools.lru_cache(maxsize=4)
def _count_sketch(width: int) -> tuple[Tensor, Tensor]:
    """Random buckets and signs, which keep inner products in expectation."""
    rng = seeded(0, width)
    signs = rng.choice(np.array([-1, 1], np.float32), width)
    return torch.from_numpy(rng.permutation(width) % MAX_WIDTH), torch.from_numpy(signs)
