"""What the sampler has done, as `sampler.stats` and as one line of logging for each epoch."""

from __future__ import annotations

import logging
import math
import time

import numpy as np

from ..feedback.observations import Observations
from ..planning.buckets import padding_of
from ..planning.planner import Planner
from ..planning.sharpness import Sharpness
from ..support.arrays import Ints
from ..support.ranks import is_first_rank
from . import words
from .passes import Pass

_log = logging.getLogger("mmdbatch")


class Statistics:
    """Owns how hard the last round selected, and the time spent in its `with` blocks."""

    def __init__(self) -> None:
        self.sharpness: Sharpness | None = None
        self.batches_sent, self._selection = 0, ""
        self._seconds = self._logged_seconds = self._entered = 0.0
        self._unlogged: Pass | None = None

    def __enter__(self) -> None:
        self._entered = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._seconds += time.perf_counter() - self._entered

    def note_selection(
        self, planner: Planner, observed: Observations, sharpness: Sharpness | None
    ) -> None:
        self.sharpness, self._selection = sharpness, words.selection(planner, observed, sharpness)

    def begin(self, new: Pass, last_counted: Pass | None) -> None:
        """An epoch that was cut short gets its line when the next begins."""
        if last_counted is not None and last_counted is self._unlogged:
            self._log(last_counted, last_counted.delivered())
        self._unlogged = new

    def count_batch(self, sent_by: Pass) -> None:
        self.batches_sent += 1
        if sent_by.sent == sent_by.length:
            self._log(sent_by, sent_by.length)

    def _log(self, served_by: Pass, steps: int) -> None:
        seconds = self._seconds + time.perf_counter() - self._entered - self._logged_seconds
        self._logged_seconds, self._unlogged = self._logged_seconds + seconds, None
        if _log.isEnabledFor(logging.INFO) and is_first_rank():
            served = _served(served_by, steps)
            counts = served_by.start.epoch, len(served), np.count_nonzero(np.bincount(served))
            line = "epoch %d: %d samples served, %d distinct, %.2f s in the sampler; %s"
            _log.info(line, *counts, seconds, self._selection)

    def numbers(self, planner: Planner, last: Pass | None) -> dict[str, float]:
        """The counts are those of the `last` pass that was training."""
        sharp = self.sharpness or Sharpness(strength=0.0)
        served = np.empty(0, np.int64) if last is None else _served(last, last.delivered())
        plans = [each.plan for each in last.schedule.own_rounds if each.plan] if last else []
        found = {
            "strength": sharp.strength,
            "power": sharp.power,
            "agreement": sharp.agreement,
            "served": len(served),
            "distinct": int(np.count_nonzero(np.bincount(served))),
            "converged": sum(plan.converged for plan in plans) / len(plans) if plans else math.nan,
            "seconds": self._seconds,
        }
        if planner.lengths is not None and last is not None:
            layout = last.schedule.layout
            sizes = layout.sizes[last.start.step * layout.replicas :]
            found["padding"] = padding_of(
                planner.lengths[served], sizes[sizes.cumsum() <= len(served)]
            )
        return {name: value for name, value in found.items() if not math.isnan(value)}


def _served(served_by: Pass, steps: int) -> Ints:
    """The samples that all ranks got in this pass, up to step `steps`."""
    schedule, size = served_by.schedule, served_by.schedule.layout.per_step
    orders = [each.plan.order for each in schedule.own_rounds if each.plan is not None]
    return np.concatenate(orders)[served_by.start.step * size : steps * size]
