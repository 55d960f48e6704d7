"""What a race shows, in words. Result and time are judged apart, each by a paired interval."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import mean

import numpy as np

MOST_SEEDS = 200
FULL = "shuffling"
CONFIDENCE = 0.95
_MARGIN = 0.02  # of the full run's error
_SAVING = 0.95  # a share of the steps or the time over this is none
_ERRORS = ("error", "loss")  # the only names that show a direction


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


@dataclass(frozen=True)
class Runs:
    """Those of one method."""

    values: list[float]  # one for each seed of `seconds`
    steps: float
    seconds: dict[int, float]  # by seed
    name: str = FULL

    @property
    def finite(self) -> dict[int, float]:
        """By seed."""
        pairs = zip(self.seconds, self.values, strict=True)
        return {seed: value for seed, value in pairs if math.isfinite(value)}

    @property
    def lost(self) -> int:
        return len(self.values) - len(self.finite)


def doubt_of_direction(metric: str, higher_is_better: bool | None) -> str:
    """Return the question to ask if nothing says which results are better, and else ""."""
    if higher_is_better is not None or metric.lower() in _ERRORS:
        return ""
    return (
        f"nothing says whether a higher {metric!r} is better. Call race() again with "
        "higher_is_better=True or False, and with this race as earlier=, which repeats no run"
    )


def verdict(
    ours: Runs,
    equal: Runs,
    full: Runs,
    metric: str,
    higher_is_better: bool | None,
    margin: float | None = None,
    confidence: float = CONFIDENCE,
    shuffled: Runs | None = None,
) -> str:
    """Return a few lines: the advice, and then the figures.

    `equal` is the rival in epochs as short as ours, which at keep=1 is `full`.
    If the rival is not plain shuffling, `shuffled` has those runs, for the figures alone.
    """
    others, lost = [equal] if equal == full else [equal, full], ""
    if ours.lost or equal.lost or full.lost:
        lost = (
            f"\nRuns whose {metric} was not finite are lost: {ours.lost} of the sampler's, and "
            f"{sum(each.lost for each in others)} of {full.name}'s. They may have diverged, so "
            "try a lower learning rate."
        )
    if ours.lost > equal.lost:
        return f"Keep {full.name}: the sampler lost more runs.{lost}"
    if len(ours.finite.keys() & equal.finite & full.finite.keys()) < 2:
        return f"No verdict: it takes two finished seeds of each method to know the spread.{lost}"
    if margin is None:
        margin = _usual_margin(mean(full.finite.values()), bool(higher_is_better))
    judge = _Judge(ours, equal, full, -1 if higher_is_better else 1, margin, confidence)
    doubt = doubt_of_direction(metric, higher_is_better)
    if shuffled is not None and len(ours.finite.keys() & shuffled.finite) > 1:
        others.append(shuffled)
    figures = "\n".join(map(judge.figures, others))
    return (
        f"{f'No verdict: {doubt}' if doubt else judge.finding()}.\nThe sampler has {metric} "
        f"{mean(ours.finite.values()):.4g}, and the margin is {margin:.2g}.\n{figures}{lost}"
    )


def _usual_margin(result: float, higher_is_better: bool) -> float:
    """An accuracy of 0.99 is an error of 0.01, so a score's room is what it lacks of 1 or 100."""
    tops = [top for top in (1, 100) if higher_is_better and result <= top]
    return _MARGIN * min([abs(result), *(top - result for top in tops)])


