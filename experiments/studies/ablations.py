"""The default solver, with one of its parts replaced by chance."""

from __future__ import annotations

import numpy as np

from mmdbatch.solvers import ADMM
from mmdbatch.solvers.problem import Choice, Outcome, Problem
from mmdbatch.support.arrays import Bools
from mmdbatch.support.ranks import Team


class RandomChoice(ADMM):
    """A systematic draw at the same rates, in a random order."""

    def choose(self, choice: Choice, rng: np.random.Generator, team: Team) -> Bools:
        line, chosen = rng.permutation(len(choice.rates)), np.zeros_like(choice.start)
        marks = np.arange(choice.start.sum()) + rng.uniform(0.001, 0.999)
        chosen[line[np.searchsorted(np.cumsum(choice.rates[line]), marks)]] = True
        return chosen


class RandomBatches(ADMM):
    """The chosen samples in random stratified batches, in a random order."""

    orders_batches = True

    def run(self, problem: Problem, rng: np.random.Generator, team: Team) -> Outcome:
        return Outcome(problem.start)


ABLATIONS = {"choice": RandomChoice(), "batches": RandomBatches()}
