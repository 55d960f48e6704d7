"""Each sample's latest residual."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.targets import Targets
from ..support.arguments import check_name
from ..support.arrays import Ints
from ..support.devices import group_sums
from ..support.ranks import Team
from .residuals import LOSSES, guess_loss, residuals


class Feedback:
    def __init__(self, n: int, targets: Targets) -> None:
        self._n, self._targets = n, targets
        self.table: Tensor | None = None  # NaN in the rows not yet observed
        self._loss = "auto"
        self._target_of_class: dict[int, float] = {}

    def can_verify(self, targets: Tensor) -> bool:
        """Whether these targets are hard class labels, and we know the samples' classes."""
        if self._targets.classes is None or targets.numel() != len(targets):
            return False
        return not targets.is_floating_point() or bool((targets == targets.round()).all())

    def matches(self, indices: Ints, targets: Tensor) -> bool:
        """Whether each class keeps one target. The dataset may number its classes in any way."""
        assert self._targets.classes is not None
        known = dict(self._target_of_class)
        pairs = zip(self._targets.classes[indices].tolist(), targets.ravel().tolist(), strict=True)
        if any(target >= 0 and known.setdefault(c, target) != target for c, target in pairs):
            return False
        self._target_of_class = known
        return True

    def record(
        self, indices: Ints, outputs: Tensor, targets: Tensor, loss: str, team: Team
    ) -> None:
        loss = check_name("loss", loss, LOSSES)
        if loss == "auto":
            loss = self._guess(outputs, targets) if self._loss == "auto" else self._loss
        delta = residuals(outputs, targets, loss)
        if self.table is not None and self.table.shape[1] != delta.shape[1]:
            raise ValueError(
                f"The outputs now give {delta.shape[1]} residuals for each sample, but earlier "
                f"ones gave {self.table.shape[1]}. Make a new sampler for a new model head"
            )
        self._loss = loss
        rows, delta = _from_all_ranks(indices, delta, team)
        if self.table is None:
            self.table = delta.new_full((self._n, delta.shape[1]), torch.nan)
        # Of a repeated sample the first copy counts. A non-finite output keeps the older residual.
        finite = np.flatnonzero(np.isfinite(delta.numpy()).all(1))
        rows, first = np.unique(rows[finite], return_index=True)
        self.table.numpy()[rows] = delta.numpy()[finite[first]]

    def _guess(self, outputs: Tensor, targets: Tensor) -> str:
        """From all the targets where we have them: one batch can look like another kind."""
        values = self._targets.values
        if values is not None and values[0].size == outputs[0].numel() == targets[0].numel():
            return guess_loss(torch.from_numpy(values), torch.from_numpy(values))
        return guess_loss(outputs, targets)

    def complete(self) -> Tensor | None:
        """All residuals, or None if they say nothing. Unseen samples get their class's mean."""
        if self.table is None:
            return None
        unseen = self.table[:, 0].isnan()
        seen = np.flatnonzero(~unseen.numpy())
        if not len(seen) or not self.table.nan_to_num().any():
            return None
        if len(seen) == self._n:
            return self.table
        classes = self._targets.classes
        if classes is None:  # a common residual leaves them the kernel on the inputs
            fill = self.table[seen].square().mean(0).sqrt()
        else:
            counts = np.bincount(classes[seen], minlength=classes.max() + 1).clip(1)
            sums = group_sums(self.table, seen, classes[seen], len(counts))
            fill = (sums / torch.from_numpy(counts).to(sums)[:, None])[classes]
        return torch.where(unseen[:, None], fill, self.table)

    def detach(self) -> None:
        """Move to a new table, so that states taken so far stay as they are."""
        self.table = None if self.table is None else self.table.clone()

    def state(self) -> dict[str, Any]:
        return {"residuals": self.table, "loss": self._loss}

    def restore(self, state: Mapping[str, Any]) -> None:
        table = state["residuals"]
        self.table, self._loss = None if table is None else table.cpu().clone(), state["loss"]


def _from_all_ranks(indices: Ints, delta: Tensor, team: Team) -> tuple[Ints, Tensor]:
    """Every rank keeps every residual, so that any one rank's state is a whole checkpoint."""
    if team.size == 1:
        return indices, delta
    counts = torch.from_numpy(np.eye(team.size, dtype=np.int64)[team.rank] * len(indices))
    ends = [0, *team.sum(counts).cumsum(0).tolist()]
    packed = np.zeros((ends[-1], 1 + delta.shape[1]))
    packed[ends[team.rank] : ends[team.rank + 1]] = np.column_stack([indices, delta.numpy()])
    joined = team.sum(torch.from_numpy(packed))
    return joined[:, 0].long().numpy(), joined[:, 1:].float()
