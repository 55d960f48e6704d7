"""From the ledger to what a plan goes by: each sample's score, and its residual."""

from __future__ import annotations

import numpy as np

from ..feedback.forms import MSE
from ..feedback.ledger import Ledger
from ..support.arrays import Floats, Ints
from .selection import BASE_QUANTILE


def selection_scores(ledger: Ledger) -> Floats | None:
    """Higher for the samples that are worth more visits, and NaN for unobserved ones."""
    scores = ledger.scores
    if scores is None or ledger.loss == MSE or np.isnan(scores).all():
        return None
    return scores


def filled_residuals(ledger: Ledger, classes: Ints | None) -> Floats | None:
    """At most 1 in size, or None if they say nothing. Unobserved samples get their class's mean."""
    if ledger.residuals is None:
        return None
    unseen = np.isnan(ledger.residuals[:, 0])
    residuals = np.array(ledger.residuals)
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


def headroom(ledger: Ledger) -> float | None:
    """0 if the scores are spread evenly, and 1 if half of the samples hold all of them."""
    scores = ledger.scores
    if scores is None or ledger.loss == MSE or np.isnan(scores).mean() > 0.1:
        return None
    seen = np.sort(scores[~np.isnan(scores)].astype(float))
    excess = (seen - np.quantile(seen, BASE_QUANTILE)).clip(0)
    return float(1 - 2 * excess[: len(seen) // 2].sum() / excess.sum()) if excess.any() else 0.0
