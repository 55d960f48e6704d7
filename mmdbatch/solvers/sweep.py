"""Sweeps: waves of one stripe, each solved exactly on the host.

Building batches stripe by stripe in falling norm is assignment-based anticlustering (Baumann,
Goldschmidt, Hochbaum and Yang), here in kernel space and with look-ahead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ..support.arguments import check_int
from ..support.arrays import Bools, Ints
from ..support.ranks import Team
from ..support.threads import on_one_core
from .base import Solver
from .problem import Choice, Outcome, Problem
from .swaps import swap
from .waves import Wave, Waves

_DUAL_SPREADS = 1.5  # about how far under its mean a sample's chosen cost lies
_TINY = 64  # up to this many samples, restarts cost nothing and local minima are common
_TINY_RESTARTS = 8


@dataclass(frozen=True, kw_only=True)
class Sweep(Solver):
    """The solver without any ADMM: it takes the samples with most credit, and sweeps them.

    Args:
        passes: Sweeps that improve the batches after the one that builds them.
    """

    passes: int = 0

    def __post_init__(self) -> None:
        check_int("passes", self.passes, 0)

    def choose(self, choice: Choice, rng: np.random.Generator, team: Team) -> Bools:
        """The samples with most credit. This solver runs no ADMM at all."""
        return choice.start

    def path(self, exact: bool, n_batches: int, device: torch.device) -> str:
        return "sweeps, on the host"

    def run(self, problem: Problem, rng: np.random.Generator, team: Team) -> Outcome:
        def work() -> Ints:
            host = problem.on_host()
            assignment = sweep(host, None, self.passes, rng, team)
            with_costs = problem.linear is not None and problem.factor.exact
            return swap(host, assignment, rng, team) if with_costs else assignment

        return Outcome(team.agree(work, len(problem)))


def sweep(
    problem: Problem, given: Ints | None, passes: int, rng: np.random.Generator, team: Team
) -> Ints:
    """Improve the `given` assignment in this many passes. With None, first build one."""

    def work() -> Ints:
        waves = Waves(problem if given is None else replace(problem, start=given), rng, team)
        if given is None:
            waves.build(_exactly, depth=0)
        for _ in range(passes):
            waves.improve(_exactly, len(waves.slots.stripes))
        return waves.slots.assignment().numpy()

    return on_one_core(work)


def refined(given: Problem, outcome: Outcome, rng: np.random.Generator, team: Team) -> Outcome:
    """Lower the objective of `outcome`, and never raise it.

    Local moves cannot undo a poor balance along the factor's weak axes, so a building sweep
    competes with the assignment handed in.
    """

    def work() -> Ints:
        problem = given.on_host()
        builds = _TINY_RESTARTS if len(problem) <= _TINY else 1
        built = [sweep(problem, None, 0, rng, team) for _ in range(builds)]
        candidates = [outcome.assignment, *built]
        if not problem.factor.exact:
            return sweep(problem, min(candidates, key=problem.objective), 1, rng, team)
        improved = [sweep(problem, candidate, 4, rng, team) for candidate in candidates]
        return min((swap(problem, each, rng, team) for each in improved), key=problem.objective)

    return replace(outcome, assignment=team.agree(work, len(given)))


def _exactly(wave: Wave) -> Tensor:
    costs, counts = wave.costs, wave.counts
    columns = np.tile(np.arange(costs.shape[1]), (len(costs), 1))
    for found, cost, count in zip(columns, costs.numpy(), counts.tolist(), strict=True):
        # Shifting rows and columns towards their duals shortens the augmenting paths.
        reduced = cost[:count, :count] - cost[:count, :count].mean(0)
        reduced -= reduced.mean(1, keepdims=True)
        reduced += _DUAL_SPREADS * np.sqrt(np.einsum("ij,ij->j", reduced, reduced) / count)
        found[:count] = linear_sum_assignment(reduced)[1]
    return torch.from_numpy(columns)
