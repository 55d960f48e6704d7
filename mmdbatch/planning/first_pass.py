"""When selection starts, and how it treats the samples that it has not seen by then."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..feedback.losses import MSE, SCORES
from ..feedback.observations import Observations
from ..kernel.geometry import Geometry
from ..kernel.ridge import RIDGE
from ..support.arrays import Bools, Floats, Ints, members
from ..support.devices import on, take
from .selection import Visits

_MOST_REGRESSIONS = 16  # with more classes, each has too few scores for one of its own
_MOST_FITTED = 4096  # scores in one regression
_RECENT_ROUNDS = 3  # the last of which has seldom been observed yet
_PATIENCE = 4  # passes, after which a sample that has never come counts as an average one


def is_warm(observed: Observations, visits: Visits, warmup: float, weighted: bool) -> bool:
    """Whether the equal turns are over."""
    if observed.loss == MSE:  # selecting within its first pass raises a regression's error
        warmup = max(warmup, 1)
    if warmup <= 1 and observed.loss == SCORES:
        assert observed.scores is not None
        if not np.isnan(observed.scores).any():
            return True
    if weighted:  # a light sample may wait for long, so a pass is a number of visits
        return observed.entered >= warmup * observed.n
    if warmup > 1:
        return visits.all_served and observed.entered >= warmup * observed.n
    return int(np.count_nonzero(visits.wait >= 0)) >= warmup * observed.n


def with_predicted(
    scores: Floats, visits: Visits, geometry: Geometry | None, classes: Ints | None
) -> Floats:
    """Unseen samples get their class's mean recent score, plus what their inputs predict.

    The samples of the oldest round count as unseen, since a barely trained model scored them.
    """
    seen = ~np.isnan(scores)
    recent = seen & (visits.wait < _RECENT_ROUNDS)
    if (newer := seen & (visits.wait < visits.wait.max())).any():
        seen = newer
    recent = recent & seen if (recent & seen).any() else seen
    classes = np.zeros(len(scores), np.int64) if classes is None else classes
    # One score of the overall mean is added, for the classes that have none.
    totals = np.bincount(classes, np.where(recent, scores, 0)) + scores[recent].mean(dtype=float)
    predicted = (totals / (np.bincount(classes, recent) + 1))[classes]
    if geometry is not None:
        groups = classes if classes.max() < _MOST_REGRESSIONS else np.zeros_like(classes)
        given = geometry.make_factor(), scores - predicted, recent, groups
        predicted += geometry.steadily(partial(_regressed, *given))
    bounded = predicted.clip(scores[recent].min(), scores[recent].max())
    return np.where(seen, scores, bounded).astype(np.float32)


def _regressed(factor: Tensor, values: Floats, known: Bools, groups: Ints) -> Floats:
    """What a ridge regression for each group makes of every row."""
    rows, coefficients = np.flatnonzero(known), []
    identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
    for own in members(groups[rows], int(groups.max()) + 1):
        fitted = rows[own[:: 1 + len(own) // _MOST_FITTED]]
        x, y = take(factor, fitted), on(factor, values[fitted])
        gram = torch.addmm(identity, x.T, x, beta=RIDGE)
        coefficients.append(torch.linalg.solve_ex(gram, (y @ x)[:, None])[0])
    every = factor @ torch.hstack(coefficients)
    return every.gather(1, on(factor, groups)[:, None])[:, 0].nan_to_num(0).cpu().numpy()


def with_patience(favoured: Floats, visits: Visits, observed: Observations) -> Floats:
    """A prediction can be wrong, so the longer a sample has not come, the less it counts."""
    least = min(observed.entered / (_PATIENCE * observed.n), 1)
    return np.where(visits.wait < 0, np.maximum(favoured, least), favoured)
