"""Which samples a round holds.

Visiting uncertain samples more often is from Chang, Learned-Miller and McCallum (Active Bias,
2017). Each sample earns credit at its rate and pays 1 for a visit, so visits are evenly spaced.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Bools, Floats, Ints, sampled
from ..support.randomness import seeded
from .sharpness import BASE_QUANTILE, Sharpness

_LONGEST_WAIT = 20  # passes' worth of steps
# The least favour of a sample, where the mean is 1. With rounds, a hard sample can come in each
# of them, so the visits that a lower floor frees are used.
LEAST_FAVOUR, LEAST_FAVOUR_IN_ROUNDS = 0.1, 0.03
_CLEAR_EXCESS = 0.25  # of the mean score; under it, selection fades to a shuffle
_CLASS_FLOOR = 0.5  # a class's least mean weight; it rises to 1 for rare classes
_WINDOW = 0.5  # a sample is about due when its credit is this near to the last one taken
_PATIENCE = 4  # passes, after which a sample that has never come counts as an average one
_TURN_STREAM, CREDIT_STREAM = 2, 3


def longest_gap(keep: float, rounds: int) -> int:
    """Return the rounds after which a sample must come, to wait at most ⌈20/keep⌉ epochs."""
    return (math.ceil(_LONGEST_WAIT / keep - 1e-9) - 1) * rounds + 1


def with_among_the_first(order: Ints, sample: int | None, count: int) -> Ints:
    """Swap `sample` to the front of `order`, unless it is among the first `count`."""
    if sample is not None and (place := int(np.argmax(order == sample))) >= count:
        order[[0, place]] = order[[place, 0]]
    return order


class EqualTurns:
    """Fresh shuffles of all n samples, end to end, cut into epochs that repeat no sample."""

    def __init__(self, n: int, size: int, seed: int, opener: int | None = None) -> None:
        self.n, self.size, self.seed, self._opener = n, size, seed, opener
        self._latest: tuple[int, Ints] | None = None

    def samples(self, solve: int) -> Ints:
        """Return the samples of this epoch. A *lap* is one shuffle of all samples."""
        lap, first = divmod(solve * self.size, self.n)
        head = self._lap(lap)[first : first + self.size]
        missing = self.size - len(head)
        return np.append(head, self._lap(lap + 1)[:missing]) if missing else head

    def _shuffle(self, lap: int) -> Ints:
        order = seeded(self.seed, _TURN_STREAM, lap).permutation(self.n)
        return order if lap else with_among_the_first(order, self._opener, 1)

    def _lap(self, wanted: int) -> Ints:
        latest = self._latest  # read once: a background solve reads it too
        lap, order = latest if latest and latest[0] <= wanted else (-1, np.empty(0, np.int64))
        if self.n % self.size == 0 and lap < wanted:  # no epoch spans two laps
            lap, order = wanted, self._shuffle(wanted)
        while lap < wanted:
            lap += 1
            # Samples of the last lap in the epoch that spans both.
            carried = lap * self.n % self.size
            fresh = self._shuffle(lap)
            allowed = np.ones(self.n, bool)
            allowed[order[len(order) - carried :]] = False
            head = np.flatnonzero(allowed[fresh[: self.size]])[: self.size - carried]
            order = np.append(fresh[head], np.delete(fresh, head))
        self._latest = lap, order
        return order


@dataclass(frozen=True)
class Visits:
    """What has been trained on. It never changes, so it can be shared freely."""

    credit: Floats
    wait: Floats  # rounds since each sample's last visit; negative before its first

    @classmethod
    def none_yet(cls, n: int, seed: int) -> Visits:
        credit = seeded(seed, CREDIT_STREAM).random(n).astype(np.float32)
        return cls(credit, np.full(n, -1, np.float32))

    @property
    def all_served(self) -> bool:
        return bool(self.wait.min() >= 0)

    def after(self, trained: Ints, rates: Floats | None, share: float = 1.0) -> Visits:
        """Return the visits after this `share` of a round, which served the samples `trained`."""
        wait = np.where(self.wait < 0, self.wait, self.wait + np.float32(share))
        wait[trained] = 0
        if rates is None:
            return Visits(self.credit, wait)
        credit = self.credit + (rates if share == 1 else np.float32(share) * rates)
        np.subtract.at(credit, trained, np.float32(1))  # a heavy sample comes several times
        return Visits(credit.clip(-1, 2, out=credit), wait)

    def with_the_unserved(self, turn: Ints, rng: np.random.Generator) -> Ints:
        """Give the places in `turn` of samples that were trained on to those that never were."""
        unserved = self.wait < 0
        repeats = np.flatnonzero(~unserved[turn])
        unserved[turn] = False
        if not len(repeats) or not unserved.any():
            return turn
        waiting, turn = rng.permutation(np.flatnonzero(unserved))[: len(repeats)], turn.copy()
        turn[repeats[: len(waiting)]] = waiting
        return turn

    def forced(self, rates: Floats, gap: int) -> Bools:
        """Mark the samples that have waited for `gap` rounds, or whose rate is 1."""
        return (self.wait + 1 >= gap) | (rates >= 1)

    def due(
        self, rates: Floats, size: int, gap: int, most_free: int | None
    ) -> tuple[Bools, Ints, Floats]:
        """Return the `size` samples with most credit, the rows that are about due, and all credits.

        Those that are `forced` come first.
        """
        credit = self.credit + rates
        forced = self.forced(rates, gap)
        start, open_places = np.zeros(len(rates), bool), size - np.count_nonzero(forced)
        if open_places <= 0:
            rows = np.flatnonzero(forced)
            start[rows[np.lexsort((-credit[rows], -self.wait[rows]))[:size]]] = True
            return start, rows[:0], credit
        claim = np.where(forced, np.float32(np.inf), credit)
        highest_out, lowest_in = _around_place(claim, len(rates) - size)
        start = claim > highest_out
        start[np.flatnonzero(claim == highest_out)[: size - np.count_nonzero(start)]] = True
        if most_free == 0:
            return start, np.empty(0, np.int64), credit
        distance = np.abs(claim - (highest_out + lowest_in) / 2)
        free = np.flatnonzero(distance < _WINDOW)
        if most_free is not None and len(free) > most_free:
            free = free[distance[free] < _around_place(distance[free], most_free)[1]]
        return start, free, credit


def _around_place(values: Floats, place: int) -> tuple[float, float]:
    """Return the greatest of the `place` least values, and the least of the others."""
    parted = np.partition(values, place)
    return parted[:place].max(), parted[place]


def favour(scores: Floats, sharpness: Sharpness, floor: float) -> Floats:
    """Turn the scores, which are NaN if unobserved, into favours with a mean of 1."""
    unseen = np.isnan(scores)
    seen = scores[~unseen] if unseen.any() else scores
    base, mean = np.quantile(sampled(seen), BASE_QUANTILE), seen.mean(dtype=float)
    excess = scores.astype(float) - base
    excess[unseen] = mean - base
    excess.clip(0, out=excess)
    # Where the scores are nearly equal, their differences are mostly noise.
    clear = min(1, excess.mean() / (_CLEAR_EXCESS * abs(mean) + 1e-30))
    trust = clear * sharpness.strength * (1 - sharpness.least_favour(floor))
    if sharpness.power != 1:
        excess **= sharpness.power
    return np.asarray(excess * (trust / (excess.mean() or 1)) + (1 - trust))


def visit_rates(
    favoured: Floats, classes: Ints | None, cells: Iterable[tuple[Ints | slice, int]]
) -> Floats:
    """Turn each sample's favour into its visits in a round, given each cell's rows and places."""
    # A model can be sure and wrong about a whole class, above all a rare one.
    if classes is not None:
        counts = np.bincount(classes)
        least = np.clip(_CLASS_FLOOR * counts.mean() / counts, _CLASS_FLOOR, 1)
        if (raised := (least - np.bincount(classes, favoured) / counts).clip(0)).any():
            favoured = favoured + raised[classes]
    rates = np.zeros(len(favoured), np.float32)
    for rows, size in cells:
        rates[rows] = _capped_at_one(favoured[rows], size)
    return rates


def _capped_at_one(favoured: Floats, total: int) -> Floats:
    """Return min(1, c·favoured), with c such that the sum is `total`."""
    rest = favoured
    while len(rest) and rest.max() * (scale := total / rest.sum()) > 1 + 1e-12:
        under = rest * scale < 1
        rest, total = rest[under], total - int(np.count_nonzero(~under))
    return np.minimum(1, scale * favoured)


def raise_unseen(favoured: Floats, visits: Visits, passes: float) -> Floats:
    """Raise the least favour of unseen samples as the run goes on: a prediction can be wrong."""
    return np.where(visits.wait < 0, np.maximum(favoured, min(passes / _PATIENCE, 1)), favoured)
