"""The samples' votes on which loss their gradients come from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..support.arrays import Floats

_ENOUGH = 2048  # samples, or half of a smaller set, so that it ends within the first pass
_MAJORITY = 0.75  # a teacher or a sample's weight turns some gradients, but far fewer than this


@dataclass(frozen=True)
class Trial:
    """Owns the count of votes. It never changes, so it can be shared freely."""

    heard: int = 0  # samples whose gradient was not zero
    votes: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # for each loss: ayes, all

    def is_over(self, n: int) -> bool:
        return self.heard >= min(_ENOUGH, max(n // 2, 1))

    def allows(self, loss: str) -> bool:
        ayes, cast = self.votes.get(loss, (0, 0))
        return ayes >= _MAJORITY * cast

    @property
    def refutes_all(self) -> bool:
        return self.heard > 0 and not any(map(self.allows, self.votes))

    def after(self, losses: tuple[str, ...], ballots: Floats) -> Trial:
        """`ballots` has a column for each of `losses`, and a last one for who has a gradient."""
        votes = dict(self.votes)
        for loss, column in zip(losses, ballots.T, strict=False):
            ayes, cast = votes.get(loss, (0, 0))
            votes[loss] = ayes + int(np.nansum(column)), cast + int(np.isfinite(column).sum())
        return Trial(self.heard + int(np.nansum(ballots[:, -1])), votes)
