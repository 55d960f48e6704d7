"""The solver interface, refinement, and the pipeline that all relaxations share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from ..support.arguments import check_int
from ..support.arrays import Bools, Ints
from ..support.ranks import Team
from .choice import least_mmd_subset
from .feasible import Assignments
from .objectives import Quadratic
from .parts import FEWEST_TO_SPLIT, fill_parts, split
from .problem import Choice, Outcome, Problem
from .swaps import swap
from .sweep import LOOKAHEAD, sweep
from .tree import Relaxed, solve_tree

_LARGE_RANK = 128  # what a relaxation sees of an approximate factor
_TINY = 64  # up to this many samples, restarts cost nothing and local minima are common
_TINY_RESTARTS = 8


class Solver(ABC):
    """A method for problem (1.1). Solvers hold settings only, so they can be shared and pickled."""

    orders_batches: ClassVar[bool] = False  # the order of its batches is part of the method

    @property
    def must_converge(self) -> bool:
        """Whether a failure to converge deserves a warning."""
        return True

    @abstractmethod
    def run(self, problem: Problem, rng: np.random.Generator, team: Team) -> Outcome:
        """Return a feasible assignment, the same on every rank of `team`."""

    def choose(self, choice: Choice, rng: np.random.Generator, team: Team) -> Bools:
        """The samples of a round. Whatever makes the batches, the ℓ1/2-ADMM makes this choice."""
        return least_mmd_subset(choice, rng, team)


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

    def run(self, problem: Problem, rng: np.random.Generator, team: Team) -> Outcome:
        def work() -> Ints:
            host = problem.on_host()
            assignment = _improve(host, build(host, rng, team), self.passes, rng, team)
            # Stripes go by norm, which says nothing about where G wants a sample.
            with_costs = problem.linear is not None and problem.factor.exact
            return swap(host, assignment, rng, team) if with_costs else assignment

        return Outcome(team.agree(work, len(problem)))


@dataclass(frozen=True, kw_only=True)
class Relaxation(Solver):
    """A continuous method run on a tree of narrow problems, then rounded, then refined.

    On a large problem it instead splits the samples into a few parts, which sweeps then fill.

    `iterations` is the budget for each node; None chooses by the size of the problem. `rank`
    limits the columns of the factor that the relaxation sees; refinement sees them all.
    """

    refine: bool = True
    iterations: int | None = None
    rank: int | None = None
    # Iterations for large problems, and the most for exact ones.
    _budget: ClassVar[tuple[int, int]] = (60, 300)

    def __post_init__(self) -> None:
        for name in ("iterations", "rank"):
            if getattr(self, name) is not None:
                check_int(name, getattr(self, name), 1)

    @abstractmethod
    def relax(
        self, objective: Quadratic, feasible: Assignments, rng: np.random.Generator, steps: int
    ) -> Relaxed:
        """Solve one stack of nodes, each scaled to a mean diagonal of 1."""

    @property
    def must_converge(self) -> bool:
        # On its own budget, a relaxation may leave a hard node for refinement to finish.
        return not self.refine or self.iterations is not None

    def run(self, problem: Problem, rng: np.random.Generator, team: Team) -> Outcome:
        exact = problem.factor.exact
        if self.refine and not exact and problem.linear is None:
            if problem.chosen and problem.n_batches < FEWEST_TO_SPLIT:
                return Outcome(_built_whole(problem.on_host(), rng, team))
            core = partial(self.relax, steps=self.iterations or self._budget[0] // 3)
            columns = int(np.clip(problem.factor.matrix.shape[1] // 8, 32, _LARGE_RANK))
            outcome = split(problem, core, self.rank or columns, rng, team)
            return replace(
                outcome, assignment=fill_parts(problem, outcome.assignment, build, rng, team)
            )
        steps = self.iterations or (
            int(np.clip(len(problem) // 4, *self._budget)) if exact else self._budget[0]
        )
        rank = self.rank or (None if exact else _LARGE_RANK)
        outcome = solve_tree(problem, partial(self.relax, steps=steps), rank, rng, team)
        return refined(problem, outcome, rng, team) if self.refine else outcome


def refined(given: Problem, outcome: Outcome, rng: np.random.Generator, team: Team) -> Outcome:
    """Lower the objective of `outcome`, and never raise it.

    Local moves cannot undo a poor balance along the factor's weak axes, so a building sweep
    competes with the assignment handed in.
    """

    def work() -> Ints:
        problem = given.on_host()
        builds = _TINY_RESTARTS if len(problem) <= _TINY else 1
        candidates = [outcome.assignment, *(build(problem, rng, team) for _ in range(builds))]
        if not problem.factor.exact:
            return _improve(problem, min(candidates, key=problem.objective), 1, rng, team)
        improved = [_improve(problem, candidate, 4, rng, team) for candidate in candidates]
        return min((swap(problem, each, rng, team) for each in improved), key=problem.objective)

    return replace(outcome, assignment=team.agree(work, len(given)))


def build(problem: Problem, rng: np.random.Generator, team: Team) -> Ints:
    return sweep(problem, problem.start, rng, team, build=True, lookahead=LOOKAHEAD)


def _built_whole(problem: Problem, rng: np.random.Generator, team: Team) -> Ints:
    """On one core of one rank, so that busy loader workers cannot stall a team of threads."""
    return team.share(lambda _, alone: build(problem, rng, alone), [len(problem)], threads=True)[0]


def _improve(
    problem: Problem, assignment: Ints, passes: int, rng: np.random.Generator, team: Team
) -> Ints:
    for _ in range(passes):
        assignment = sweep(problem, assignment, rng, team)
    return assignment
