"""The quadratic assignment problem: min Σ A[i, j] · B[π(i), π(j)] over permutations π."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from mmdbatch.solvers.feasible import Assignments
from mmdbatch.solvers.rivals.lp import Continuation, lp_restarts, paper_sigmas
from mmdbatch.support.arrays import Floats, Ints
from mmdbatch.support.randomness import seeded


def read_qaplib(path: Path) -> tuple[Floats, Floats, float]:
    """A and B from a .dat file, and the best known value from the .sln file beside it."""
    size, *numbers = path.read_text().split()
    if len(numbers) != 2 * int(size) ** 2:
        raise ValueError(f"{path} must hold n and then two n×n matrices, as QAPLIB files do")
    a, b = np.array(numbers, float).reshape(2, int(size), int(size))
    return a, b, float(path.with_suffix(".sln").read_text().split()[1])


def cost(a: Floats, b: Floats, permutation: Ints) -> float:
    return float((a * b[np.ix_(permutation, permutation)]).sum())


def two_opt(a: Floats, b: Floats, permutation: Ints) -> Ints:
    """Make the best exchange of two places until none helps."""

    def pairwise(m: Floats) -> Floats:
        return np.asarray(m + m.T - m.diagonal() - m.diagonal()[:, None])

    permutation, pairwise_a = permutation.copy(), pairwise(a)
    while True:
        placed = b[np.ix_(permutation, permutation)]
        change = pairwise(a @ placed.T + a.T @ placed) + pairwise_a * pairwise(placed)
        i, j = divmod(int(change.argmin()), len(a))
        if change[i, j] > -1e-11:
            return permutation
        permutation[[i, j]] = permutation[[j, i]]


@dataclass(frozen=True)
class Objective:
    a: Tensor
    b: Tensor

    def value(self, x: Tensor) -> Tensor:
        return (self.a @ x * (x @ self.b)).sum()

    def gradient(self, x: Tensor) -> Tensor:
        return self.a @ x @ self.b.T + self.a.T @ x @ self.b


def solve_qap(a: Floats, b: Floats, restarts: int, seed: int, steps: int = 30) -> Ints:
    a, b, n = a / np.abs(a).max(), b / np.abs(b).max(), len(a)
    objective = Objective(torch.from_numpy(a), torch.from_numpy(b))
    permutations = Assignments(np.ones((1, n), np.int64), 1, objective.a)
    curvatures = np.linalg.eigvalsh(np.kron(a, b) + np.kron(a.T, b.T))

    @functools.cache
    def polished(start: tuple[int, ...]) -> Tensor:
        return torch.from_numpy(np.eye(n)[two_opt(a, b, np.array(start))])[None]

    found = lp_restarts(
        objective,
        permutations,
        lambda x: polished(tuple(permutations.round(x))),
        Continuation(paper_sigmas(curvatures[0]), steps),
        restarts,
        min(0.5, np.ptp(curvatures) / 100),
        seeded(seed),
    )
    return found.point[0].argmax(1).numpy()
