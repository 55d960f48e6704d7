"""`weights=`: the share of all visits that each sample is to have."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..support.arrays import Floats, Ints, place_within, stable_order
from ..support.randomness import seeded
from ..support.storage import Digest
from .selection import CREDIT_STREAM, Visits

_CLASS_APART = 8.0  # more than the range of a claim, so that one sort ranks within each class
_NEVER, _SURELY = -2.0, 5.0  # under and over any other claim
_EARLY_STREAM = 4


class WeightedRound(NamedTuple):
    """A round, into which a sample may come early by chance if it is due in the same epoch.

    Without feedback, a loop can end each epoch early unnoticed. Equal weights would then bring
    the same samples in the rounds that it never reaches.
    """

    seed: int
    number: int
    rounds: int  # in an epoch
    observed: bool

    @property
    def rounds_ahead(self) -> int:
        return 0 if self.observed else self.rounds - 1 - self.number % self.rounds


@dataclass(frozen=True)
class SampleWeights:
    """Holds the weights, and the classes that must each keep theirs."""

    values: Floats  # their sum is 1
    classes: Ints
    opener: int | None = None  # a sample that is the first of its class to come

    @classmethod
    def of(cls, weights: Floats, classes: Ints | None) -> SampleWeights:
        scaled = weights / weights.max()
        groups = np.zeros(len(weights), np.int64) if classes is None else classes
        # Unlike sum(), bincount adds in one order on every machine, so all ranks get the same.
        return cls(scaled / np.bincount(np.zeros_like(groups), scaled)[0], groups)

    @cached_property
    def identity(self) -> str:
        return Digest(self.values).hex()

    @cached_property
    def _sizes(self) -> Ints:
        return np.bincount(self.classes)

    def no_visits(self, seed: int) -> Visits:
        """Each class's credits cover 0 to 1 evenly, so their mean shows what the class is owed."""
        line = seeded(seed, CREDIT_STREAM).permutation(len(self.classes))
        line = line[stable_order(self.classes[line])]
        (place, count), credit = place_within(self.classes[line]), np.empty(len(line), np.float32)
        credit[line] = (place + 0.5) / count
        return Visits(credit, np.full(len(line), -1, np.float32))

    def rates(self, size: int, favour: Floats | None = None) -> Floats:
        """Each sample's visits in a round. With `favour`, each class's are dealt anew by that.

        As without weights, a sample comes at most as often as it would in a round of all samples.
        """
        base = size * self.values
        if favour is None:
            return base
        most, owed = len(base) / size, np.bincount(self.classes, base)
        factor, wanted, full = np.ones(len(base)), base * favour, np.empty(0, np.int64)
        while True:
            spent = most * np.bincount(self.classes[full], base[full], len(owed))
            scale = (owed - spent).clip(0) / np.bincount(self.classes, wanted).clip(1e-300)
            np.multiply(favour, scale[self.classes], out=factor)
            factor[full] = most
            if not len(over := np.flatnonzero((factor > most) & (wanted > 0))):
                return base * factor
            wanted[over], full = 0, np.append(full, over)

    def due(self, visits: Visits, rates: Floats, size: int, this: WeightedRound) -> Ints:
        """The round's samples, in rising order and with repeats.

        Each sample, and each class, gets its rate rounded up or down. Credit decides which.
        """
        counts = rates.astype(np.int64)
        rest = rates - counts
        owed = np.bincount(self.classes, rest)
        places = owed.astype(np.int64)
        behind = np.bincount(self.classes, visits.credit) - self._sizes / 2 + owed - places
        behind[owed == places] = -np.inf
        spare = size - counts.sum() - places.sum()
        places[np.argsort(-behind, kind="stable")[:spare]] += 1
        claim = visits.credit + rest
        if this.rounds_ahead:
            soon = claim + this.rounds_ahead * rest >= 1
            claim += soon * seeded(this.seed, _EARLY_STREAM, this.number).random(len(claim))
        if this.number == 0 and self.opener is not None:
            claim[self.opener] = _SURELY
        claim = np.where(rest > 0, claim, _NEVER)
        counts[self._highest(claim, places)] += 1
        return np.repeat(np.arange(len(counts)), counts)

    def _highest(self, claim: Floats, places: Ints) -> Ints:
        """The rows of highest claim, as many in each class as it has places. Ties go by index."""
        keys, firsts = _CLASS_APART * self.classes - claim, np.cumsum(self._sizes) - self._sizes
        last_in = np.where(places > 0, np.sort(keys)[firsts + places - 1], -np.inf)[self.classes]
        ahead, level = np.flatnonzero(keys < last_in), np.flatnonzero(keys == last_in)
        left = places - np.bincount(self.classes[ahead], minlength=len(places))
        level = level[stable_order(self.classes[level])]
        return np.append(
            ahead, level[place_within(self.classes[level])[0] < left[self.classes[level]]]
        )


class UnobservedVisits:
    """Owns the credits of a run without feedback, in which every round is trained on in full."""

    def __init__(self, weights: SampleWeights, round_sizes: list[int], seed: int) -> None:
        self._weights, self._round_sizes, self._seed = weights, round_sizes, seed
        self._latest: tuple[int, Visits] | None = None

    def before(self, solve: int) -> Visits:
        latest = self._latest  # read once: a background solve reads it too
        if latest is None or latest[0] > solve:
            latest = 0, self._weights.no_visits(self._seed)
        done, visits = latest
        weights, count = self._weights, len(self._round_sizes)
        for number in range(done * count, solve * count):
            size = self._round_sizes[number % count]
            this = WeightedRound(self._seed, number, count, observed=False)
            rates = weights.rates(size)
            visits = visits.after(weights.due(visits, rates, size, this), rates.astype(np.float32))
        self._latest = solve, visits
        return visits
