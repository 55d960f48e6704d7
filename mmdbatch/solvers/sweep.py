"""Sweeps, in which the host solves each of the engine's stripes exactly, and pairwise swaps.

Building batches stripe by stripe in falling norm is assignment-based anticlustering (Baumann,
Goldschmidt, Hochbaum and Yang), here in kernel space and with look-ahead.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from ..support.arguments import check_int
from ..support.arrays import Bools, Floats, Ints
from ..support.threads import check_cancelled, single_threaded
from .base import Solver
from .engine import Backend, reference
from .problem import Choice, Outcome, Problem
from .waves import build, improve

_DUAL_SPREADS = 1.5  # about how far under its mean a sample's chosen cost lies
_TINY = 64  # up to this many samples, restarts cost nothing and local minima are common
_TINY_RESTARTS = 8
_PASSES = 4  # before the swaps
_MAX_PASSES = 30


@dataclass(frozen=True, kw_only=True)
class Sweep(Solver):
    """The solver without any ADMM: it takes the samples with most credit, and sweeps them.

    Args:
        passes: Sweeps that improve the batches after the one that builds them.
    """

    passes: int = 0

    def __post_init__(self) -> None:
        check_int("passes", self.passes, 0)

    def choose(self, choice: Choice, rng: np.random.Generator) -> Bools:
        """The samples with most credit. This solver runs no ADMM at all."""
        return choice.start

    def path(self, exact: bool, n_batches: int, device: torch.device) -> str:
        return "sweeps, on the host"

    def run(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        problem = problem.on_host()
        assignment = sweep(problem, None, self.passes, rng)
        with_costs = problem.linear is not None and problem.factor.exact
        return Outcome(swap(problem, assignment, rng) if with_costs else assignment)


@single_threaded()
def sweep(problem: Problem, given: Ints | None, passes: int, rng: np.random.Generator) -> Ints:
    """Improve `given` in this many passes, or with None first build it. All is on the host."""
    if given is None:
        given = build([(problem, rng)], [], backend=_EXACT)[0].assignment
    return improve(problem, given, _exactly, passes, rng) if passes else given


def polished(problem: Problem, assignment: Ints, rng: np.random.Generator) -> Ints:
    """Sweeps and then swaps on an exact factor. They never raise the objective."""
    problem = problem.on_host()
    return swap(problem, sweep(problem, assignment, _PASSES, rng), rng)


def refined(given: Problem, outcome: Outcome, rng: np.random.Generator) -> Outcome:
    """Lower the objective of a relaxation's `outcome`, and never raise it.

    Local moves cannot undo a poor balance along the factor's weak axes, so a building sweep
    competes with the assignment handed in.
    """
    problem = given.on_host()
    builds = _TINY_RESTARTS if len(problem) <= _TINY else 1
    candidates = [outcome.assignment, *(sweep(problem, None, 0, rng) for _ in range(builds))]
    if not problem.factor.exact:
        best = min(candidates, key=problem.objective)
        return replace(outcome, assignment=sweep(problem, best, 1, rng))
    candidates = [polished(problem, each, rng) for each in candidates]
    return replace(outcome, assignment=min(candidates, key=problem.objective))


def _exactly(costs: Floats) -> Ints:
    # Shifting rows and columns towards their duals shortens the augmenting paths.
    reduced = costs - costs.mean(0)
    reduced -= reduced.mean(1, keepdims=True)
    reduced += _DUAL_SPREADS * np.sqrt(np.einsum("ij,ij->j", reduced, reduced) / len(costs))
    return np.asarray(linear_sum_assignment(reduced)[1])


_EXACT = Backend("SciPy", lambda task: reference.run(task, lambda g, _: (_exactly(g.numpy()), 0)))


def swap(problem: Problem, assignment: Ints, rng: np.random.Generator) -> Ints:
    """Exchange samples of one class until no exchange lowers the objective. Runs on the host."""
    everyone = np.arange(len(problem))
    points = problem.points(everyone)
    gram = (points @ points.T).cpu().numpy()
    gradient = (problem.sums(assignment) @ points.T).cpu().numpy()  # batches × samples
    if problem.linear is not None:
        gradient += problem.linear.T.cpu().numpy()
    diagonal = gram.diagonal().copy()
    noise = 100 * np.finfo(gram.dtype).eps * max(diagonal.mean(), np.abs(gradient).mean())
    distances = diagonal[:, None] + diagonal - 2 * gram
    distances[problem.classes[:, None] != problem.classes] = np.inf
    assignment = assignment.copy()
    own = gradient[assignment, everyone]
    for _ in range(_MAX_PASSES):
        check_cancelled()
        settled = True
        for i in rng.permutation(everyone):
            home = assignment[i]
            change = (gradient[:, i] - own[i])[assignment] + gradient[home] - own + distances[i]
            j = change.argmin()
            if change[j] < -noise and assignment[j] != home:
                gained = gram[j] - gram[i]
                gradient[home] += gained
                gradient[assignment[j]] -= gained
                assignment[i], assignment[j] = assignment[j], home
                own = gradient[assignment, everyone]
                settled = False
        if settled:
            break
    return assignment
