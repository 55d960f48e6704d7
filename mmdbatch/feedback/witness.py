"""Checks that a step's targets and indices are what they are said to be."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..data.targets import Targets
from ..support.arrays import Floats, Ints
from ..support.devices import to_host
from .forms import Form
from .recorder import Check, checked


def cannot_tell(seen: str, likely: str = "", *, or_else: str = "") -> RuntimeError:
    """What was seen, then the way out, and only then a likely cause."""
    way_out = f"Pass indices= with the samples' positions in the dataset{or_else}"
    parts = f"observe() cannot tell which samples these are: {seen}", way_out, likely
    return RuntimeError(". ".join(filter(None, parts)))


class Doubt(NamedTuple):
    """A reason to think that a call does not mean the oldest unobserved batch."""

    seen: str
    likely: str = ""


class Witness:
    """Owns what the steps have shown of how the loop's targets match the sampler's labels."""

    def __init__(self, labels: Targets, described: str) -> None:
        self._labels, self._described = labels, described
        self._width = 1 if labels.values is None else labels.values.shape[1]
        n_classes = 0 if labels.classes is None else labels.classes.max() + 1
        self._target_of_class = np.full(n_classes, np.nan)
        self._all_classes_known = False
        self._expected: NDArray[Any] | None = None  # each sample's targets, in the loop's dtype
        self.has_labels = n_classes > 1 or labels.values is not None
        self.confirmed = False  # the labels have shown some step of this pass to be the right one

    def knows(self, targets: Tensor, count: int) -> bool:
        """Whether the targets of `count` samples can be compared with the labels."""
        return self.has_labels and targets.numel() == count * self._width

    def checks(
        self,
        rows: Ints,
        targets: Tensor | None,
        form: Form,
        doubt: Doubt | None,
        hint: Doubt | None,
    ) -> list[Check]:
        """They fail if `targets` are not those of `rows`, or if they cannot dispel a `doubt`.

        A `hint` is no reason to fail, but would explain it.
        """
        if targets is not None and self.knows(targets, len(rows)):
            return checked(targets, self._verify, rows, doubt, hint, form)
        if doubt:
            raise cannot_tell(*doubt)
        return []

    def _verify(
        self, rows: Ints, doubt: Doubt | None, hint: Doubt | None, form: Form, targets: Tensor
    ) -> None:
        given = (targets.float() if targets.dtype == torch.bfloat16 else targets).numpy()
        if self._are_as_before(rows, given):
            self.confirmed = True
            return
        if len(self._target_of_class) > 1:
            confirmed = self._by_classes(rows, given.ravel(), form)
        else:
            confirmed = self._by_values(rows, given.reshape(len(rows), -1))
        if confirmed is False:
            raise self._mismatch(given, doubt or hint)
        if doubt and not confirmed:
            raise cannot_tell(*doubt)
        self.confirmed |= bool(confirmed)

    def _mismatch(self, targets: NDArray[Any], doubt: Doubt | None) -> RuntimeError:
        seen = f"the targets, which begin {targets.ravel()[:4].tolist()}, are not the labels of "
        seen += f"the next batch (labels: {self._described})"
        or_else = ", or give the sampler the right labels=, or labels=None"
        if doubt:
            return cannot_tell(f"{seen}, and {doubt.seen}", doubt.likely, or_else=or_else)
        return cannot_tell(seen, or_else=or_else)

    def begin_anew(self) -> None:
        """A pass begins that does not continue the last."""
        self.confirmed = False

    def _are_as_before(self, rows: Ints, targets: NDArray[Any]) -> bool:
        """The usual case, in as few operations as can be."""
        if self._expected is None or self._expected.dtype is not targets.dtype:
            classes = self._labels.classes
            if self._all_classes_known and classes is not None:
                self._expected = self._target_of_class.astype(targets.dtype)[classes]
            elif self._labels.values is not None and targets.dtype.kind == "f":
                self._expected = self._as_listed.astype(targets.dtype)
            else:
                return False
        return self._expected.take(rows, 0).tobytes() == targets.tobytes()

    def _by_classes(self, rows: Ints, targets: Floats, form: Form) -> bool | None:
        """Each class must keep one target, whatever its number. None if they cannot tell."""
        assert self._labels.classes is not None
        classes = self._labels.classes[rows]
        if (targets != targets.astype(float).round()).any():
            return None
        counted = (targets >= 0) & (targets != form.ignore_index)
        if form.n_classes is not None:
            counted &= targets < form.n_classes
        if self._labels.unlabelled is not None:
            counted &= ~self._labels.unlabelled[rows]
        classes, targets, known = classes[counted], targets[counted], self._target_of_class.copy()
        known[classes] = np.where(np.isnan(known[classes]), targets, known[classes])
        if (known[classes] != targets).any():
            return False
        self._target_of_class, self._all_classes_known = known, not np.isnan(known).any()
        return True

    def _by_values(self, rows: Ints, targets: Floats) -> bool | None:
        ours, listed = targets.astype(np.float32), self._as_listed[rows].astype(np.float32)
        if np.array_equal(ours, listed, equal_nan=True):
            return True
        keys = _keys(targets)
        places = np.searchsorted(self._known, keys).clip(max=len(self._known) - 1)
        rescaled_or_mixed = (self._known[places] != keys).any()
        return None if rescaled_or_mixed else False

    @property
    def _as_listed(self) -> Floats:
        assert self._labels.floats is not None
        return self._labels.floats

    @cached_property
    def _known(self) -> Floats:
        return np.unique(_keys(self._as_listed))


def _keys(rows: Floats) -> Floats:
    """One number for each row, equal only for rows that are equal in float32."""
    factors = np.sqrt(np.arange(2, rows.shape[1] + 2) + np.pi)
    return np.asarray((np.ascontiguousarray(rows, np.float32) * factors).sum(1))


def named_rows(indices: Any, outputs: Tensor, n: int) -> tuple[Tensor | Ints, list[Check]]:
    """Indices that are on the outputs' accelerator stay there, and are checked later."""
    count = len(outputs)
    on_device = isinstance(indices, Tensor) and not (indices.is_cpu or outputs.is_cpu)
    if on_device and indices.shape == (count,) and not indices.is_floating_point():
        rows = indices.to(torch.int64, copy=True)
        return rows, checked(rows, _checked_indices, count, n)
    return _checked_indices(count, n, indices), []


def _checked_indices(count: int, n: int, indices: Any) -> Ints:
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


def class_checks(targets: Tensor | None, form: Form) -> list[Check]:
    """One value past the last class is the loss's ignore_index. Two cannot both be."""
    if targets is None or form.n_classes is None or targets.is_floating_point():
        return []
    if targets.is_cpu and targets.dtype == torch.int64 and targets.numpy().max() < form.n_classes:
        return []
    if form.ignore_index is not None:
        targets = targets.masked_fill(targets == form.ignore_index, 0)
    greatest = targets.max()
    least = torch.where(targets >= form.n_classes, targets, greatest).min()
    return checked(torch.stack([least, greatest]).long(), _check_classes, form)


def _check_classes(form: Form, past_the_last: Tensor) -> None:
    least, greatest = past_the_last.tolist()
    if greatest >= form.n_classes and (least != greatest or form.ignore_index is not None):
        raise ValueError(
            f"A target is {greatest}, but outputs has {form.n_classes} classes. Pass the logits "
            "and targets that the loss gets. For another loss than cross-entropy, pass outputs "
            "that are not detached, before backward()"
        )
