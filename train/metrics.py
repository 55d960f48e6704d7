"""What is measured after each epoch. None of it is counted in the times."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from mmdbatch.data.extractors import evaluating
from mmdbatch.kernel.ratio import RatioMeter
from mmdbatch.support.arrays import spans
from mmdbatch.support.devices import take
from mmdbatch.support.randomness import seeded

from .data import batches_of

_RATIO_SAMPLES = 4096


@torch.no_grad()
def loss_and_error(model: nn.Module, dataset: Any, workers: int) -> tuple[float, float]:
    device = next(model.parameters()).device
    rows = [list(range(span.start, span.stop)) for span in spans(len(dataset), 500)]
    loss = wrong = 0.0
    with evaluating(model):
        for images, labels in batches_of(dataset, rows, workers):
            outputs, labels = model(images.to(device)), labels.to(device)
            loss += float(cross_entropy(outputs, labels, reduction="sum"))
            wrong += float((outputs.argmax(1) != labels).sum())
    return loss / len(dataset), wrong / len(dataset)


def sampled_ratio(kernel: str, points: Tensor, batches: list[list[int]], rounds: int = 1) -> float:
    """The MMD ratio of some whole batches against their union, with the exact kernel.

    It is the exact ratio up to 4,096 samples, and an estimate of it beyond, at a fixed cost.
    """
    rng, ratios = seeded(0), []
    for _ in range(rounds):
        count = max(2, -(-_RATIO_SAMPLES // len(batches[0])))
        chosen = [batches[j] for j in rng.permutation(len(batches))[:count]]
        meter = RatioMeter(kernel, take(points, np.concatenate(chosen)))
        ends = np.cumsum([len(batch) for batch in chosen])
        ratios.append(meter.ratio(np.split(np.arange(ends[-1]), ends[:-1])))
    return float(np.mean(ratios))
