"""The Vector baseline (Banerjee and Chakraborty): one batch at a time."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...support.arguments import check_flag, check_int
from ...support.arrays import Ints, place_within
from ...support.devices import on, take
from ...support.threads import check_cancelled
from ..base import Solver
from ..feasible import Assignments
from ..iteration import half_admm, schedule
from ..objectives import Quadratic
from ..problem import Outcome, Problem
from ..sweep import refined


@dataclass(frozen=True, kw_only=True)
class Vector(Solver):
    """Each batch minimises the MMD between all samples chosen so far and the rest.

    Each step is a single-column ℓ1/2-ADMM. It is the paper's baseline.

    Args:
        refine: Whether sweeps and swaps improve the result.
        iterations: Of the ADMM, for each batch.
        pool: The random candidates for each place, which keeps the total cost linear in n.
        rank: The columns of the factor that it sees.
    """

    refine: bool = False
    iterations: int = 60
    pool: int = 8
    rank: int = 256
    orders_batches = True

    def __post_init__(self) -> None:
        check_flag("refine", self.refine)
        for name in ("iterations", "pool", "rank"):
            check_int(name, getattr(self, name), 1)

    def run(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        outcome = self._choose_all(problem, rng)
        return refined(problem, outcome, rng) if self.refine else outcome

    def _choose_all(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        problem = problem.on_host()  # each batch would wait for a device several times
        # With a centred factor, MMD(chosen, rest) is a multiple of the norm of the chosen sum.
        assignment = np.full(len(problem), -1)
        mean = problem.sums(problem.start).sum(0)[: self.rank] / len(problem)
        chosen_sum, misses = mean * 0, 0.0
        line = np.lexsort((rng.random(len(problem)), problem.classes))
        n_classes = int(problem.classes.max()) + 1
        costs = None if problem.linear is None else _relative_to_later(problem.linear)
        for batch in np.unique(problem.start):
            check_cancelled()
            quota = np.bincount(problem.classes[problem.start == batch], minlength=n_classes)
            wanted = np.maximum(self.pool * quota, 64 * (quota > 0))
            line = line[assignment[line] < 0]
            place, count = place_within(problem.classes[line])
            window = (place + rng.integers(len(problem))) % count
            is_candidate = window < wanted[problem.classes[line]]
            if costs is not None:  # a random pool alone would miss the samples that G wants here
                cheapest = take(costs[:, batch], line).topk(int(quota.sum()), largest=False)
                is_candidate[cheapest.indices.numpy()] = True
            candidates = line[is_candidate]
            points = problem.points(candidates, self.rank) - mean
            linear = points @ chosen_sum
            if costs is not None:
                linear += take(costs[:, batch], candidates)
            classes, counts = np.unique(problem.classes[candidates], return_counts=True)
            split = np.stack([quota[classes], counts - quota[classes]], 1)
            chosen, missed = self._choose(points, linear, Assignments(split, 1, points), rng)
            assignment[candidates[chosen]] = batch
            chosen_sum, misses = chosen_sum + take(points, chosen).sum(0), misses + missed
        return Outcome(assignment, misses <= 0.25 * max(len(problem), 20))

    def _choose(
        self, points: Tensor, linear: Tensor, split: Assignments, rng: np.random.Generator
    ) -> tuple[Ints, float]:
        """The rows in the first column of `split`, and how far the ADMM ended from them."""
        centre = split.centre()[..., :1]
        offset = centre.mT @ points[None]
        points = points[None] - split.spread(split.group_means(points))
        linear = linear[None, :, None] + points @ offset.mT
        scale = points.square().sum(-1).mean()
        scale = torch.where(scale > 0, scale, 1.0)

        def project(x: Tensor) -> Tensor:
            return x - split.spread(split.group_means(x)) + centre

        start = project(0.25 * on(points, rng.standard_normal(tuple(centre.shape))))
        objective = Quadratic(points / scale.sqrt(), linear / scale)
        penalties = schedule((1.2, 1.2), (0.1, 0.5), self.iterations)
        x, y = half_admm(objective, project, start, penalties, stop_early=True)
        # If it stops with too many or too few entries at 1, the gradient says which to change.
        gradient = objective.gradient(x).ravel()
        order = np.lexsort((gradient.numpy(), -x.ravel().numpy(), split.group))
        chosen = order[place_within(split.group)[0] < split.quota[split.group, 0]]
        gaps = (x + y).ravel() / 2
        gaps[chosen] -= 1
        return chosen, float(gaps.square().sum())


def _relative_to_later(costs: Tensor) -> Tensor:
    """Each sample's cost in a batch, less its mean cost in that batch and all later ones."""
    counts = torch.arange(costs.shape[1], 0, -1, device=costs.device)
    return costs - costs.flip(1).cumsum(1).flip(1) / counts
