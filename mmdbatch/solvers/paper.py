"""Algorithm 4.1 of Xie, Gu and Liu (arXiv 2512.11429), with the paper's equation numbers."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..support.arguments import check_flag, check_int, check_positive
from .base import Solver
from .feasible import Assignments
from .iteration import CHECK_EVERY, Log, Relaxed, half_prox, settled
from .objectives import Quadratic
from .problem import Outcome, Problem

# η/β for m batches is this over m^¼. Entries start near 1/m, and a higher threshold zeroes them.
_TAU = 0.085
_START_NOISE = 0.1  # so that some entries of each row pass that threshold at once


@dataclass(frozen=True, kw_only=True)
class PaperADMM(Solver):
    """Algorithm 4.1 as printed: fixed β and η, one flat problem, rounded but not refined.

    It is here for study: the default `ADMM` finds far better assignments.

    Args:
        beta: β. By default, 1.5 times the largest eigenvalue of A, or what makes η four times the
            mean of its diagonal, if that is more.
        eta: η. By default, 0.085·β/m^¼ for m batches.
        iterations: The most iterations.
        tolerance: It stops once h and p of (4.14) are both under this multiple of β.
        history: Whether the result carries the residuals of each iteration.
    """

    beta: float | None = None
    eta: float | None = None
    iterations: int = 400
    tolerance: float = 1e-6
    history: bool = False

    def __post_init__(self) -> None:
        check_int("iterations", self.iterations, 1)
        check_flag("history", self.history)
        for name in ("beta", "eta"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))

    @property
    def convergence_advice(self) -> str:
        return (
            "Change β and η, with PaperADMM(beta=..., eta=...). history=True shows those that were "
            "used. Too small an η leaves fractions, and too small a β or too large an η never rests"
        )

    def run(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        order = np.argsort(problem.classes, kind="stable")
        group = np.unique(problem.classes, return_inverse=True)[1]
        quota = np.zeros((group.max() + 1, problem.n_batches), np.int64)
        np.add.at(quota, (group, problem.start), 1)
        factor = problem.points(order)[None]
        linear = None if problem.linear is None else problem.linear[order][None]
        feasible = Assignments(quota, 1, factor)
        start = feasible.random_point(rng, _START_NOISE * problem.n_batches)
        relaxed = self.iterate(Quadratic(factor, linear), feasible, start)
        assignment = feasible.round(relaxed.point)[np.argsort(order)]
        return Outcome(assignment, relaxed.converged, relaxed.history)

    def iterate(self, objective: Quadratic, feasible: Assignments, y: Tensor) -> Relaxed:
        tau = _TAU / y.shape[-1] ** 0.25
        beta = self.beta or _default_beta(objective.factor, tau)
        eta = self.eta or tau * beta
        g = 0.0 if objective.linear is None else objective.linear
        dual = torch.zeros_like(y)
        log = Log()
        for step in range(1, self.iterations + 1):
            previous = y
            r = y + (dual - objective.apply(y) / 2) / beta
            x = half_prox(r, eta / beta)  # (4.4)
            b = x - (dual + objective.apply(x) / 2 + g) / beta
            y = feasible.project_affine(b)  # (4.7)
            dual = dual + beta * (y - x)  # (4.8)
            checking = step % CHECK_EVERY == 0
            if self.history or checking:
                h = objective.apply(y - previous) / 2 - beta * (y - previous)  # (4.14)
                p = beta * (y - x)
                if self.history:
                    log.add(h, p, x, dual, objective.value(x), beta, eta)
                if checking and float(torch.maximum(h.norm(), p.norm())) < self.tolerance * beta:
                    break
        return Relaxed(x + y, settled(x, y), log.history())


def _default_beta(factor: Tensor, tau: float) -> float:
    """β must exceed A's curvature, and η = τβ the pull of A's diagonal towards fractions."""
    largest = float(torch.linalg.matrix_norm(factor, 2).max()) ** 2
    diagonal = float(factor.square().sum(-1).mean())
    return max(1.5 * largest, 4 * diagonal / tau) or 1.0
