"""One line of logging for each epoch."""

from __future__ import annotations

import logging
import time

import numpy as np

from ..support.ranks import is_first_rank
from .passes import Pass

_log = logging.getLogger("mmdbatch")


class Meter:
    """Owns the seconds that callers have spent in the sampler since the last line."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._entered = 0.0
        self._unreported: Pass | None = None

    def __enter__(self) -> None:
        self._entered = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self.seconds += time.perf_counter() - self._entered

    def begin(self, new: Pass, last_counted: Pass | None, selection: str) -> None:
        """An epoch that was cut short gets its line when the next begins."""
        if last_counted is not None and last_counted is self._unreported:
            self.report(last_counted, last_counted.delivered(), selection)
        self._unreported = new

    def report(self, served_by: Pass, steps: int, selection: str) -> None:
        now, layout = time.perf_counter(), served_by.schedule.layout
        seconds = self.seconds + now - self._entered
        self.seconds, self._entered, self._unreported = 0.0, now, None
        if _log.isEnabledFor(logging.INFO) and is_first_rank():
            plans = (each.plan for each in served_by.schedule.rounds[: len(layout.each_round)])
            order = np.concatenate([plan.order for plan in plans if plan is not None])
            served = order[served_by.start.step * layout.per_step : steps * layout.per_step]
            _log.info(
                "epoch %d: %d samples served, %d distinct, %.2f s in the sampler; %s",
                served_by.start.epoch,
                len(served),
                np.count_nonzero(np.bincount(served)),
                seconds,
                selection,
            )
