"""Checks that a step is of the samples that it is taken for, and fits the loss that was named."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..data.labels import Targets
from ..support.arrays import Floats, Ints
from ..support.devices import to_host
from ..support.messages import warn
from .losses import MAX_WIDTH
from .steps import BCE, GRADIENT, MSE, PROBABILITIES, Form, Step

_JITTER = 0.25  # of real targets' spread: a smaller change between visits is only augmentation
_ENOUGH_REVISITS = 512  # to judge by, or a quarter of a small set


def cannot_tell(seen: str, likely: str = "", *, or_else: str = "") -> RuntimeError:
    """Make the error that says what was seen, then the way out, and only then a likely cause."""
    way_out = f"Pass indices= with the samples' positions in the dataset{or_else}"
    parts = f"observe() cannot tell which samples these are: {seen}", way_out, likely
    return RuntimeError(". ".join(filter(None, parts)))


def corner(values: Tensor) -> Tensor:
    """Return the first few entries of each sample, which are all that the checks look at."""
    if values.ndim < 3:
        return values[:, :MAX_WIDTH] if values.shape[1:] > (MAX_WIDTH,) else values
    return values[(slice(None),) + (slice(4),) * (values.ndim - 1)]


def named_rows(indices: Any, outputs: Tensor, n: int) -> Tensor | Ints:
    """Return `indices=` as rows. Those on the outputs' accelerator stay there, unchecked so far."""
    on_device = isinstance(indices, Tensor) and not (indices.is_cpu or outputs.is_cpu)
    if on_device and indices.shape == outputs.shape[:1] and not indices.is_floating_point():
        rows: Tensor = indices.to(torch.int64, copy=True)
        return rows
    return _checked_indices(indices, len(outputs), n)


def _checked_indices(indices: Any, count: int, n: int) -> Ints:
    rows = to_host(indices)
    if rows.shape != (count,) or rows.dtype.kind not in "iu":
        raise ValueError(
            f"indices must be {count} integers, one for each row of outputs, but got "
            f"{rows.dtype} of shape {rows.shape}. If tokens or pixels were flattened, reshape "
            "them to one row for each sample"
        )
    if rows.min() < 0 or rows.max() >= n:
        raise ValueError(
            f"indices must be from 0 to {n - 1}, but run from {rows.min()} to {rows.max()}. "
            "They count in the dataset that the sampler was given"
        )
    return rows.astype(np.int64)


