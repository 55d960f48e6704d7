"""`weights=`: the share of all visits that each sample is to have."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..support.arrays import Floats, Ints, members, place_within, stable_order
from ..support.randomness import seeded
from ..support.storage import Digest
from .selection import CREDIT_STREAM, Visits

_CLASS_APART = 8.0  # more than the range of a claim, so that one sort ranks within each class
_NEVER, _SURELY = -2.0, 5.0  # under and over any other claim
_EARLY_STREAM = 4
_FIRST_TRY = 64  # partners for a trade; only if none of them will do is the whole class searched


@dataclass(frozen=True)
class SampleWeights:
    """Holds the weights, and the classes that must each keep theirs."""

    values: Floats  # their sum is 1
    classes: Ints
    opener: int | None = None  # a sample that is the first of its class to come

    @classmethod
    def of(cls, weights: Floats, classes: Ints | None, opener: int | None = None) -> SampleWeights:
        scaled = weights / weights.max()
        groups = np.zeros(len(weights), np.int64) if classes is None else classes
        # Unlike sum(), bincount adds in one order on every machine, so all ranks get the same.
        return cls(scaled / np.bincount(np.zeros_like(groups), scaled)[0], groups, opener)

    @cached_property
    def identity(self) -> str:
        return Digest(self.values).hex()

    @cached_property
    def _sizes(self) -> Ints:
        return np.bincount(self.classes)

    def first_credits(self, seed: int) -> Floats:
        """Spread each class's first credits evenly, so that their mean shows what it is owed."""
        line = seeded(seed, CREDIT_STREAM).permutation(len(self.classes))
        line = line[stable_order(self.classes[line])]
        (place, count), credit = place_within(self.classes[line]), np.empty(len(line), np.float32)
        credit[line] = (place + 0.5) / count
        return credit

    def rates(self, size: int, favour: Floats | None, in_a_pass: float) -> Floats:
        """Return each sample's visits in a round. With `favour`, each class's are dealt by that.

        As without weights, a sample comes at most as often as it would in a round of all samples,
        of which these would have `in_a_pass` places.
        """
        base = size * self.values
        if favour is None:
            return base
        most, owed = max(in_a_pass / size, 1), np.bincount(self.classes, base)
        factor, wanted, full = np.ones(len(base)), base * favour, np.empty(0, np.int64)
        while True:
            spent = most * np.bincount(self.classes[full], base[full], len(owed))
            scale = (owed - spent).clip(0) / np.bincount(self.classes, wanted).clip(1e-300)
            np.multiply(favour, scale[self.classes], out=factor)
            factor[full] = most
            if not len(over := np.flatnonzero((factor > most) & (wanted > 0))):
                return base * factor
            wanted[over], full = 0, np.append(full, over)

    def due(
        self, visits: Visits, rates: Floats, size: int, seed: int, number: int, rounds_ahead: int
    ) -> Ints:
        """Return the samples of round `number`, in rising order and with repeats.

        Each sample, and each class, gets its rate rounded up or down. Credit decides which. A
        sample that is due within `rounds_ahead` may come early by chance. Without feedback that
        spreads an epoch's visits over its rounds, so that ending epochs early starves no sample.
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
        if rounds_ahead:
            soon = claim + rounds_ahead * rest >= 1
            claim += soon * seeded(seed, _EARLY_STREAM, number).random(len(claim))
        if number == 0 and self.opener is not None:
            claim[self.opener] = _SURELY
        claim = np.where(rest > 0, claim, _NEVER)
        counts[self._highest(claim, places)] += 1
        return np.repeat(np.arange(len(counts)), counts)

    def _highest(self, claim: Floats, places: Ints) -> Ints:
        """Find as many rows of highest claim in each class as it has places. Ties go by index."""
        keys, firsts = _CLASS_APART * self.classes - claim, np.cumsum(self._sizes) - self._sizes
        last_in = np.where(places > 0, np.sort(keys)[firsts + places - 1], -np.inf)[self.classes]
        ahead, level = np.flatnonzero(keys < last_in), np.flatnonzero(keys == last_in)
        left = places - np.bincount(self.classes[ahead], minlength=len(places))
        level = level[stable_order(self.classes[level])]
        return np.append(
            ahead, level[place_within(self.classes[level])[0] < left[self.classes[level]]]
        )


def kept_apart(order: Ints, sizes: Ints, classes: Ints, rng: np.random.Generator) -> Ints:
    """Change `order` so that no batch holds more than its share of a sample's visits, rounded up.

    Samples trade places only within their class. Where no such trade helps, a repeat stays.
    """
    visits, n_batches = np.bincount(order), np.count_nonzero(sizes)
    most, batch = -(-visits // n_batches), np.repeat(np.arange(len(sizes)), sizes)
    repeated = np.flatnonzero(visits[order] > 1)
    keys = np.sort(order[repeated] * len(order) + repeated)
    samples, places = np.divmod(keys, len(order))
    crowded = places[place_within(samples * len(sizes) + batch[places])[0] >= most[samples]]
    if not len(crowded):
        return order
    order, edges = order.copy(), np.append(0, np.cumsum(sizes))
    of_class = members(classes[order], classes.max() + 1)
    for place in crowded.tolist():
        sample, home = order[place], order[edges[batch[place]] : edges[batch[place] + 1]]
        if np.count_nonzero(home == sample) <= most[sample]:
            continue
        own = places[slice(*np.searchsorted(samples, [sample, sample + 1]))]
        has_room = np.bincount(batch[own], minlength=len(sizes)) < most[sample]
        peers, home = of_class[classes[sample]], np.sort(home)
        for partners in (peers[rng.integers(len(peers), size=_FIRST_TRY)], peers):
            partners = partners[has_room[batch[partners]]]
            others = order[partners]
            there = np.searchsorted(home, others, "right") - np.searchsorted(home, others)
            if len(partners := partners[there < most[others]]):
                partner = rng.choice(partners)
                theirs = places[slice(*np.searchsorted(samples, order[partner] + np.arange(2)))]
                own[own == place], theirs[theirs == partner] = partner, place
                order[place], order[partner] = order[partner], sample
                break
    return order
