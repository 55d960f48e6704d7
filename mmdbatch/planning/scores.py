"""From the table to what a plan goes by: each sample's score, and its residual."""

import numpy as np
import torch
from torch import Tensor

from ..feedback.steps import MSE, SCORES
from ..feedback.table import Table
from ..kernel.geometry import Geometry
from ..kernel.residuals import RIDGE
from ..support.arrays import Bools, Floats, Ints, members, sampled
from ..support.devices import on, take
from .selection import Visits
from .sharpness import BASE_QUANTILE

_CAPPED = 0.02  # the share of unbounded scores that is clipped, at each end
_MOST_REGRESSIONS = 16  # with more classes, each has too few scores for one of its own
_MOST_FITTED = 4096  # scores in one regression
_RECENT_ROUNDS = 3  # the last of which has seldom been observed yet


def has_safe_scores(table: Table) -> bool:
    """Say whether there are scores by which selection cannot bias the model."""
    # A sample's own error reads its target, so a regression is scored by its neighbours'.
    if table.scores is None or (table.loss == MSE and not table.keeps_residuals):
        return False
    return not np.isnan(table.scores).all()


def latest_scores(table: Table, geometry: Geometry | None) -> Floats:
    """Return a new array, with NaN for each sample that has no score of its own."""
    if table.scores is None:
        return np.full(table.n, np.nan, np.float32)
    return np.where(np.isnan(table.scores), np.float32(np.nan), _unclipped(table, geometry))


def _unclipped(table: Table, geometry: Geometry | None) -> Floats:
    if table.loss == MSE and geometry is not None and table.residuals is not None:
        return _shared_error(table.residuals, geometry)
    assert table.scores is not None
    return table.scores


def selection_scores(table: Table, geometry: Geometry | None) -> Floats:
    """Score higher the samples that are worth more visits. Unobserved ones get NaN."""
    scores = _unclipped(table, geometry)
    if table.loss in (MSE, SCORES):  # unlike an uncertainty, these have no bound
        seen = np.sort(sampled(scores[~np.isnan(scores)]))
        beyond = int(np.ceil(_CAPPED * (len(seen) - 1)))
        return scores.clip(seen[min(beyond, len(seen) // 2)], seen[-1 - beyond])
    return scores


def _shared_error(residuals: Floats, geometry: Geometry) -> Floats:
    """Return the size of the median residual among each sample's neighbours, itself included.

    The error that neighbours share is the part that training can remove, and one outlier cannot
    move a median.
    """
    squares = np.zeros(len(residuals))
    for column in residuals.T:
        squares += np.square(_median(np.take(column.copy(), geometry.neighbours)), dtype=float)
    return np.sqrt(squares).astype(np.float32)


def _median(rows: Floats) -> Floats:
    """Return the median of each column, without its NaN."""
    if len(rows) == 9 and not np.isnan(rows).any():  # ten times quicker than a sort
        low, middle, high = _sorted_three(rows[:3], rows[3:6], rows[6:])
        return _sorted_three(low.max(0), _sorted_three(*middle)[1], high.min(0))[1]
    rising, last = np.sort(rows, 0), (~np.isnan(rows)).sum(0, keepdims=True).clip(1) - 1
    lower, upper = (np.take_along_axis(rising, place, 0)[0] for place in (last // 2, -(-last // 2)))
    return np.asarray(lower / 2 + upper / 2)


def _sorted_three(a: Floats, b: Floats, c: Floats) -> tuple[Floats, Floats, Floats]:
    low, high = np.minimum(a, b), np.maximum(a, b)
    return np.minimum(low, c), np.maximum(low, np.minimum(high, c)), np.maximum(high, c)


def filled_residuals(table: Table, classes: Ints | None) -> Floats | None:
    """Scale the residuals to at most 1, and give unobserved samples their class's mean.

    It returns None if they say nothing.
    """
    if table.residuals is None:
        return None
    unseen = np.isnan(table.residuals[:, 0])
    residuals = np.array(table.residuals)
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


def headroom(table: Table) -> float | None:
    """Return 0 if the scores are spread evenly, and 1 if half of the samples hold all of them."""
    scores = table.scores
    if scores is None or table.loss == MSE or np.isnan(scores).mean() > 0.1:
        return None
    seen = np.sort(scores[~np.isnan(scores)].astype(float))
    excess = (seen - np.quantile(seen, BASE_QUANTILE)).clip(0)
    return float(1 - 2 * excess[: len(seen) // 2].sum() / excess.sum()) if excess.any() else 0.0


def with_predicted(
    scores: Floats, visits: Visits, geometry: Geometry | None, classes: Ints | None
) -> Floats:
    """Give unseen samples their class's mean recent score, plus what their inputs predict.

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
        with geometry.round_threads():
            predicted += _regressed(geometry.input_factor, scores - predicted, recent, groups)
    bounded = predicted.clip(scores[recent].min(), scores[recent].max())
    return np.where(seen, scores, bounded).astype(np.float32)


def _regressed(factor: Tensor, values: Floats, known: Bools, groups: Ints) -> Floats:
    """Fit a ridge regression to each group's known values, and predict those of every row."""
    rows, coefficients = np.flatnonzero(known), []
    identity = torch.eye(factor.shape[1], dtype=factor.dtype, device=factor.device)
    for own in members(groups[rows], int(groups.max()) + 1):
        fitted = rows[own[:: 1 + len(own) // _MOST_FITTED]]
        x, y = take(factor, fitted), on(factor, values[fitted])
        gram = torch.addmm(identity, x.T, x, beta=RIDGE)
        coefficients.append(torch.linalg.solve_ex(gram, (y @ x)[:, None])[0])
    every = factor @ torch.hstack(coefficients)
    return every.gather(1, on(factor, groups)[:, None])[:, 0].nan_to_num(0).cpu().numpy()
