"""Which samples an epoch holds.

Visiting uncertain samples more often is from Chang, Learned-Miller and McCallum (Active Bias,
2017). Each sample earns credit at its rate and pays 1 for a visit, so visits are evenly spaced.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Bools, Floats, Ints
from ..support.randomness import seeded

_FLOOR = 0.1  # the least weight, where the mean is 1
BASE_QUANTILE = 0.1
_CLASS_FLOOR = 0.5  # a class's least mean weight; it rises to 1 for rare classes
_WINDOW = 0.5  # a sample is about due when its credit is this near to the last one taken
_WALK_STREAM, _CREDIT_STREAM = 2, 3


def longest_gap(share: float) -> int:
    """The most solves from one visit to the next, when each takes this share of the samples."""
    return math.ceil(2 / (_FLOOR * share) - 1e-9)


class Walk:
    """Fresh shuffles of all n samples, end to end, cut into epochs that repeat no sample."""

    def __init__(self, n: int, size: int, seed: int) -> None:
        self.n, self.size, self.seed = n, size, seed
        self._latest: tuple[int, Ints] | None = None

    def samples(self, solve: int) -> Ints:
        lap, first = divmod(solve * self.size, self.n)
        head = self._lap(lap)[first : first + self.size]
        missing = self.size - len(head)
        return np.append(head, self._lap(lap + 1)[:missing]) if missing else head

    def _lap(self, wanted: int) -> Ints:
        latest = self._latest  # read once: a background solve walks too
        lap, order = latest if latest and latest[0] <= wanted else (-1, np.empty(0, np.int64))
        while lap < wanted:
            lap += 1
            carried = (
                lap * self.n % self.size
            )  # samples of the last lap in the epoch that spans both
            fresh = seeded(self.seed, _WALK_STREAM, lap).permutation(self.n)
            allowed = ~np.isin(fresh, order[len(order) - carried :])
            head = np.flatnonzero(allowed)[: self.size - carried]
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
        credit = seeded(seed, _CREDIT_STREAM).random(n).astype(np.float32)
        return cls(credit, np.full(n, -1, np.float32))

    @property
    def all_served(self) -> bool:
        return bool(self.wait.min() >= 0)

    def after(self, trained: Ints, rates: Floats | None, share: float = 1.0) -> Visits:
        """After this `share` of a round, in which the samples `trained` had their visits."""
        wait = np.where(self.wait < 0, self.wait, self.wait + np.float32(share))
        wait[trained] = 0
        if rates is None:
            return Visits(self.credit, wait)
        credit = self.credit + (rates if share == 1 else np.float32(share) * rates)
        credit[trained] -= 1
        return Visits(credit.clip(-1, 2, out=credit), wait)

    def with_the_unserved(self, turn: Ints, rng: np.random.Generator) -> Ints:
        """`turn`, where samples that were never trained on take the places of those that were."""
        unserved = self.wait < 0
        repeats = np.flatnonzero(~unserved[turn])
        unserved[turn] = False
        if not len(repeats) or not unserved.any():
            return turn
        waiting, turn = rng.permutation(np.flatnonzero(unserved))[: len(repeats)], turn.copy()
        turn[repeats[: len(waiting)]] = waiting
        return turn

    def due(self, rates: Floats, size: int) -> tuple[Bools, Ints, Floats]:
        """The `size` samples with most credit, the rows that are about due, and all credits."""
        credit = self.credit + rates
        forced = (self.wait + 1 >= longest_gap(size / len(rates))) | (rates >= 1)
        order = np.lexsort((-credit, -self.wait * forced, ~forced))
        start = np.zeros(len(rates), bool)
        start[order[:size]] = True
        near = np.abs(credit - credit[order[size - 1 : size + 1]].mean()) < _WINDOW
        return start, np.flatnonzero(near & ~forced), credit


def visit_rates(scores: Floats, classes: Ints, size: int) -> Floats:
    """Each sample's visits for each epoch, from its uncertainty, which is NaN if unobserved."""
    seen = scores[~np.isnan(scores)].astype(float)
    # Label smoothing and noise put a floor under every score, which would flatten the rates.
    base = np.quantile(seen, BASE_QUANTILE)
    excess = np.clip(np.nan_to_num(scores.astype(float), nan=seen.mean()) - base, 0, None)
    weights = (
        (1 - _FLOOR) * excess / excess.mean() + _FLOOR if excess.any() else np.ones(len(scores))
    )
    # A model can be sure and wrong about a whole class, above all a rare one.
    counts = np.bincount(classes)
    least = np.clip(_CLASS_FLOOR * counts.mean() / counts, _CLASS_FLOOR, 1)
    weights += (least - np.bincount(classes, weights) / counts).clip(0)[classes]
    return _capped_at_one(weights, size).astype(np.float32)


def _capped_at_one(weights: Floats, total: int) -> Floats:
    """min(1, c·weights), with c such that the sum is `total`."""
    falling = np.sort(weights)[::-1]
    scales = (total - np.arange(len(falling))) / np.cumsum(falling[::-1])[::-1]
    return np.minimum(1, scales[np.argmax(scales * falling <= 1 + 1e-12)] * weights)
