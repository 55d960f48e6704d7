"""Split a large problem into a few parts that each look like the whole.

A relaxation is at its best on few columns and many rows, and a sweep on many batches. So the
relaxation fills the parts, and sweeps can then fill each part's batches side by side.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..support.arrays import Ints, members
from ..support.randomness import seeded
from ..support.ranks import Team
from .problem import History, Outcome, Problem
from .tree import Core, solve_tree

# With 40 batches, two parts score a tenth worse than one sweep over all. So under this many,
# samples that the ADMM has chosen are not split as well.
FEWEST_TO_SPLIT = 128
_MOST_PARTS = 8
_PART_BATCHES = 200  # in a part with far fewer, a sweep has too little to choose from
SLICE_ROWS = 2**13  # what a core's cache holds, and a relaxation converges on in float32


def slices(order: Ints) -> list[Ints]:
    """`order` dealt like cards into heaps of at most `SLICE_ROWS`."""
    count = -(-len(order) // SLICE_ROWS)
    return [order[first::count] for first in range(count)]


def part_of_batch(n_batches: int) -> Ints:
    """It does not depend on the ranks or the cores, so neither do the batches."""
    count = 2
    while count < _MOST_PARTS and n_batches >= 2 * count * _PART_BATCHES:
        count *= 2
    return np.arange(n_batches) % count


def split(
    problem: Problem, core: Core, rank: int | None, rng: np.random.Generator, team: Team
) -> Outcome:
    """Move samples between the parts, to places of their class, so that the parts are alike."""
    part = part_of_batch(problem.n_batches)[problem.start]
    heaps = slices(np.lexsort((rng.random(len(problem)), part, problem.classes)))
    seed, count = int(rng.integers(2**63)), int(part.max()) + 1
    histories: dict[int, History | None] = {}

    def work(job: int, alone: Team) -> Ints:
        heap = heaps[job]
        narrow = problem.part(heap, part[heap], count)
        outcome = solve_tree(narrow, core, rank, seeded(seed, job), alone)
        histories[job] = outcome.history
        places = problem.start[heap][np.lexsort((narrow.start, narrow.classes))]
        batches = np.empty_like(places)
        batches[np.lexsort((outcome.assignment, narrow.classes))] = places
        return np.append(batches, outcome.converged)

    lengths = [len(heap) + 1 for heap in heaps]
    results = team.share(work, lengths, threads=problem.factor.matrix.is_cpu)
    assignment = np.empty_like(problem.start)
    for heap, result in zip(heaps, results, strict=True):
        assignment[heap] = result[:-1]
    return Outcome(assignment, all(result[-1] for result in results), histories.get(0))


def fill_parts(
    problem: Problem,
    assignment: Ints,
    fill: Callable[[Problem, np.random.Generator, Team], Ints],
    rng: np.random.Generator,
    team: Team,
) -> Ints:
    """Run `fill` on each part of `assignment`. No sample leaves its part."""
    problem, part = problem.on_host(), part_of_batch(problem.n_batches)
    count, seed = int(part.max()) + 1, int(rng.integers(2**63))
    parts = members(part[assignment], count)

    def work(job: int, alone: Team) -> Ints:
        own = problem.part(parts[job], assignment[parts[job]] // count, int((part == job).sum()))
        return fill(own, seeded(seed, job), alone) * count + job if len(own) else own.start

    filled = np.empty_like(assignment)
    filled[np.concatenate(parts)] = np.concatenate(
        team.share(work, [len(samples) for samples in parts], threads=True)
    )
    return filled
