"""The default solver: the ℓ1/2-ADMM of Xie, Gu and Liu (arXiv 2512.11429), in waves."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..support.arguments import check_range
from ..support.devices import on
from ..support.ranks import Team
from . import compiled
from .base import Block
from .feasible import Assignments
from .iteration import Log, Relaxed, half_admm, schedule, settled
from .objectives import Quadratic
from .problem import History, Outcome, Problem
from .relaxation import Relaxation
from .sweep import refined
from .wave_admm import WaveADMM
from .waves import Waves

TORCH_STEPS = 32  # on a large problem; each costs some forty kernel launches
DEPTH = 8  # samples for each batch in a wave; at 16, waves on few features are unstable
_MOST_SOLVED_WHOLE = 32  # batches
PASSES, PASS_WAVES = 16, 4  # that improve an exact problem, unless refinement will
_TAU_UNIT = 0.25  # a stripe's entries start small, and would not survive a higher threshold
_SETTLED = 0.05  # the most ‖X − its rounding‖² for each sample that counts as converged
_NOT_COMPILED = " (not compiled, so many times slower: reinstall with GCC or Clang)"


@dataclass(frozen=True, kw_only=True)
class ADMM(Relaxation):
    """The default solver: the ℓ1/2-ADMM gives every sample its batch, in waves, on the device.

    A small, exact problem of at most 32 batches is solved whole, with an exact Y-step.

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

    def path(self, exact: bool, n_batches: int, device: torch.device) -> str:
        then = ", then refined on the host" if self.refine and exact else ""
        if _is_solved_whole(exact, n_batches):
            return f"ADMM on the whole problem, on {device}{then}"
        if self._is_compiled(device):
            return f"ADMM in compiled waves, on {device}{then}"
        lacking = device.type == "cpu" and not compiled.AVAILABLE
        return f"ADMM in waves, on {device}{then}" + _NOT_COMPILED * lacking

    def run(self, problem: Problem, rng: np.random.Generator, team: Team) -> Outcome:
        exact = problem.factor.exact
        if not _is_solved_whole(exact, problem.n_batches):
            (outcome,) = self._run_in_waves([(problem, rng)], team)
            return refined(problem, outcome, rng, team) if self.refine and exact else outcome
        outcome = super().run(problem, rng, team)
        if self.refine or (problem.linear is None and outcome.converged):
            return outcome
        # The whole solve follows G poorly, and collapses if A is nearly diagonal. Waves mend both.
        waves = Waves(replace(problem, start=outcome.assignment), rng, team, self.rank)
        _improve(waves, self._wave_admm(waves, problem.mode.wave_steps))
        found = team.agree(lambda: waves.slots.assignment().cpu().numpy(), len(problem))
        return replace(outcome, assignment=found)

    def run_each(self, blocks: list[Block], team: Team) -> list[Outcome]:
        if len(blocks) == 1 or blocks[0][0].factor.exact:
            return super().run_each(blocks, team)
        return self._run_in_waves(blocks, team)

    def relax(
        self, objective: Quadratic, feasible: Assignments, rng: np.random.Generator, steps: int
    ) -> Relaxed:
        start, log = feasible.random_point(rng, 4.0), Log(objective.value)
        given = objective, feasible.project_affine, start, self.schedule(steps)
        x, y = half_admm(*given, log if self.history else None, stop_early=True)
        return Relaxed(x + y, settled(x, y), log.history())

    def schedule(self, steps: int) -> list[tuple[float, float]]:
        """(β, η/β) for each iteration."""
        return schedule(self.beta, self.tau, steps)

    def in_waves(
        self, problem: Problem, rng: np.random.Generator, team: Team
    ) -> tuple[Tensor, WaveADMM]:
        """Each sample's batch, on the device, and what the iterations have to report."""
        waves, exact = Waves(problem, rng, team, self.rank), problem.factor.exact
        tie = 0.0 if exact else problem.mode.tie  # an exact problem is solved for its own objective
        if self._is_compiled(waves.factor.device) and compiled.takes(problem):
            admm = self._wave_admm(waves, problem.mode.wave_steps)
            compiled.build(waves, admm, tie)
        else:
            admm = self._wave_admm(waves, problem.mode.wave_steps if exact else TORCH_STEPS)
            waves.build(admm, DEPTH, tie)
        if exact and not self.refine:
            _improve(waves, admm)
        return waves.slots.assignment(), admm

    def _wave_admm(self, waves: Waves, budget: int) -> WaveADMM:
        width, steps = waves.slots.stripes.slots.shape[1], self.iterations or budget
        noise = waves.rng.standard_normal((width, width), dtype=np.float32)
        penalties = [(beta, _TAU_UNIT * tau) for beta, tau in self.schedule(steps)]
        return WaveADMM(penalties, on(waves.factor, noise), self.history)

    def _is_compiled(self, device: torch.device) -> bool:
        return compiled.AVAILABLE and device.type == "cpu"

    def _run_in_waves(self, blocks: list[Block], team: Team) -> list[Outcome]:
        """All results are fetched together, so a device is waited for once."""
        histories: dict[int, History | None] = {}

        def work(job: int, alone: Team) -> Tensor:
            assignment, admm = self.in_waves(*blocks[job], alone)
            histories[job] = admm.log.history() if job == 0 and admm.log else None
            return torch.cat([assignment.int(), (admm.gap() <= _SETTLED).int()[None]])

        # Each on one core, so that busy loader workers cannot stall a team of threads.
        lengths = [len(problem) + 1 for problem, _ in blocks]
        results = team.share(work, lengths, threads=blocks[0][0].factor.matrix.is_cpu)
        return [Outcome(each[:-1], bool(each[-1]), histories.get(0)) for each in results]


def _improve(waves: Waves, admm: WaveADMM) -> None:
    for _ in range(PASSES):
        waves.improve(admm, PASS_WAVES)


def _is_solved_whole(exact: bool, n_batches: int) -> bool:
    """Narrow stripes leave a sample little choice, but a narrow X suits the exact Y-step."""
    return exact and n_batches <= _MOST_SOLVED_WHOLE
