"""Two problems without assignment constraints: binary recovery and MAX-CUT."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import torch

from mmdbatch.solvers.iteration import staircase
from mmdbatch.solvers.objectives import Quadratic
from mmdbatch.solvers.rivals.projection import projection_admm
from mmdbatch.solvers.rivals.shapeak import sharp_peak_admm
from mmdbatch.support.arrays import Floats
from mmdbatch.support.randomness import seeded


def recovery_accuracy(rows: int, columns: int, ones: int, penalty: str, seed: int) -> float:
    """1 − ‖x − x*‖/‖x*‖ for min ½‖Ax − Ax*‖², with the settings of the ShaPeak paper at q = 2."""
    rng, density = seeded(seed), ones / columns
    matrix = torch.from_numpy(rng.standard_normal((1, rows, columns)) / math.sqrt(rows))
    truth = torch.from_numpy(rng.permutation(columns) < ones).double().view(1, -1, 1)
    correlation = matrix.mT @ (matrix @ truth)
    objective = Quadratic(matrix.mT, -correlation)
    sigma = (0.6 - density) / 10
    mu = 5 / math.sqrt(columns) * 10 ** (-10 * density) * float(correlation.norm())
    period = max(10, 2 * math.ceil(100 * density))
    start = torch.zeros_like(truth)
    found, _ = sharp_peak_admm(objective, start, correlation, penalty, sigma, mu, 5000, period)
    return 1 - float((found.round() - truth).norm() / truth.norm())


def read_graph(path: Path) -> Floats:
    """The adjacency matrix from a Gset file: `n edges`, then `i j weight` counted from 1."""
    size, count, *numbers = path.read_text().split()
    if len(numbers) != 3 * int(count):
        raise ValueError(f"{path} announces {count} edges, but holds {len(numbers) / 3:g}")
    edges = np.array(numbers, float).reshape(-1, 3)
    adjacency = np.zeros((int(size), int(size)))
    np.add.at(adjacency, tuple(edges[:, :2].T.astype(int) - 1), edges[:, 2])
    return np.asarray(adjacency + adjacency.T)


def max_cuts(adjacency: Floats, starts: int, seed: int) -> Floats:
    """The cut that the projection ADMM finds from each of several random starts."""
    weights = torch.from_numpy(adjacency).float()
    # On ±1 vectors, xᵀAx differs from the paper's xᵀCx, and from this convex form, by constants.
    values, vectors = torch.linalg.eigh(weights)
    objective = Quadratic((vectors * ((values - values[0]) / -values[0]).sqrt())[None])
    start = torch.from_numpy(seeded(seed).standard_normal((1, len(weights), starts))).float()
    penalties = staircase((0.1, 3.0), 12, 600)
    signs, _ = projection_admm(objective, lambda x: (x > 0) * 2.0 - 1, start, penalties)
    return ((weights.sum() - (signs[0] * (weights @ signs[0])).sum(0)) / 4).numpy()
