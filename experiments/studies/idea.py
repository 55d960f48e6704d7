"""The docs' pictures: what the sampler really serves on a toy problem, and one wave."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from mmdbatch import MMDBatchSampler, solve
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
    store.write_plot(_wave(), "wave")


def _wave() -> Figure:
    """One stripe of four samples, placed by the ADMM."""
    errors = np.array([[0.9, 0.35], [-0.3, 0.95], [-0.95, -0.45], [0.4, -0.8]])
    stripe = np.array([[0.7, 0.2], [-0.15, 0.65], [-0.65, -0.45], [0.4, -0.6]])
    batch = solve(
        None, stripe @ errors.T, [1] * len(errors), solver="admm-alone"
    ).assignment.numpy()
    figure = Figure((9, 3.3), layout="constrained")
    before, samples, after = figure.subplots(1, 3)

    def arrow(ax: Any, start: Any, step: Any, colour: str, label: str = "") -> None:
        shape = {"width": 0.015, "head_width": 0.07, "length_includes_head": True}
        ax.arrow(*start, *step, color=colour, **shape)
        ax.text(*(start + step * 1.15), label, color=colour, ha="center", va="center")

    for row, (sample, own) in enumerate(zip(stripe, batch, strict=True)):
        colour, letter = f"C{own}", "abcd"[row]
        arrow(before, np.zeros(2), errors[own], colour, f"{own + 1}")
        arrow(samples, np.zeros(2), sample, "0.3", letter)
        arrow(after, errors[own], sample, "0.6")
        arrow(after, np.zeros(2), errors[own] + sample, colour)
        after.plot(*errors[own], "o", color=colour, fillstyle="none")
        label = f"{own + 1} + {letter}"
        after.text(
            *errors[own] * 1.15 + [0, 0.08 * np.sign(errors[own, 1])],
            label,
            color=colour,
            ha="center",
            va="center",
        )
    titles = "The errors of four batches", "The next stripe of samples", "The errors after the wave"
    for ax, title in zip((before, samples, after), titles, strict=True):
        ax.set(title=title, xticks=[], yticks=[], xlim=(-1.4, 1.4), ylim=(-1.3, 1.3), aspect=1)
    return figure
