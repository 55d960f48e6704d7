"""From the observations to what a plan goes by: each sample's score, and its residual."""

from __future__ import annotations

import numpy as np

from ..feedback.losses import MSE, SCORES
from ..feedback.observations import Observations
from ..kernel.geometry import Geometry
from ..support.arrays import Floats, Ints, sampled
from .sharpness import BASE_QUANTILE

_CAPPED = 0.02  # the share of unbounded scores that is clipped, at each end


def has_scores(observed: Observations) -> bool:
    return observed.scores is not None and not np.isnan(observed.scores).all()


def latest_scores(observed: Observations, geometry: Geometry | None) -> Floats:
    """A new array, with NaN for each sample that has no score of its own."""
    if observed.scores is None:
        return np.full(observed.n, np.nan, np.float32)
    return np.where(np.isnan(observed.scores), np.float32(np.nan), _unclipped(observed, geometry))


def _unclipped(observed: Observations, geometry: Geometry | None) -> Floats:
    if observed.loss == MSE and geometry is not None and observed.residuals is not None:
        return _shared_error(observed.residuals, geometry)
    assert observed.scores is not None
    return observed.scores


def selection_scores(observed: Observations, geometry: Geometry | None) -> Floats:
    """Higher for the samples that are worth more visits, and NaN for unobserved ones."""
    scores = _unclipped(observed, geometry)
    if observed.loss in (MSE, SCORES):  # unlike an uncertainty, these have no bound
        seen = np.sort(sampled(scores[~np.isnan(scores)]))
        beyond = int(np.ceil(_CAPPED * (len(seen) - 1)))
        return scores.clip(seen[min(beyond, len(seen) // 2)], seen[-1 - beyond])
    return scores


def _shared_error(residuals: Floats, geometry: Geometry) -> Floats:
    """The size of the median residual among each sample's neighbours, itself included.

    The error that neighbours share is the part that training can remove, and one outlier cannot
    move a median.
    """
    squares = np.zeros(len(residuals))
    for column in residuals.T:
        squares += np.square(_median(np.take(column.copy(), geometry.neighbours)), dtype=float)
    return np.sqrt(squares).astype(np.float32)


def _median(rows: Floats) -> Floats:
    """Of each column, without its NaN."""
    if len(rows) == 9 and not np.isnan(rows).any():  # ten times quicker than a sort
        low, middle, high = _sorted_three(rows[:3], rows[3:6], rows[6:])
        return _sorted_three(low.max(0), _sorted_three(*middle)[1], high.min(0))[1]
    rising, last = np.sort(rows, 0), (~np.isnan(rows)).sum(0, keepdims=True).clip(1) - 1
    lower, upper = (np.take_along_axis(rising, place, 0)[0] for place in (last // 2, -(-last // 2)))
    return np.asarray(lower / 2 + upper / 2)


def _sorted_three(a: Floats, b: Floats, c: Floats) -> tuple[Floats, Floats, Floats]:
    low, high = np.minimum(a, b), np.maximum(a, b)
    return np.minimum(low, c), np.maximum(low, np.minimum(high, c)), np.maximum(high, c)


def filled_residuals(observed: Observations, classes: Ints | None) -> Floats | None:
    """At most 1 in size, or None if they say nothing. Unobserved samples get their class's mean."""
    if observed.residuals is None:
        return None
    unseen = np.isnan(observed.residuals[:, 0])
    residuals = np.array(observed.residuals)
    residuals[unseen] = 0
    if not (largest := max(residuals.max(), -residuals.min())):
        return None
    residuals /= largest  # so that squares and sums stay finite
    if unseen.any() and classes is None:  # a common residual leaves them the kernel on the inputs
        residuals[unseen] = np.sqrt(np.square(residuals[~unseen]).mean(0))
    elif unseen.any() and classes is not None:
        counts = np.bincount(classes, ~unseen).clip(1)
        means = np.stack([np.bincount(classes, column) / counts for column in residuals.T], 1)
        residuals[unseen] = means[classes[unseen]]
    return residuals


def headroom(observed: Observations) -> float | None:
    """0 if the scores are spread evenly, and 1 if half of the samples hold all of them."""
    scores = observed.scores
    if scores is None or observed.loss == MSE or np.isnan(scores).mean() > 0.1:
        return None
    seen = np.sort(scores[~np.isnan(scores)].astype(float))
    excess = (seen - np.quantile(seen, BASE_QUANTILE)).clip(0)
    return float(1 - 2 * excess[: len(seen) // 2].sum() / excess.sum()) if excess.any() else 0.0
