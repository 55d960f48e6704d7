"""How hard to select, and whether to balance: each only as far as the evidence allows.

Where the hard samples can only be memorised, favouring them loses to shuffling.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from ..feedback.steps import GRADIENT, MSE, SCORES
from ..feedback.table import Table
from ..kernel.geometry import Geometry
from ..kernel.residuals import agreement
from ..support.arrays import Floats, sampled

BASE_QUANTILE = 0.1  # label smoothing and noise put a floor under every score, about here
# In each range, the rule changes in a straight line from the first value to the second.
_AGREEMENT = (0.01, 0.07)  # from no selection to all of it; noise stays under the first
_MANY_UNSURE = (0.1, 0.16)  # the mean excess score, from the sharp rule to the mild one
_SOME_CERTAIN = (0.05, 0.1)  # the floor of the scores, from the mild rule to the sharp one
_MILD_POWER, _MILD_LEAST_FAVOUR = 0.5, 0.1


@dataclass(frozen=True)
class Sharpness:
    """A sample's favour follows its excess score to the `power`, for the share `strength`."""

    strength: float = 1.0
    power: float = 1.0
    agreement: float = math.nan  # if that set the strength

    def least_favour(self, when_sharp: float) -> float:
        return float(np.interp(self.power, (_MILD_POWER, 1), (_MILD_LEAST_FAVOUR, when_sharp)))


def sharpness(
    table: Table, scores: Floats, geometry: Geometry | None, weights: Floats | None = None
) -> Sharpness:
    """Go by the agreement of neighbours on tables, and by the spread of the scores elsewhere."""
    if table.loss == SCORES:
        return Sharpness()
    residuals, regression = table.residuals, table.loss == MSE
    if geometry is not None and residuals is not None and (regression or not geometry.of_signals):
        found = _agreement(table, geometry, weights)
        strength = float(np.interp(found, _AGREEMENT, (0, 1)))
        return Sharpness(strength, agreement=found)
    seen = sampled(scores[~np.isnan(scores)])
    floor = float(np.quantile(seen, BASE_QUANTILE))
    excess = float((seen - floor).clip(0).mean())
    # A model memorises once it can be certain of some samples while it is unsure of many.
    mildness = np.interp(excess, _MANY_UNSURE, (0, 1)) * np.interp(floor, _SOME_CERTAIN, (1, 0))
    power = float(np.interp(mildness, (0, 1), (1, _MILD_POWER)))
    return Sharpness(power=power)


def only_noise_is_left(table: Table, geometry: Geometry, weights: Floats | None) -> bool:
    """Judge by the model's own residuals, or without any by those of a ridge regression."""
    if table.residuals is None:
        return geometry.noisy
    return _agreement(table, geometry, weights) <= _AGREEMENT[0]


def _agreement(table: Table, geometry: Geometry, weights: Floats | None) -> float:
    some, unbounded = geometry.some_neighbours, table.loss in (MSE, GRADIENT)
    return agreement(table.residuals_of(some), some, unbounded, weights)


class Restraint(IntEnum):
    """Why a round's batches are not balanced."""

    NONE = 0
    # Quieter gradients would only fit the noise sooner, so batches share nothing but their classes.
    NOISE = 1
    # A contrastive loss learns from the pairs of like samples that a shuffle brings together.
    SMALL_CLASSES = 2
