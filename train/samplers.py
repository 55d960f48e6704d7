"""The baseline samplers, and the choice between them and ours."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from mmdbatch import MMDBatchSampler
from mmdbatch.data.readers import open_source
from mmdbatch.data.targets import read_targets
from mmdbatch.planning.layout import Layout
from mmdbatch.support.arrays import Ints
from mmdbatch.support.randomness import seeded
from mmdbatch.support.ranks import Team
from mmdbatch.support.strata import stratified

from .config import Config


class RandomSampler:
    """Shuffled batches, or stratified ones if given `classes`. Sharded like the MMD sampler."""

    def __init__(self, layout: Layout, classes: Ints | None, seed: int, rank: int = 0) -> None:
        self.layout, self.classes, self.seed, self.rank = layout, classes, seed, rank
        self.epoch = 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.layout.steps

    def __iter__(self) -> Iterator[list[int]]:
        layout, rng = self.layout, seeded(self.seed, self.epoch)
        order = rng.permutation(layout.n)[: layout.kept]
        if self.classes is not None:
            batch = stratified(self.classes[order], layout.sizes, layout.n_full, rng)
            order = order[np.argsort(batch, kind="stable")]
        for rows in layout.shard(order, self.rank, self.seed, self.epoch, reorder=False):
            yield rows.tolist()


def input_features(config: Config) -> str:
    return "auto" if config.features == "embedding" else config.features


def make_sampler(
    config: Config, dataset: Any, team: Team, device: torch.device
) -> RandomSampler | MMDBatchSampler:
    # BatchNorm cannot train on a last batch of one.
    drop_last = config.batch_size > 1 and -(-len(dataset) // team.size) % config.batch_size == 1
    if config.sampler != "mmd":
        labels = "auto" if config.sampler == "stratified" else None
        classes = read_targets(open_source(dataset, raw=True), labels).classes
        layout = Layout(len(dataset), config.batch_size, drop_last, team.size)
        return RandomSampler(layout, classes, config.seed, team.rank)
    return MMDBatchSampler(
        dataset,
        config.batch_size,
        features=input_features(config),
        labels="auto" if config.labels else None,
        kernel=config.kernel,
        solver=config.solver,
        drop_last=drop_last,
        seed=config.seed,
        refresh_every=config.refresh_every,
        device=device,
        num_replicas=team.size,
        rank=team.rank,
        cache_dir=config.cache_dir or None,
    )
