"""Which samples a call of observe() speaks of."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.targets import Targets
from ..support.arrays import Floats, Ints
from ..support.devices import to_host
from .epochs import Pass


def cannot_tell(cause: str) -> RuntimeError:
    return RuntimeError(
        f"observe() cannot tell which samples these are: {cause}. Call it once for each "
        "training batch, in order, or pass indices="
    )


def next_batch(walk: Pass | None, count: int) -> tuple[Ints, str | None]:
    """The k-th call means the k-th batch. Also returns any reason to doubt that."""
    if walk is None or walk.observed >= walk.sent:
        raise cannot_tell("it was called more often than the sampler has yielded batches")
    if walk.consumer.shards > 1:
        raise cannot_tell("a wrapper shards the batches")
    if count != len(batch := walk.batches[walk.observed]):
        raise cannot_tell(f"it got {count} rows for a batch of {len(batch)}")
    held = walk.delivered() - walk.observed
    walk.lead = walk.lead or held
    if walk.consumer.reorders:
        return batch, "with in_order=False the loader may reorder the batches"
    return batch, "it was not called for an earlier batch" if held > walk.lead else None


def began_late(walk: Pass) -> bool:
    """Whether the loop skipped its first batches, which looks like prefetching until the end."""
    missed = len(walk.batches) - walk.observed
    return walk.exhausted and walk.delivered() == len(walk.batches) and walk.lead == missed + 1 > 1


class Witness:
    """Holds the targets of a step against the labels of the samples that it is said to have."""

    def __init__(self, labels: Targets) -> None:
        self._labels = labels
        self._target_of_class = np.full(
            0 if labels.classes is None else labels.classes.max() + 1, np.nan
        )
        values = labels.values
        self._known = None if values is None else np.unique(_keys(values))
        self.width = 1 if values is None else values.shape[1]

    def confirms(self, rows: Ints, targets: Floats) -> bool:
        """False if the targets prove nothing. It raises if they are other samples'."""
        classes, values = self._labels.classes, self._labels.values
        if (
            classes is not None
            and len(self._target_of_class) > 1
            and (targets == targets.round()).all()
        ):
            # Each class must keep one target. The dataset may number its classes in any way.
            counted = targets.ravel() >= 0
            if self._labels.unlabelled is not None:
                counted &= ~self._labels.unlabelled[rows]
            own, given, known = (
                classes[rows[counted]],
                targets.ravel()[counted],
                self._target_of_class.copy(),
            )
            known[own] = np.where(np.isnan(known[own]), given, known[own])
            if (known[own] == given).all():
                self._target_of_class = known
                return True
        elif values is None or self._known is None:
            return False
        elif np.array_equal(targets, values[rows].astype(np.float32)):
            return True
        else:  # the loop may have rescaled or mixed them
            keys = _keys(targets)
            places = np.searchsorted(self._known, keys).clip(max=len(self._known) - 1)
            if (self._known[places] != keys).any():
                return False
        raise cannot_tell("the targets are not the labels of the next batch")


def _keys(rows: Floats) -> Floats:
    """One number for each row, equal only for rows that are equal in float32."""
    weights = np.sqrt(np.arange(2, rows.shape[1] + 2) + np.pi)
    return np.asarray((np.ascontiguousarray(rows, np.float32) * weights).sum(1))


def checked_indices(indices: Any, count: int, n: int) -> Ints:
    rows = to_host(indices)
    if rows.shape != (count,) or rows.dtype.kind not in "iu":
        raise ValueError(
            f"indices must be {count} integers, one for each row of outputs, but got "
            f"{rows.dtype} of shape {rows.shape}"
        )
    if rows.min() < 0 or rows.max() >= n:
        raise ValueError(
            f"indices must be from 0 to {n - 1}, but run from {rows.min()} to {rows.max()}. "
            "They count in the dataset that the sampler was given"
        )
    return rows.astype(np.int64)