@dataclass(frozen=True)
class _Judge:
    ours: Runs
    equal: Runs
    full: Runs
    sign: int  # that makes the results errors, of which less is better
    margin: float
    confidence: float

    def finding(self) -> str:
        """A gain or a loss is claimed only by the one test against `equal`."""
        at_equal, rival = self._errors(self.ours, self.equal), self.full.name
        if at_equal.higher:
            return f"Keep {rival}: the sampler loses here"
        if at_equal.lower:
            return self._after_a_gain(at_equal)
        enough = ""
        if self.equal != self.full and self._errors(self.equal, self.full).no_higher(self.margin):
            enough = ".\nThe shorter run is enough, since it matches the full one"
        if at_equal.no_higher(self.margin) and self._quicker_than(self.equal):
            costs = self._costs(self.equal)
            return f"Use the sampler: it matches {self.equal.name} in {costs}{enough}"
        if at_equal.low >= -self.margin and self._time(self.equal).mean >= math.log(_SAVING):
            return f"Keep {rival}: the sampler gains nothing beyond the margin{enough}"
        undecided = f"Undecided: the sampler gains nothing that {at_equal.pairs} seeds can show"
        if at_equal.no_higher(self.margin) and at_equal.low >= -self.margin:
            return f"{undecided}, but may save time.\n{self._more_for_time(self.equal)}{enough}"
        return f"{undecided}.\n{_more_seeds(at_equal, self.margin)}{enough}"

    def figures(self, other: Runs) -> str:
        found = Difference.between(self.ours.finite, other.finite, self.confidence)
        interval = f"{100 * self.confidence:.3g} % interval {found.low:+.3g} to {found.high:+.3g}"
        costs = self._costs(other)
        return f"Against {other.name}, that is {found.mean:+.3g} ({interval}), in {costs}."

    def _after_a_gain(self, at_equal: Difference) -> str:
        at_full, costs = self._errors(self.ours, self.full), self._costs(self.full)
        full = f"the full run of {self.full.name}"
        if at_full.lower:
            return f"Use the sampler for a better result: it beats {full}, in {costs}"
        matches = at_full.no_higher(self.margin)
        if self._quicker_than(self.full):
            if matches:
                return f"Use the sampler: it matches {full}, in {costs}"
            if at_full.higher:
                won = at_equal.mean / (at_equal.mean - at_full.mean)
                return (
                    f"Use the sampler if time is short: it wins back {won:.0%} of the gap to "
                    f"{full}, in {costs}"
                )
            return (
                f"Use the sampler if time is short: it beats {self.equal.name}, but whether it "
                f"reaches the full run is undecided.\n{_more_seeds(at_full, self.margin)}"
            )
        if at_full.higher:
            return (
                f"Keep {self.full.name}: the sampler beats {self.equal.name}, but falls short of "
                f"the full run, and saves no time that {at_full.pairs} seeds can show"
            )
        if self._time(self.full).mean < math.log(_SAVING):
            return (
                f"Undecided: the sampler beats {self.equal.name}, but saves no time that "
                f"{at_full.pairs} seeds can show.\n{self._more_for_time(self.full)}"
            )
        if at_full.low >= -self.margin:
            return (
                f"Keep {self.full.name}: the sampler beats {self.equal.name}, but not the full "
                "run, and it saves no time"
            )
        return (
            f"Undecided: the sampler beats {self.equal.name}, and saves no time. It may yet beat "
            f"the full run.\n{_more_seeds(at_full, self.margin)}"
        )

    def _errors(self, first: Runs, second: Runs) -> Difference:
        errors = ({s: self.sign * v for s, v in each.finite.items()} for each in (first, second))
        return Difference.between(next(errors), next(errors), self.confidence)

    def _time(self, other: Runs) -> Difference:
        """Of the logarithms, so that it stands for a share of the other's time."""
        ours, theirs = (
            {seed: math.log(max(each.seconds[seed], 1e-9)) for seed in each.finite}
            for each in (self.ours, other)
        )
        return Difference.between(ours, theirs, self.confidence)

    def _quicker_than(self, other: Runs) -> bool:
        time = self._time(other)
        return time.lower and time.mean < math.log(_SAVING)

    def _more_for_time(self, other: Runs) -> str:
        return _more_seeds(self._time(other), 0)

    def _costs(self, other: Runs) -> str:
        time, steps = math.exp(self._time(other).mean), self.ours.steps / other.steps
        return f"{time:.2f} of its time and {steps:.2f} of its steps"


def _more_seeds(difference: Difference, margin: float) -> str:
    count = difference.seeds_to_decide(margin)
    if count >= MOST_SEEDS:
        return f"It would take {count} seeds or more to decide it"
    return f"About {count} seeds in all would decide it"
