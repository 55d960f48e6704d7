"""The default solver, with one of its parts replaced by chance."""

from __future__ import annotations

import numpy as np

from mmdbatch.solvers import ADMM, NAMED, Solver
from mmdbatch.solvers.problem import Choice, Outcome, Problem
from mmdbatch.support.arrays import Bools, Floats


class CreditsAlone(Solver):
    """The samples with most credit, in random stratified batches, in a random order."""

    orders_batches = True

    def choose(self, choice: Choice, rng: np.random.Generator) -> Bools:
        return choice.start

    def run(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        return Outcome(problem.start)


def _drawn(rates: Floats, count: int, rng: np.random.Generator) -> Bools:
    """A systematic draw at these rates, in a random order."""
    line, chosen = rng.permutation(len(rates)), np.zeros(len(rates), bool)
    reached = np.cumsum(rates[line], dtype=float)
    marks = (np.arange(count) + rng.uniform(0.01, 0.99)) / count * reached[-1]
    chosen[line[np.searchsorted(reached, marks)]] = True
    chosen[line[~chosen[line]][: count - chosen.sum()]] = True  # rounding can mark a sample twice
    return chosen


class RandomChoice(ADMM):
    """A draw at the same rates."""

    def choose(self, choice: Choice, rng: np.random.Generator) -> Bools:
        return _drawn(choice.rates, int(choice.start.sum()), rng)


class RandomBatches(CreditsAlone):
    """The samples that the ADMM chooses, in such random batches."""

    choose = Solver.choose


ABLATIONS = {
    "choice": RandomChoice(),
    "batches": RandomBatches(),
    "kernel": CreditsAlone(),
    "sweeps": NAMED["admm-alone"],
}
