"""What the rival relaxations have in common: a tree of narrow solves.

A flat relaxation over hundreds of batches fails, because entries near 1/batches fall under every
sparsity threshold. So the samples are split among at most 16 groups of batches, recursively.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from torch import Tensor

from ...support.arrays import Ints, members, spans
from ...support.devices import on, take
from ...support.randomness import seeded
from ...support.threads import side_by_side
from ..base import Iterative
from ..feasible import Assignments
from ..iteration import Relaxed
from ..objectives import Quadratic, at_unit_scale
from ..problem import Outcome, Problem
from ..sweep import refined

FAN_OUT = 16
# Above two levels the random start does the splitting. Groups of 256 batches are already within
# 1/256 of balanced, and the cost stays linear in the number of samples.
_LEVELS = 2


Core = Callable[[Quadratic, Assignments, np.random.Generator], Relaxed]
_LARGE_RANK = 128  # what a relaxation sees of an approximate factor


def solve_tree(problem: Problem, core: Core, rank: int | None, rng: np.random.Generator) -> Outcome:
    """Run `core` on every node. Siblings are stacked, and the stacks share the cores."""
    batches = np.arange(problem.n_batches)
    nodes = np.array_split(batches, math.ceil(len(batches) / FAN_OUT**_LEVELS))
    assignment, converged = problem.start, True
    seed = int(rng.integers(2**63))
    for level in range(_LEVELS):
        levels_left = 1 if max(map(len, nodes)) <= FAN_OUT else 2
        families = [
            np.array_split(node, math.ceil(len(node) ** (1 / levels_left)))
            for node in nodes
            if len(node) > 1
        ]
        if not families:
            break
        by_batch = members(assignment, problem.n_batches)
        stacks = [
            _Stack(problem, assignment, by_batch, families[span])
            for span in spans(len(families), _stack_height(problem, len(families)))
        ]

        def work(job: int, stacks: list[_Stack] = stacks, level: int = level) -> Outcome:
            objective, feasible = stacks[job].relaxation(rank)
            relaxed = core(objective, feasible, seeded(seed, level, job))
            return Outcome(stacks[job].batches(feasible.round(relaxed.point)), relaxed.converged)

        assignment, jobs = assignment.copy(), range(len(stacks))
        results = side_by_side(work, jobs) if problem.factor.matrix.is_cpu else map(work, jobs)
        for stack, result in zip(stacks, results, strict=True):
            assignment[stack.samples] = result.assignment
            converged &= result.converged
        nodes = [child for family in families for child in family]
    return Outcome(assignment, converged)


def _stack_height(problem: Problem, nodes: int) -> int:
    """On a CPU a stack should stay in the cache; on an accelerator it should fill the device."""
    rows = 2**14 if problem.factor.matrix.device.type == "cpu" else 2**20
    return max(1, rows * nodes // len(problem))


class _Stack:
    """Sibling nodes, padded to one size with rows that cost nothing."""

    def __init__(
        self, problem: Problem, assignment: Ints, by_batch: list[Ints], families: list[list[Ints]]
    ) -> None:
        self.problem, self.families = problem, families
        cells = [
            (node, column, np.concatenate([by_batch[batch] for batch in child]))
            for node, family in enumerate(families)
            for column, child in enumerate(family)
        ]
        counts = [len(cell[2]) for cell in cells]
        samples = np.concatenate([cell[2] for cell in cells])
        node = np.repeat([cell[0] for cell in cells], counts)
        column = np.repeat([cell[1] for cell in cells], counts)
        order = np.lexsort((problem.classes[samples], node))
        self.samples, self.node, self.column = samples[order], node[order], column[order]
        self.current = assignment[self.samples]
        sizes = np.bincount(self.node, minlength=len(families))
        self.height = max(1, int(sizes.max()))
        self.real = (np.arange(self.height) < sizes[:, None]).ravel()

    def relaxation(self, rank: int | None) -> tuple[Quadratic, Assignments]:
        problem, nodes, width = self.problem, len(self.families), max(map(len, self.families))
        padding_class = int(problem.classes.max()) + 1
        key = np.repeat(np.arange(nodes), self.height) * (padding_class + 1)
        key += self._padded(problem.classes[self.samples], padding_class)
        self.group = np.unique(key, return_inverse=True)[1]
        cell = self.group * width + self._padded(self.column, 0)
        quota = np.bincount(cell, minlength=(self.group[-1] + 1) * width).reshape(-1, width)
        points = problem.points(self._padded(self.samples, 0), rank)
        points = points.mul_(on(points, self.real)[:, None]).view(nodes, self.height, -1)
        feasible = Assignments(quota, nodes, points)

        # A child's error is what it holds beyond its share of the node's sum.
        shares = np.zeros((nodes, 1, width))
        for node, family in enumerate(self.families):
            shares[node, 0, : len(family)] = [len(child) for child in family]
        shares /= shares.sum(-1, keepdims=True)
        costs = None if problem.linear is None else self._mean_costs(problem.linear, width)
        return at_unit_scale(points, costs, feasible, on(points, shares)), feasible

    def batches(self, column: Ints) -> Ints:
        """Give each sample a place that its class held in its new column."""
        group = self.group[self.real]
        batches = np.empty_like(self.current)
        batches[np.lexsort((column[self.real], group))] = self.current[
            np.lexsort((self.column, group))
        ]
        return batches

    def _padded(self, values: Ints, fill: int) -> Ints:
        padded = np.full(len(self.real), fill)
        padded[self.real] = values
        return padded

    def _mean_costs(self, linear: Tensor, width: int) -> Tensor:
        weights = np.zeros((len(self.families), linear.shape[1], width))
        for node, family in enumerate(self.families):
            for column, child in enumerate(family):
                weights[node, child, column] = 1 / len(child)
        rows = take(linear, self._padded(self.samples, 0)) * on(linear, self.real)[:, None]
        return rows.view(len(self.families), self.height, -1) @ on(linear, weights)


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
