"""A random assignment that gives each batch its share of each class."""

from __future__ import annotations

import numpy as np

from .arrays import Ints, stable_order


def stratified(
    classes: Ints,
    sizes: Ints,
    n_full: int,
    rng: np.random.Generator,
    in_order: bool = False,
    in_turn: bool = False,
) -> Ints:
    """Assign samples so that each batch holds its share of each class, rounded up or down.

    Samples are lined up by class. The short batches take evenly spaced ones, and the first
    `n_full` batches are dealt the rest like cards. With `in_order`, a class is not shuffled, so
    that neighbours in it go to different batches. With `in_turn`, the classes line up by number.
    """
    n = len(classes)
    line = np.arange(n) if in_order else rng.permutation(n)
    turns = classes if in_turn else rng.permutation(classes.max() + 1)[classes]
    line = line[stable_order(turns[line])]
    n_short = int(sizes[n_full:].sum())
    short = np.zeros(n, bool)
    short[(np.arange(n_short) * n + rng.integers(n)) // max(n_short, 1)] = True
    assignment = np.empty(n, np.int64)
    if n_short:
        assignment[line[short]] = n_full + np.arange(n_short) % (len(sizes) - n_full)
    if n_full:
        assignment[line[~short]] = rng.permutation(n_full)[np.arange(n - n_short) % n_full]
    return assignment
