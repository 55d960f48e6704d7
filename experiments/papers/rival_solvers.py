"""Each rival solver's core on its own paper's benchmark."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import quadratic_assignment

from mmdbatch.support.randomness import seeded

from ..store import Store, panels, spread, table
from .binary_problems import max_cuts, read_graph, recovery_accuracy
from .qap import cost, read_qaplib, solve_qap, two_opt


@dataclass
class Settings:
    """`qaplib` and `gset` name the instances, each with its paper's figures."""

    qaplib: dict[str, Any]
    gset: dict[str, Any]
    root: str = "data"
    restarts: int = 9
    steps: int = 100  # of projected gradient, at most, for each σ
    recovery_shape: list[int] = field(default_factory=lambda: [500, 1000])
    ones: list[int] = field(default_factory=lambda: [100, 300])
    trials: int = 20
    seed: int = 0


def run(settings: Settings, store: Store) -> None:
    root, seed, trials = Path(settings.root), settings.seed, settings.trials
    restarts, steps = settings.restarts, settings.steps
    gaps = {
        name: store.remember(
            {"qap": name, "restarts": restarts, "steps": steps, "seed": seed},
            partial(_gaps, root / "qaplib" / f"{name}.dat", restarts, steps, seed),
        )
        + paper
        for name, paper in settings.qaplib.items()
    }
    gaps["mean"] = np.mean(list(gaps.values()), 0).tolist()
    methods = ["Lp", "Lp, restarts", "SciPy FAQ", "FAQ, restarts and 2-opt"]
    methods += ["paper", "paper, restarts"]
    qap_rows = [[name, *(f"{gap:.2f}" for gap in row)] for name, row in gaps.items()]

    rows, columns = settings.recovery_shape
    recovery_rows = []
    for ones, penalty in itertools.product(settings.ones, "gh"):
        case = rows, columns, ones, penalty
        found = [
            store.remember({"recovery": case, "seed": k}, partial(recovery_accuracy, *case, k))
            for k in range(seed, seed + trials)
        ]
        exact = f"{sum(accuracy == 1 for accuracy in found)} of {trials}"
        recovery_rows.append([ones, penalty, f"{np.median(found):.1%}", exact])

    cut_rows = []
    for name, (paper, best_known) in settings.gset.items():
        path = root / "gset" / f"{name.upper()}.txt"
        cuts = store.remember(
            {"cut": name, "trials": trials, "seed": seed}, partial(_cuts, path, trials, seed)
        )
        cut_rows.append([name.upper(), spread(cuts, 0), f"{max(cuts):.0f}", paper, best_known])

    store.write_table(
        table(["gap, %", *methods], qap_rows),
        table(["ones", "penalty", "median accuracy", "exact"], recovery_rows),
        table(["graph", "mean cut", "best cut", "paper", "best known"], cut_rows),
    )
    figure, (ax,) = panels(1, 1, "QAPLIB")
    ax.barh(methods, gaps["mean"])
    ax.set(xlabel="mean gap to the best known value, %")
    store.write_plot(figure)


def _cuts(path: Path, trials: int, seed: int) -> list[float]:
    return list(map(float, max_cuts(read_graph(path), trials, seed)))


def _gaps(path: Path, restarts: int, steps: int, seed: int) -> list[float]:
    a, b, best = read_qaplib(path)
    rng = seeded(seed)
    starts = ["barycenter"] + ["randomized"] * restarts
    scipy = [quadratic_assignment(a, b, options={"P0": p, "rng": rng}).col_ind for p in starts]
    values = [
        cost(a, b, solve_qap(a, b, 0, seed, steps)),
        cost(a, b, solve_qap(a, b, restarts, seed, steps)),
        cost(a, b, scipy[0]),
        min(cost(a, b, two_opt(a, b, permutation)) for permutation in scipy),
    ]
    return [100 * (value / best - 1) for value in values]
