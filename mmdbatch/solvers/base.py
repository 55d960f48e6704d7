"""The interface of a solver."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import torch

from ..support.arrays import Bools, Ints
from ..support.ranks import Team
from .choice import least_mmd_subset
from .problem import Choice, Outcome, Problem

Block = tuple[Problem, np.random.Generator]


class Solver(ABC):
    """A method for problem (1.1). Solvers hold settings only, so they can be shared and pickled."""

    orders_batches: ClassVar[bool] = False  # the order of its batches is part of the method

    @property
    def must_converge(self) -> bool:
        """Whether a failure to converge deserves a warning."""
        return True

    @property
    def convergence_advice(self) -> str:
        """The way out that such a warning gives."""
        return "Give the solver more iterations, or leave them at the default"

    @abstractmethod
    def run(self, problem: Problem, rng: np.random.Generator, team: Team) -> Outcome:
        """Return a feasible assignment, the same on every rank of `team`."""

    def run_each(self, blocks: list[Block], team: Team) -> list[Outcome]:
        """Independent problems, which the ranks and cores share."""
        if len(blocks) == 1:
            return [self.run(*blocks[0], team)]
        outcomes: dict[int, Outcome] = {}

        def work(job: int, alone: Team) -> Ints:
            outcome = outcomes[job] = self.run(*blocks[job], alone)
            return np.append(outcome.assignment, outcome.converged)

        lengths = [len(problem) + 1 for problem, _ in blocks]
        results = team.share(work, lengths, threads=blocks[0][0].factor.matrix.is_cpu)
        history = outcomes[0].history if 0 in outcomes else None
        return [Outcome(each[:-1], bool(each[-1]), history) for each in results]

    def choose(self, choice: Choice, rng: np.random.Generator, team: Team) -> Bools:
        """The samples of a round. Whatever makes the batches, the ℓ1/2-ADMM makes this choice."""
        return least_mmd_subset(choice, rng, team)

    def path(self, exact: bool, n_batches: int, device: torch.device) -> str:
        """How it makes batches, and where, in a few words."""
        return f"{type(self).__name__}, on {device}"
