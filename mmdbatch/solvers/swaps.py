"""Pairwise swaps, for problems small enough to hold their Gram matrix."""

from __future__ import annotations

import numpy as np

from ..support.arrays import Ints
from ..support.threads import check_cancelled
from .problem import Problem

_MAX_PASSES = 30


def swap(problem: Problem, assignment: Ints, rng: np.random.Generator) -> Ints:
    """Exchange samples of one class until no exchange lowers the objective. Runs on the host."""
    everyone = np.arange(len(problem))
    points = problem.points(everyone)
    gram = (points @ points.T).cpu().numpy()
    gradient = (problem.sums(assignment) @ points.T).cpu().numpy()  # batches × samples
    if problem.linear is not None:
        gradient += problem.linear.T.cpu().numpy()
    diagonal = gram.diagonal().copy()
    noise = 100 * np.finfo(gram.dtype).eps * max(diagonal.mean(), np.abs(gradient).mean())
    distances = diagonal[:, None] + diagonal - 2 * gram
    distances[problem.classes[:, None] != problem.classes] = np.inf
    assignment = assignment.copy()
    own = gradient[assignment, everyone]
    for _ in range(_MAX_PASSES):
        check_cancelled()
        settled = True
        for i in rng.permutation(everyone):
            home = assignment[i]
            change = (gradient[:, i] - own[i])[assignment] + gradient[home] - own + distances[i]
            j = change.argmin()
            if change[j] < -noise and assignment[j] != home:
                gained = gram[j] - gram[i]
                gradient[home] += gained
                gradient[assignment[j]] -= gained
                assignment[i], assignment[j] = assignment[j], home
                own = gradient[assignment, everyone]
                settled = False
        if settled:
            break
    return assignment
