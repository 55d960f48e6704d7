"""What a race shows, in words. It claims nothing that the seeds' spread could explain."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import mean, median, stdev

_AS_MANY = 0.95  # steps: a share over this is no saving


@dataclass(frozen=True)
class Runs:
    """Those of one method."""

    values: list[float]
    steps: float
    seconds: dict[int, float]  # by seed

    @property
    def finite(self) -> list[float]:
        return list(filter(math.isfinite, self.values))

    @property
    def lost(self) -> int:
        return len(self.values) - len(self.finite)


def verdict(ours: Runs, equal: Runs, full: Runs, metric: str, higher_is_better: bool) -> str:
    """`equal` is shuffling in epochs as short as ours, which at keep=1 is `full`."""
    lost = ""
    if ours.lost or equal.lost or full.lost:
        lost = (
            f" Runs whose {metric} was not finite are lost: {ours.lost} of the sampler's, and "
            f"{equal.lost if equal == full else equal.lost + full.lost} of shuffling's. They may "
            "have diverged, so try a lower learning rate."
        )
    if ours.lost > equal.lost:
        return f"Keep shuffling: the sampler lost more runs.{lost}"
    if min(len(each.finite) for each in (ours, equal, full)) < 2:
        return f"No verdict: it takes two finished seeds of each method to know the spread.{lost}"
    figures = f"{metric} {mean(ours.finite):.4g}, against {mean(equal.finite):.4g} for shuffling"
    if shorter := ours.steps < _AS_MANY * full.steps:
        figures += f" at equal steps and {mean(full.finite):.4g} in full"
    return f"{_finding(ours, equal, full, shorter, higher_is_better)}, with {figures}.{lost}"


def _finding(ours: Runs, equal: Runs, full: Runs, shorter: bool, higher_is_better: bool) -> str:
    def beats(first: Runs, second: Runs) -> bool:
        lead = mean(second.finite) - mean(first.finite)
        return (-lead if higher_is_better else lead) > _chance(first.finite, second.finite)

    if beats(equal, ours):
        return "Keep shuffling: the sampler loses here"
    if not beats(ours, equal):
        enough = ", and the shorter run may be enough" if shorter and not beats(full, equal) else ""
        return f"Keep shuffling: the sampler gains nothing beyond the seeds' spread{enough}"
    shares = [ours.seconds[seed] / full.seconds[seed] for seed in ours.seconds]
    steps, time = f"{ours.steps / full.steps:.2f}", f"{median(shares):.2f}"
    if not shorter:
        return f"Use the sampler for a better result: it takes as many steps and {time} of the time"
    if max(shares) >= 1:
        return (
            f"The sampler saves steps but no time that every seed shows: it takes {steps} of the "
            f"full run's steps and {time} of its time"
        )
    costs = f"in {time} of the full run's time and {steps} of its steps"
    if not beats(full, ours):
        return f"Use the sampler: {costs} it {'beats' if beats(ours, full) else 'matches'} that run"
    won = (mean(equal.finite) - mean(ours.finite)) / (mean(equal.finite) - mean(full.finite))
    return f"Use the sampler if time is short: {costs} it wins back {won:.0%} of the gap"


def _chance(first: list[float], second: list[float]) -> float:
    """The larger of either standard deviation and twice the standard error of the difference."""
    spreads = stdev(first), stdev(second)
    error = math.hypot(spreads[0] / math.sqrt(len(first)), spreads[1] / math.sqrt(len(second)))
    return max(*spreads, 2 * error)
