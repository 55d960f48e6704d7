"""Make the sampler that a config asks for."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from mmdbatch import MMDBatchSampler
from mmdbatch.support.ranks import Team

from .baselines import InfoBatch, LossPruner, OrderDP, RandomSampler
from .config import TEXTS, Config
from .data import labels_of

AnySampler = MMDBatchSampler | RandomSampler | LossPruner


def input_features(config: Config) -> str:
    if config.features not in ("auto", "embedding", "none"):
        return config.features
    return "tokens" if config.dataset in TEXTS else "auto"


def make_sampler(
    config: Config, dataset: Any, team: Team, device: torch.device, solver: Any = None
) -> AnySampler:
    n, batch_size = len(dataset), config.batch_size
    size = max(1, round(config.keep * n))
    # BatchNorm cannot train on a last batch of one.
    drop_last = batch_size > 1 and -(-size // team.size) % batch_size == 1
    if config.sampler == "mmd":
        return MMDBatchSampler(
            dataset,
            batch_size,
            keep=config.keep,
            rounds=config.rounds,
            features=None if config.features == "none" else input_features(config),
            labels="auto" if config.labels else None,
            kernel=config.kernel,
            solver=solver or config.solver,
            drop_last=drop_last,
            seed=config.seed,
            refresh_every=config.refresh_every,
            device=device,
            num_replicas=team.size,
            rank=team.rank,
            background=config.background,
            cache_dir=config.cache_dir or None,
        )
    size -= drop_last * size % (batch_size * team.size)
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
    selects = config.keep < 1 or config.rounds > 1
    if not isinstance(sampler, MMDBatchSampler) or not (config.feedback or selects):
        return
    indices = None if config.ordered else rows
    if config.observe == "losses":
        sampler.observe(scores=losses, indices=indices)
    else:
        targets = labels if config.observe == "residuals" else None
        sampler.observe(outputs, targets, indices=indices, class_axis=1)
