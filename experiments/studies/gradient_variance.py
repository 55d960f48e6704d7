"""Which features, bandwidth and rank leave the least gradient noise?"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from mmdbatch import Kernel, MMDBatchSampler, gradient_variance
from mmdbatch.support.randomness import seeded
from train.config import Config
from train.data import load
from train.loading import make_loader
from train.models import make_model
from train.optimizers import make_optimizer
from train.toml_files import build

from ..store import Store, panels, table


@dataclass
class Variant:
    features: str = "auto"
    labels: bool = True
    feedback: bool = False
    scale: float = 1.0
    rank: int = 0  # 0 for the default


@dataclass
class Settings:
    """Each of `setups` is a training config, run with shuffling before the measurement."""

    base: dict[str, Any]
    setups: dict[str, Any]
    variants: dict[str, Any]


def run(settings: Settings, store: Store) -> None:
    variants = {name: build(Variant, values) for name, values in settings.variants.items()}
    ratios = {}
    for setup, values in settings.setups.items():
        config = build(Config, {**settings.base, **values})
        trained = functools.cache(functools.partial(_trained, config))
        for name, variant in variants.items():
            key = {**config.identity(), "epochs": config.epochs, "variant": vars(variant)}
            ratios[setup, name] = store.remember(
                key, functools.partial(_ratio, config, variant, trained)
            )
    rows = [[name, *(f"{ratios[s, name]:.2f}" for s in settings.setups)] for name in variants]
    store.write_table(table(["gradient variance / shuffling's", *settings.setups], rows))
    figure, axes = panels(len(settings.setups), 2, "Gradient variance relative to shuffling")
    for ax, setup in zip(axes, settings.setups, strict=True):
        ax.barh(list(variants), [ratios[setup, name] for name in variants])
        ax.set(title=setup, xlim=(0, 1.1))
        ax.invert_yaxis()
    store.write_plot(figure)


def _trained(config: Config) -> tuple[nn.Module, Tensor, Tensor]:
    """The model, and each sample's label and outputs as the last epoch saw them."""
    data, rng = load(config), seeded(config.seed)
    torch.manual_seed(config.seed)
    model = make_model(config.model, data.shape, data.n_outputs)
    optimizer = make_optimizer(config.optimizer, model.parameters(), config.lr)
    n = len(data.train)
    seen, targets = torch.zeros(n, data.n_outputs), torch.zeros(n, dtype=torch.long)
    for _ in range(config.epochs):
        batches = [
            rows.tolist() for rows in torch.from_numpy(rng.permutation(n)).split(config.batch_size)
        ]
        for images, labels, rows in make_loader(data.train, batches):
            outputs = model(images)
            optimizer.zero_grad()
            cross_entropy(outputs, labels).backward()
            optimizer.step()
            seen[rows], targets[rows] = outputs.detach(), labels
    return model, seen, targets


def _ratio(config: Config, variant: Variant, trained: Any) -> float:
    model, outputs, targets = trained()
    dataset = load(config).train
    sampler = MMDBatchSampler(
        dataset,
        config.batch_size,
        features=variant.features,
        labels="auto" if variant.labels else None,
        kernel=Kernel(scale=variant.scale, rank=variant.rank or None),
        solver=config.solver,
        cache_dir=config.cache_dir or None,
    )
    if variant.feedback:
        sampler.observe(outputs, targets, indices=np.arange(len(dataset)))
    return gradient_variance(model, cross_entropy, dataset, sampler, max_batches=len(sampler)).ratio
