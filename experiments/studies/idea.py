"""The README's picture: what the sampler really serves on a toy problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from mmdbatch import MMDBatchSampler
from mmdbatch.support.randomness import seeded

from ..store import Store

_COLOURS = np.array(["tab:blue", "tab:orange"])


@dataclass
class Settings:
    samples: int = 3200
    batch_size: int = 20


def run(settings: Settings, store: Store) -> None:
    rng = seeded(0)
    points = rng.uniform(-1, 1, (settings.samples, 2))
    margins = points[:, 1] - 0.45 * np.sin(3.5 * points[:, 0])
    labels = (margins > 0).astype(int)
    logits = torch.from_numpy(np.stack([0 * margins, 9 * margins], 1))  # of a model that fits
    sampler = MMDBatchSampler(points, settings.batch_size, labels=labels, keep=0.5, rounds=4)
    for _ in range(4):
        batches = []
        for rows in sampler:
            sampler.observe(logits[rows], labels[rows])
            batches.append(rows)
    last_round = batches[-(len(batches) // 4) :]
    chosen = np.concatenate(last_round)
    panels: dict[str, tuple[Any, Any, int]] = {
        "All the samples": (np.arange(len(points)), chosen[:0], 5),
        "1. Choose those that the model\nis unsure of": (chosen, np.arange(len(points)), 9),
        "2. Split them into batches\nthat each look like the whole": (last_round[0], chosen, 45),
    }
    figure = Figure((9, 3.4), layout="constrained")
    for ax, (title, (shown, behind, size)) in zip(
        figure.subplots(1, 3), panels.items(), strict=True
    ):
        ax.scatter(*points[behind].T, s=6, color="0.87", linewidths=0)
        ax.scatter(*points[shown].T, s=size, c=_COLOURS[labels[shown]], linewidths=0)
        ax.set(title=title, xticks=[], yticks=[], xlim=(-1.03, 1.03), ylim=(-1.03, 1.03))
    store.write_plot(figure)
