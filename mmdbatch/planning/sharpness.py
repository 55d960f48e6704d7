"""How hard to select: only as hard as the evidence allows.

Where the hard samples can only be memorised, favouring them loses to shuffling.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ..feedback.losses import GRADIENT, MSE, SCORES
from ..feedback.observations import Observations
from ..kernel.geometry import Geometry
from ..kernel.noise import agreement
from ..support.arrays import Floats, sampled

BASE_QUANTILE = 0.1  # label smoothing and noise put a floor under every score, about here
# In each range, the rule changes in a straight line from the first value to the second.
_AGREEMENT = (0.01, 0.07)  # from no selection to all of it; noise stays under the first
_MANY_UNSURE = (0.1, 0.16)  # the mean excess score, from the sharp rule to the mild one
_SOME_CERTAIN = (0.05, 0.1)  # the floor of the scores, from the mild rule to the sharp one
_MILD_POWER, _MILD_LEAST_FAVOUR = 0.5, 0.1


class Obstacle(Enum):
    """Why no score can be trusted, so that samples take equal turns."""

    ASTRAY = auto()  # the feedback seems to be of other samples
    UNSURE = auto()  # nothing shows which loss it is
    OTHER_LOSS = auto()  # no score is known to be safe under this loss
    NO_NEIGHBOURS = auto()  # a regression without features has no safe score
    DRAWN_TARGETS = auto()  # a regression's targets change from visit to visit


@dataclass(frozen=True)
class Sharpness:
    """A sample's favour follows its excess score to the `power`, for the share `strength`."""

    strength: float = 1.0
    power: float = 1.0
    agreement: float = math.nan  # if that set the strength

    def least_favour(self, when_sharp: float) -> float:
        return float(np.interp(self.power, (_MILD_POWER, 1), (_MILD_LEAST_FAVOUR, when_sharp)))


def obstacle(observed: Observations) -> Obstacle | None:
    if observed.astray:
        return Obstacle.ASTRAY
    if observed.verdict.unsure:
        return Obstacle.UNSURE
    if observed.loss == GRADIENT:
        return Obstacle.OTHER_LOSS
    if observed.loss == MSE and observed.targets_change:
        return Obstacle.DRAWN_TARGETS
    # A sample's own error reads its target, and skewed noise would then bias the model.
    return Obstacle.NO_NEIGHBOURS if observed.loss == MSE and not observed.keeps_residuals else None


def sharpness(
    observed: Observations, scores: Floats, geometry: Geometry | None, weights: Floats | None = None
) -> Sharpness:
    if observed.loss == SCORES:
        return Sharpness()
    residuals, regression = observed.residuals, observed.loss == MSE
    if geometry is not None and residuals is not None and (regression or not geometry.of_signals):
        found = _agreement(observed, geometry, weights)
        strength = float(np.interp(found, _AGREEMENT, (0, 1)))
        return Sharpness(strength, agreement=found)
    seen = sampled(scores[~np.isnan(scores)])
    floor = float(np.quantile(seen, BASE_QUANTILE))
    excess = float((seen - floor).clip(0).mean())
    # A model memorises once it can be certain of some samples while it is unsure of many.
    mildness = np.interp(excess, _MANY_UNSURE, (0, 1)) * np.interp(floor, _SOME_CERTAIN, (1, 0))
    power = float(np.interp(mildness, (0, 1), (1, _MILD_POWER)))
    return Sharpness(power=power)


def only_noise_is_left(observed: Observations, geometry: Geometry, weights: Floats | None) -> bool:
    """Judge by the model's own residuals, or without any by those of a ridge regression."""
    if observed.residuals is None or obstacle(observed) not in (None, Obstacle.OTHER_LOSS):
        return geometry.noisy
    return _agreement(observed, geometry, weights) <= _AGREEMENT[0]


def _agreement(observed: Observations, geometry: Geometry, weights: Floats | None) -> float:
    some, unbounded = geometry.some_neighbours, observed.loss in (MSE, GRADIENT)
    return agreement(observed.residuals_of(some), some, unbounded, weights)
