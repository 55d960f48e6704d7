"""The difference between two methods' runs, which are pairs because they share their seeds."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

MOST_SEEDS = 200


@dataclass(frozen=True)
class Difference:
    """Holds the mean difference over `pairs` seeds, and its interval at the `confidence`."""

    mean: float
    low: float
    high: float
    pairs: int
    confidence: float

    @classmethod
    def between(
        cls, first: Mapping[int, float], second: Mapping[int, float], confidence: float
    ) -> Difference:
        """The first less the second, by seed. They must share at least two."""
        from scipy.stats import ttest_rel  # which takes a third of a second

        ours, theirs = np.array([(first[s], second[s]) for s in first if s in second]).T
        low = high = mean = float(np.mean(ours - theirs))
        if np.ptp(ours - theirs):
            with warnings.catch_warnings(action="ignore"):  # of differences that are nearly equal
                low, high = ttest_rel(ours, theirs).confidence_interval(confidence)
        return cls(mean, float(low), float(high), len(ours), confidence)

    @property
    def lower(self) -> bool:
        """Whether the first is shown to be lower."""
        return self.high < 0

    @property
    def higher(self) -> bool:
        return self.low > 0

    def no_higher(self, margin: float) -> bool:
        """Whether the first is not shown to be higher, and cannot be so by over the margin."""
        return self.low <= 0 and self.high <= margin

    def seeds_to_decide(self, margin: float) -> int:
        """With as many, the interval would leave out 0 or lie within the margin.

        That takes the mean and the spread to stay as they are, so it is a rough figure.
        """
        from scipy.stats import t

        counts = np.arange(self.pairs, max(MOST_SEEDS, self.pairs + 1) + 1)
        widths = t.ppf((1 + self.confidence) / 2, counts - 1) / np.sqrt(counts)
        reach = (self.high - self.mean) * widths / widths[0]
        narrow = reach[1:] < max(abs(self.mean), margin - abs(self.mean))
        return int(counts[1:][narrow][0] if narrow.any() else counts[-1])
