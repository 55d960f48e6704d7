"""Notice a loop that makes a new sampler in each epoch, as it could with `shuffle=True`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

_REMEMBERED = 16  # kinds of samplers
_WAY_OUT = (
    "Make the sampler once, and give the same sampler to each new loader. If this is a new run, "
    "nothing is wrong"
)


class _OnlyEpoch(NamedTuple):
    """What a sampler had served, when it had served just one epoch."""

    epoch: int
    observed: bool
    told: bool  # the user has heard of it, so the next sampler says nothing


_ONLY_EPOCHS: dict[Hashable, _OnlyEpoch] = {}  # by the samplers' size and settings


class Remaking:
    """Owns one sampler's count of the passes that it has begun."""

    def __init__(self) -> None:
        self._begun, self._told = 0, False

    def begin(self, kind: Hashable, epoch: int, *, needs_feedback: bool) -> str | None:
        """What to tell the user, if anything. With `needs_feedback`, it selects and has none."""
        self._begun += 1
        if (last := _ONLY_EPOCHS.pop(kind, None)) is None or self._begun > 1:
            return None
        if epoch == last.epoch:
            harm = "so it serves the same samples in the same order again"
        elif needs_feedback and last.observed and epoch == last.epoch + 1:
            harm = "and lacks its feedback, so selection cannot start"
        else:
            return None
        self._told, seen = True, "A new sampler follows a like one that served only one epoch"
        return None if last.told else f"{seen}, {harm}. {_WAY_OUT}"

    def end(self, kind: Hashable, epoch: int, *, observed: bool) -> None:
        if self._begun == 1:
            _ONLY_EPOCHS[kind] = _OnlyEpoch(epoch, observed, self._told)
            if len(_ONLY_EPOCHS) > _REMEMBERED:
                del _ONLY_EPOCHS[next(iter(_ONLY_EPOCHS))]
