"""What is measured around an epoch. None of it is counted in the times."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.utils.data import BatchSampler, Subset

from mmdbatch import mmd_ratio
from mmdbatch.support.arrays import Floats
from mmdbatch.support.randomness import seeded

from .config import Config
from .data import Data
from .loading import make_loader
from .samplers import input_features

Record = dict[str, float]
_RATIO_SAMPLES = 4096
_STEADY_SAMPLES = 128  # the loss of fewer is too much a matter of chance to show a divergence


def measure(model: nn.Module, data: Data, config: Config) -> Record:
    test = evaluate(model, data.test, config.workers)
    record = {f"test_{name}": value for name, value in test.items()}
    if data.validation is not None:
        held_out = evaluate(model, data.validation, config.workers)
        record |= {f"validation_{name}": value for name, value in held_out.items()}
    if config.full_loss:
        record["full_loss"] = evaluate(model, data.train, config.workers)["loss"]
    return record


def batches_ratio(data: Data, config: Config, batches: list[list[int]]) -> float:
    options = {"kernel": config.kernel, "extract": input_features(config)}
    return sampled_ratio(data.train, batches, seeded(0), **options)


def untrained_loss(model: nn.Module, dataset: Any) -> float:
    """Estimated from a random few samples, before the first step."""
    rows = seeded(0).permutation(len(dataset))[:_STEADY_SAMPLES]
    return evaluate(model, Subset(dataset, rows.tolist()))["loss"]


def peak_loss(step_losses: Floats, step_samples: int) -> float:
    """The highest loss, once small steps are averaged with their neighbours."""
    groups = len(step_losses) // -(-_STEADY_SAMPLES // step_samples)
    return float(np.max([each.mean() for each in np.array_split(step_losses, max(groups, 1))]))


def sample_losses(outputs: Tensor, targets: Tensor, smoothing: float = 0.0) -> Tensor:
    """Each sample's mean squared error if its targets are real, and else its cross-entropy."""
    if targets.is_floating_point():
        return mse_loss(outputs, targets, reduction="none").mean(1)
    losses = cross_entropy(outputs, targets, reduction="none", label_smoothing=smoothing)
    return losses if losses.ndim == 1 else losses.mean(1)


@torch.no_grad()
def evaluate(model: nn.Module, dataset: Any, workers: int = 0) -> Record:
    """The mean loss, the error, and the mean of the classes' errors.

    A regression's targets have unit spread, and its error is the root of its loss.
    """
    device, in_order = (
        next(model.parameters()).device,
        BatchSampler(range(len(dataset)), 500, False),
    )
    model.eval()
    steps = [(model(x.to(device)).cpu(), y) for x, y, _ in make_loader(dataset, in_order, workers)]
    model.train()
    outputs, labels = map(torch.cat, zip(*steps, strict=True))
    loss = float(sample_losses(outputs, labels).mean())
    if labels.is_floating_point():
        return {"loss": loss, "error": loss**0.5}
    wrong, labels = (outputs.argmax(1) != labels).float().ravel(), labels.ravel()
    return {
        "loss": loss,
        "error": float(wrong.mean()),
        "class_error": float((labels.bincount(wrong) / labels.bincount()).nanmean()),
    }


def sampled_ratio(
    dataset: Any, batches: list[list[int]], rng: np.random.Generator, **options: Any
) -> float:
    """The MMD ratio of some whole batches against their union, with the exact kernel.

    It is the exact ratio up to 4,096 samples, and an estimate of it beyond, at a fixed cost.
    """
    count = max(2, -(-_RATIO_SAMPLES // len(batches[0])))
    chosen = [batches[j] for j in rng.permutation(len(batches))[:count]]
    ends = np.cumsum([len(batch) for batch in chosen])
    union = Subset(dataset, np.concatenate(chosen).tolist())
    return mmd_ratio(union, np.split(np.arange(ends[-1]), ends[:-1]), **options)
