"""Types of host arrays, and ways to group their entries."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]


Floats = NDArray[np.floating[Any]]


Bools = NDArray[np.bool_]


def spans(total: int, step: int) -> list[slice]:
    return [slice(first, min(first + step, total)) for first in range(0, total, step)]


def place_within(sorted_keys: Ints) -> tuple[Ints, Ints]:
    """Each entry's place in its run of equal keys, and that run's length."""
    is_edge = np.ones(len(sorted_keys) + 1, bool)
    is_edge[1:-1] = sorted_keys[1:] != sorted_keys[:-1]
    edges = np.flatnonzero(is_edge)
    lengths = edges[1:] - edges[:-1]
    return np.arange(len(sorted_keys)) - edges[:-1].repeat(lengths), lengths.repeat(lengths)


def stable_order(keys: Ints) -> Ints:
    """A stable argsort of keys that are not negative. Narrow keys get NumPy's radix sort."""
    order = np.argsort(keys.astype(np.uint16), kind="stable")
    if len(keys) and (largest := int(keys.max())) >> 16:
        high = keys[order] >> 16
        order = order[stable_order(high) if largest < 2**32 else np.argsort(high, kind="stable")]
    return order


def members(keys: Ints, count: int) -> list[Ints]:
    """The positions that hold key 0, key 1, ..., key `count` − 1."""
    ends = np.cumsum(np.bincount(keys, minlength=count))
    return np.split(stable_order(keys), ends[:-1])


def renumbered(keys: Ints) -> Ints:
    """The keys that occur, which are not negative, numbered from 0 in their order."""
    return np.asarray(np.cumsum(np.bincount(keys) > 0)[keys] - 1, np.int64)


def sampled(rows: Floats) -> Floats:
    """Enough of them for a mean or a quantile. The stride is odd, since data often alternates."""
    return rows[:: len(rows) // 4096 | 1]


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