class Checks:
    """Owns what the steps have shown of each sample's target, and of the range of the outputs."""

    def __init__(self, n: int, labels: Targets, described: str) -> None:
        self._n, self._labels, self._described = n, labels, described
        self.confirmed = False  # the labels have shown a step of this epoch to be the right one
        self.first_targets: Floats | None = None  # of each sample, as one number
        self._target_of_class = np.full(labels.n_classes, np.nan)
        self._revisits = self._changes = self._like_sigmoids = 0

    def of(
        self, step: Step, matched: bool, doubt: str, selects: bool, graph: bool
    ) -> Callable[[Step], None]:
        """Return the check of this step, which is `matched` if no `indices=` named its samples.

        If there is a `doubt` of that match, only the labels can dispel it.
        """
        targets, labels = step.targets, self._labels
        shape = () if targets is None else targets.shape
        by_labels = matched and 0 < len(shape) < 3 and math.prod(shape[1:]) == labels.width
        if doubt and not by_labels:
            raise cannot_tell(doubt)
        # A real value can be rescaled in the loop, and is then no longer its label.
        by_visits = matched and _has_one_target(step) and not (by_labels and labels.values is None)
        return partial(self._check, by_labels, by_visits, doubt, selects, selects or not graph)

    def _check(
        self, by_labels: bool, by_visits: bool, doubt: str, selects: bool, strict: bool, step: Step
    ) -> None:
        rows = step.rows
        if not isinstance(rows, np.ndarray):
            rows = _checked_indices(rows, len(step.outputs), self._n)
        if step.form.loss in (BCE, PROBABILITIES):
            self._check_range(step.outputs, step.form.loss)
        if step.targets is None:
            return
        targets = corner(step.targets)
        given = (targets.float() if targets.dtype == torch.bfloat16 else targets).numpy()
        if strict and step.form.n_classes is not None and given.max() >= step.form.n_classes:
            _check_class_numbers(given, step.form)
        if by_labels and self._are_the_labels(rows, given, step.form):
            self.confirmed = True
        elif doubt:
            raise cannot_tell(doubt)
        elif by_visits:
            self._check_visits(rows, given.reshape(len(rows), -1), step.form.loss, selects)

    def _check_range(self, outputs: Tensor, loss: str) -> None:
        """Raise if probabilities leave [0, 1], or if logits stay there for over a pass."""
        if loss == BCE and self._like_sigmoids < 0:
            return
        low, high = map(float, corner(outputs).aminmax())
        if (low < 0 or high > 1) and loss == PROBABILITIES:
            raise ValueError(
                f'The outputs run from {low:.3g} to {high:.3g}, but loss="{loss}" needs '
                'probabilities. For logits, pass loss="bce"'
            )
        if low < 0 or high > 1:
            self._like_sigmoids = -1
        elif loss == BCE and low < high:
            self._like_sigmoids += len(outputs)
        if self._like_sigmoids > self._n:
            raise sigmoids_are_no_logits("All outputs of a whole pass have been between 0 and 1")

    def _are_the_labels(self, rows: Ints, targets: NDArray[Any], form: Form) -> bool:
        """Raise if the targets are the labels of other samples. False if they cannot tell."""
        if self._labels.classes is not None:
            verdict = self._each_class_keeps_its_target(rows, targets.ravel(), form)
        else:
            ours = _as_one_number(targets.reshape(len(rows), -1))
            verdict = True if np.array_equal(ours, self._listed[rows], equal_nan=True) else None
            places = np.searchsorted(self._sorted, ours).clip(max=self._n - 1)
            verdict = verdict or (False if (self._sorted[places] == ours).all() else None)
        if verdict is False:
            raise cannot_tell(
                f"the targets, which begin {targets.ravel()[:4].tolist()}, are not the labels of "
                f"the next batch (labels: {self._described})",
                "A resume that skips batches causes this, and needs the sampler's state_dict()",
                or_else=", or give the sampler the right labels=, or labels=None",
            )
        return bool(verdict)

    def _each_class_keeps_its_target(self, rows: Ints, targets: Floats, form: Form) -> bool | None:
        """Compare each class with its earlier target, whatever its number. None for fractions."""
        assert self._labels.classes is not None
        classes = self._labels.classes[rows]
        if (self._target_of_class[classes] == targets).all():
            return True
        if (targets != targets.astype(float).round()).any():
            return None
        counted = (targets >= 0) & (targets != form.ignore_index)
        counted &= targets < (form.n_classes or np.inf)
        if self._labels.unlabelled is not None:
            counted &= ~self._labels.unlabelled[rows]
        classes, targets, known = classes[counted], targets[counted], self._target_of_class.copy()
        known[classes] = np.where(np.isnan(known[classes]), targets, known[classes])
        if fits := bool((known[classes] == targets).all()):
            self._target_of_class = known
        return fits

    @cached_property
    def _listed(self) -> Floats:
        assert self._labels.floats is not None
        return _as_one_number(self._labels.floats[:, :MAX_WIDTH])

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(self._listed)

    def _check_visits(self, rows: Ints, targets: NDArray[Any], loss: str, selects: bool) -> None:
        """Raise, under selection, if many samples come back with other targets than they had."""
        if self.first_targets is None:
            self.first_targets = np.full(self._n, np.nan, np.float32)
        now, first = _as_one_number(targets).astype(np.float32), self.first_targets[rows]
        if not (real := loss in (MSE, GRADIENT)):  # mixed and smoothed classes say nothing
            now[((targets % 1 != 0) | (targets < 0)).any(1)] = np.nan
        self.first_targets[rows] = np.where(np.isnan(first), now, first)
        if not (again := np.isfinite(now - first)).any():
            return
        now, first = now[again], first[again]
        self._revisits += len(now)
        self._changes += int((abs(now - first) > (_JITTER * first.std() if real else 0)).sum())
        if self._revisits < min(_ENOUGH_REVISITS, self._n // 4):
            return
        many = self._changes >= max(8, self._revisits * (0.5 if real else 0.1))
        self._revisits = self._changes = 0
        error = cannot_tell(
            "many samples have come back with other targets than they had",
            "A collate function that sorts causes this, and so does a skipped call of observe()",
            or_else=", also if augmentation changes the targets. For targets that are drawn anew, "
            "as in diffusion, use keep=1 and rounds=1, since any selection would bias the model",
        )
        if many and selects and loss != GRADIENT:
            raise error
        if many and np.isin(now, self.first_targets).all():  # they are the targets of others
            warn(str(error))


def sigmoids_are_no_logits(seen: str) -> ValueError:
    return ValueError(
        f'{seen}, but loss="bce" needs logits. For probabilities, pass loss="bce_on_probabilities"'
    )


def _has_one_target(step: Step) -> bool:
    """Say whether a sample's target should stay the same. Those of tokens and pixels need not."""
    targets, form = step.targets, step.form
    if targets is None or targets.numel() == len(targets) or form.loss == MSE:
        return targets is not None
    return form.n_classes is None and targets.ndim == 2 and targets.shape[1] <= MAX_WIDTH


def _as_one_number(rows: NDArray[Any]) -> Floats:
    """Return a number for each row, which is equal only for rows that are equal in float32."""
    factors = np.sqrt(np.arange(2, rows.shape[1] + 2) + np.pi)
    return np.asarray((np.ascontiguousarray(rows, np.float32) * factors).sum(1))


def _check_class_numbers(targets: NDArray[Any], form: Form) -> None:
    """Raise unless the one value past the last class can be the loss's ignore_index, as 255 is."""
    past = np.unique(targets[(targets >= form.n_classes) & (targets != form.ignore_index)])
    top_grade = targets.size == len(targets) and form.n_classes in past  # as of an ordinal model
    if len(past) > (form.ignore_index is None) or top_grade:
        raise ValueError(
            f"A target is {past[-1]}, but outputs has {form.n_classes} classes. If the loss skips "
            'that target, pass ignore_index=. If it is no cross-entropy, pass loss="gradient"'
        )
