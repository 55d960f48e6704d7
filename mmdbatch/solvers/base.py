"""The interface of a solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from ..support.arguments import check_flag, check_int
from ..support.arrays import Bools, members, renumbered
from ..support.messages import warn
from ..support.threads import side_by_side
from .choice import least_mmd_subset
from .problem import Choice, ConvergenceWarning, Outcome, Problem, Seeded

# Small problems go to a core in bundles of up to this many samples, which share a call's overhead.
_BUNDLE, _FEWEST_BUNDLES = 2048, 12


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

    def warn_unless(self, converged: bool) -> None:
        """Warn of a solve that has not converged, if this solver should have."""
        if self.must_converge and not converged:
            warn(
                "The solver did not converge to a binary point. Its result was rounded, and is "
                f"feasible. {self.convergence_advice}",
                ConvergenceWarning,
            )

    @abstractmethod
    def run(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        """Return a feasible assignment."""

    def run_general(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        """The same for `solve`, whose A need not be a kernel, and which may have a G."""
        return self.run(problem, rng)

    def run_together(self, problems: list[Seeded]) -> list[Outcome]:
        """The same for independent problems that share a factor, in as few calls as it can."""
        return [self.run(problem, rng) for problem, rng in problems]

    def run_each(self, problems: list[Seeded]) -> list[Outcome]:
        """Solve independent problems that share a factor. On a CPU, the cores share them."""
        if not problems[0][0].factor.matrix.is_cpu:
            return self.run_together(problems)
        if len(problems) == 1:
            return [self.run(*problems[0])]
        sizes = np.array([len(problem) for problem, _ in problems])
        bundle = renumbered(
            (np.cumsum(sizes) - sizes) // min(_BUNDLE, max(sizes.sum() // _FEWEST_BUNDLES, 1))
        )
        bundles = [[problems[k] for k in each] for each in members(bundle, bundle[-1] + 1)]
        return [outcome for each in side_by_side(self.run_together, bundles) for outcome in each]

    def choose(self, choice: Choice, rng: np.random.Generator) -> Bools:
        """The samples of a round. Whatever makes the batches, the ℓ1/2-ADMM makes this choice."""
        return least_mmd_subset(choice, rng)

    def path(self, exact: bool, n_batches: int, device: torch.device) -> str:
        """How it makes batches, and where, in a few words."""
        return f"{type(self).__name__}, on {device}"


@dataclass(frozen=True, kw_only=True)
class Iterative(Solver):
    """A continuous method with a budget of iterations, whose result is rounded and then refined."""

    refine: bool = True
    iterations: int | None = None  # None chooses by the problem
    rank: int | None = None  # the columns of the factor that it sees; refinement sees them all

    def __post_init__(self) -> None:
        check_flag("refine", self.refine)
        for name in ("iterations", "rank"):
            if getattr(self, name) is not None:
                check_int(name, getattr(self, name), 1)

    @property
    def must_converge(self) -> bool:
        return self.iterations is not None  # its own budget leaves the last rows to rounding
