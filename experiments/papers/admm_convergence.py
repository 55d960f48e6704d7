"""Figure 1 of the paper: Algorithm 4.1 as printed, on problem (6.2)."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist, squareform

from mmdbatch import ConvergenceWarning, solve
from mmdbatch.solvers import PaperADMM
from mmdbatch.support.randomness import seeded

from ..store import Store, panels, table
from .grouped_quadratics import Quadratics

_CURVES = {
    "h": "h",
    "p": "p",
    "distance_to_binary": "‖X − round(X)‖",
    "nonbinary_share": "non-binary share",
    "dual_norm": "‖Λ‖",
}


@dataclass
class Settings:
    groups: list[int]
    beta_eta: list[list[float]]
    batch_size: int = 4
    iterations: int = 5000
    seed: int = 0


def run(settings: Settings, store: Store) -> None:
    figure, axes = panels(len(_CURVES), 3, "Algorithm 4.1 as printed")
    rows = []
    for beta, eta in settings.beta_eta:
        key = {**vars(settings), "beta_eta": [beta, eta]}
        history = store.remember(key, partial(_history, settings, beta, eta))
        steps = np.arange(1, len(history["h"]) + 1)
        cycling = np.ptp(history["nonbinary_share"][-50:]) > 0.5  # drawn faint: it fills the panel
        for ax, (name, label) in zip(axes, _CURVES.items(), strict=True):
            ax.plot(
                steps,
                history[name],
                label=f"β = {beta:g}, η = {eta:g}",
                linewidth=1,
                alpha=0.2 if cycling else 1,
            )
            ax.set(xlabel="iteration", ylabel=label, xscale="log")
        fractional = np.flatnonzero(history["nonbinary_share"])
        binary_from = fractional[-1] + 2 if len(fractional) else 1
        finals = [f"{history[name][-1]:.2g}" for name in _CURVES]
        reached = binary_from if binary_from <= len(steps) else "never"
        rows.append([f"{beta:g}", f"{eta:g}", len(steps), reached, *finals])
    for ax in axes[:2]:
        ax.set_yscale("log")
    axes[0].legend(fontsize="small")
    store.write_table(table(["β", "η", "iterations", "binary from", *_CURVES.values()], rows))
    store.write_plot(figure)


def _history(settings: Settings, beta: float, eta: float) -> dict[str, Any]:
    features = Quadratics.draw(settings.groups, 100, seeded(settings.seed)).minimisers()
    squared = pdist(features, "sqeuclidean")
    kernel = np.exp(-squareform(squared) / (2 * np.median(squared)))
    n, b = len(kernel), settings.batch_size
    linear = -2 / (n * b) * kernel @ np.ones((n, n // b))
    solver = PaperADMM(beta=beta, eta=eta, iterations=settings.iterations, history=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a small η is meant to fail
        found = solve(2 * kernel / b**2, linear, [b] * (n // b), solver=solver, seed=settings.seed)
    return {name: values.tolist() for name, values in vars(found.history).items()}
