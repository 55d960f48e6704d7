"""When balanced batches would train a worse model than shuffled ones, and so are not made."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from ..support.arrays import Floats, Ints

_PAIR = 2  # places in a batch


class Restraint(IntEnum):
    """Why a round's batches are not balanced."""

    NONE = 0
    # Quieter gradients would only fit the noise sooner, so batches share nothing but their classes.
    NOISE = 1
    # A contrastive loss learns from the pairs of like samples that a shuffle brings together.
    SMALL_CLASSES = 2


def has_small_classes(classes: Ints | None, batch_size: int, shares: Floats | None = None) -> bool:
    """Say whether most samples are in classes with under two places in a batch.

    `shares` are the samples' shares of the visits, if those are not equal.
    """
    if classes is None or not classes.any():
        return False
    of_class = np.bincount(classes, shares) / (len(classes) if shares is None else 1)
    return bool(of_class[of_class * batch_size < _PAIR - 1e-9].sum() > 0.5)
