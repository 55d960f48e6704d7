"""What the rival relaxations have in common."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from ..base import Iterative
from ..feasible import Assignments
from ..iteration import Relaxed
from ..objectives import Quadratic
from ..problem import Outcome, Problem
from ..sweep import refined
from .tree import solve_tree

_LARGE_RANK = 128  # what a relaxation sees of an approximate factor


@dataclass(frozen=True, kw_only=True)
class Relaxation(Iterative):
    """A continuous method run on a tree of narrow problems, then rounded, then refined."""

    # Iterations for large problems, and the most for exact ones.
    _budget: ClassVar[tuple[int, int]] = (60, 300)

    @abstractmethod
    def relax(
        self, objective: Quadratic, feasible: Assignments, rng: np.random.Generator, steps: int
    ) -> Relaxed:
        """Solve one stack of nodes, each scaled to a mean diagonal of 1."""

    def run(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        exact = problem.factor.exact
        steps = self.iterations or (
            int(np.clip(len(problem) // 4, *self._budget)) if exact else self._budget[0]
        )
        rank = self.rank or (None if exact else _LARGE_RANK)
        outcome = solve_tree(problem, partial(self.relax, steps=steps), rank, rng)
        return refined(problem, outcome, rng) if self.refine else outcome
