"""Make the sampler that a config asks for."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mmdbatch import Kernel, MMDBatchSampler
from mmdbatch.support.arrays import Floats
from mmdbatch.support.devices import CPU, takes_threads
from mmdbatch.support.ranks import Team

from .baselines import InfoBatch, LossPruner, OrderDP, RandomSampler, WeightedDraws
from .config import TEXTS, Config, in_phase
from .data import labels_of
from .data.splits import subset
from .solvers import make_solver

AnySampler = MMDBatchSampler | RandomSampler | LossPruner
_TRIAL_SAMPLES = 64
_NEVER = 2**31  # epochs


def input_features(config: Config) -> str:
    if config.features not in ("auto", "embedding", "none"):
        return config.features
    return "tokens" if config.dataset in TEXTS else "auto"


def class_weights(dataset: Any) -> Floats:
    """Those under which every class counts alike, at a mean of 1 over the samples."""
    counts = np.bincount(labels_of(dataset))
    return np.asarray(len(dataset) / np.count_nonzero(counts) / counts.clip(1))


def check_phases(config: Config, dataset: Any, team: Team, device: torch.device) -> None:
    """Make each phase's sampler on a few samples, so that none fails in the middle of a run."""
    few = subset(dataset, np.arange(len(dataset))[:_TRIAL_SAMPLES])
    for epoch, stage in config.stages().items():
        if round(stage.keep * len(dataset)) == 0:
            raise ValueError(f"keep={stage.keep} leaves no samples from epoch {epoch} on. Raise it")
        with in_phase(epoch), warnings.catch_warnings(action="ignore"):
            make_sampler(replace(stage, keep=1.0, cache_dir=""), few, team, device)


def make_sampler(
    config: Config, dataset: Any, team: Team, device: torch.device, solver: Any = None
) -> AnySampler:
    n, batch_size = len(dataset), config.batch_size
    size = max(1, round(config.keep * n))
    # BatchNorm cannot train on a last batch of one.
    drop_last = batch_size > 1 and -(-size // team.size) % batch_size == 1
    weights = None
    if config.weights != "none" and not config.weighted_loss:
        weights = class_weights(dataset)[labels_of(dataset)]
    if config.sampler == "mmd":
        return MMDBatchSampler(
            dataset,
            batch_size,
            keep=config.keep,
            rounds=config.rounds,
            warmup=config.warmup,
            weights=weights,
            features=None if config.features == "none" else input_features(config),
            labels="auto" if config.labels else None,
            kernel=Kernel(config.kernel, rank=config.kernel_rank or None),
            solver=solver or make_solver(config.solver, config.solver_options),
            drop_last=drop_last,
            seed=config.seed,
            refresh_every=_NEVER if config.solve_once else config.refresh_every,
            device=device if takes_threads(device) else CPU,
            num_replicas=team.size,
            rank=team.rank,
            background=config.background,
            cache_dir=config.cache_dir or None,
        )
    size -= drop_last * size % (batch_size * team.size)
    if weights is not None:
        shard = {"replicas": team.size, "rank": team.rank}
        return WeightedDraws(n, size, batch_size, config.seed, 0, None, **shard, weights=weights)
    if config.sampler in ("shuffle", "stratified"):
        classes = labels_of(dataset) if config.sampler == "stratified" else None
        return RandomSampler(n, size, batch_size, config.seed, 0, classes, team.size, team.rank)
    if team.size > 1:
        raise ValueError(f"sampler={config.sampler} runs in one process. Start it without torchrun")
    if config.sampler == "infobatch":
        return InfoBatch(n, size, batch_size, config.seed, epochs=config.epochs, prune=config.prune)
    return OrderDP(n, size, batch_size, config.seed, epochs=config.epochs)


def give_feedback(
    sampler: AnySampler, config: Config, outputs: Tensor, labels: Tensor, losses: Tensor, rows: Any
) -> None:
    if not isinstance(sampler, MMDBatchSampler):
        return
    indices = None if config.keeps_order else rows
    if config.observe == "losses":
        sampler.observe(scores=losses, indices=indices)
    else:
        targets = labels if config.observe == "residuals" else None
        loss = "mse" if labels.is_floating_point() else "cross_entropy"
        sampler.observe(outputs, targets, indices=indices, loss=loss, class_axis=1)
