"""The default solver: the ℓ1/2-ADMM of Xie, Gu and Liu (arXiv 2512.11429), in waves."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ..support.arguments import check_flag, check_range
from ..support.threads import single_threaded
from . import waves
from .base import Iterative
from .engine import Schedule, backend_for, reference, widest_stripe
from .feasible import Assignments
from .iteration import Log, Relaxed, half_admm, schedule, settled
from .objectives import Quadratic, at_unit_scale
from .problem import History, Outcome, Problem, Seeded
from .sweep import polished, refined

_MOST_SOLVED_WHOLE = 32  # columns; with more, all entries start under the prox's threshold
_WHOLE_STEPS = (60, 300)  # the fewest and the most
PASSES = 16  # that improve the result of `solve`, unless refinement will
_TAU_UNIT = 0.25  # a stripe's entries start small, and would not survive a higher threshold
_SETTLED = 0.05  # the most ‖X − its rounding‖² for each sample that counts as converged


@dataclass(frozen=True, kw_only=True)
class ADMM(Iterative):
    """The default solver: the ℓ1/2-ADMM gives every sample its batch, in waves, on the device.

    In `solve`, a small problem of at most 32 columns is solved whole, with an exact Y-step.

    Args:
        refine: Whether sweeps and swaps on the host improve the result of a small, exact problem.
        iterations: For each wave. With None, a fixed budget, and no warning if that falls short.
        rank: The columns of the factor that the ADMM sees. By default, all of them.
        beta: The first and last β, relative to the size of the costs. It rises geometrically.
        tau: The first and last η/β. Waves use a quarter of it.
        history: Whether the result carries the residuals of the last wave.
    """

    beta: tuple[float, float] = (0.35, 3.0)
    tau: tuple[float, float] = (0.2, 0.5)
    history: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("beta", self.beta)
        check_range("tau", self.tau)
        check_flag("history", self.history)

    def path(self, exact: bool, n_batches: int, device: torch.device) -> str:
        backend = backend_for(device, min(n_batches, widest_stripe(device)))
        text = f"ADMM in {backend.name} waves, on {'cpu' if backend.on_host else device}"
        if backend.on_host and device.type != "cpu":
            text += f", with the factor fetched from {device}"
        if self.refine and exact:
            text += ", then refined on the host"
        if backend.name == "torch":
            text += " (not compiled, so many times slower: reinstall with GCC or Clang)"
        return text

    def run(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        with single_threaded():
            return self.run_together([(problem, rng)])[0]

    def run_together(self, problems: list[Seeded]) -> list[Outcome]:
        outcomes = self.in_waves(problems)
        if not (self.refine and problems[0][0].factor.exact):
            return outcomes
        return [
            replace(each, assignment=polished(problem, each.assignment, rng))
            for each, (problem, rng) in zip(outcomes, problems, strict=True)
        ]

    def run_general(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        exact = problem.factor.exact
        whole = exact and problem.n_batches <= _MOST_SOLVED_WHOLE
        outcome = self._whole(problem, rng) if whole else self.in_waves([(problem, rng)])[0]
        if not exact:
            return outcome
        if self.refine:
            return refined(problem, outcome, rng)
        # A relaxation follows G poorly, and collapses if A is nearly diagonal. Stripes mend both.
        assign = partial(waves.by_admm, self.wave_schedule(problem))
        found = waves.improve(problem, outcome.assignment, assign, PASSES, rng)
        return replace(outcome, assignment=found)

    def in_waves(self, problems: list[Seeded]) -> list[Outcome]:
        """What the engine makes of them. Only the first gets a history."""
        first = problems[0][0]
        built = waves.build(problems, self.wave_schedule(first), self.rank)
        history = self._history(first, built[0]) if self.history else None
        return [Outcome(each.assignment, each.gap <= _SETTLED, history) for each in built]

    def relax(
        self, objective: Quadratic, feasible: Assignments, rng: np.random.Generator, steps: int
    ) -> Relaxed:
        start, log = feasible.random_point(rng, 4.0), Log()
        given = objective, feasible.project_affine, start, self.schedule(steps)
        x, y = half_admm(*given, log if self.history else None, stop_early=True)
        return Relaxed(x + y, settled(x, y), log.history())

    def schedule(self, steps: int) -> Schedule:
        """(β, η/β) for each iteration."""
        return schedule(self.beta, self.tau, steps)

    def _whole(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        points = problem.points(np.arange(len(problem)), self.rank)[None]
        sizes = np.bincount(problem.start, minlength=problem.n_batches)
        feasible = Assignments(sizes[None], 1, points)
        steps = self.iterations or int(np.clip(len(problem) // 4, *_WHOLE_STEPS))
        relaxed = self.relax(at_unit_scale(points, problem.linear, feasible), feasible, rng, steps)
        return Outcome(feasible.round(relaxed.point), relaxed.converged, relaxed.history)

    def wave_schedule(self, problem: Problem) -> Schedule:
        steps = self.schedule(self.iterations or problem.mode.wave_steps)
        return [(beta, _TAU_UNIT * tau) for beta, tau in steps]

    def _history(self, problem: Problem, built: waves.Built) -> History | None:
        """The tuned backends keep none, so the reference solves the last stripe again."""
        placed, log = replace(problem, start=built.assignment), Log()
        costs = placed.stripe_costs(built.last, placed.sums(built.assignment))
        reference.assign(costs.cpu(), self.wave_schedule(problem), log)
        return log.history()
