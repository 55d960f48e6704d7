"""What the sampler has done, as `sampler.stats` and as one line of logging for each epoch."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import replace

import numpy as np

from ..planning.buckets import padding_of
from ..planning.planner import Plan, Planner
from ..planning.restraint import Restraint
from ..planning.sharpness import Obstacle, Sharpness
from ..support.arrays import Floats
from ..support.ranks import is_first_rank
from . import words
from .passes import Pass
from .schedule import Schedule

_log = logging.getLogger("mmdbatch")


class Statistics:
    """Owns how hard the last round selected, and the time spent in its `with` blocks."""

    def __init__(self) -> None:
        self.sharpness: Sharpness | None = None
        self.restraint, self.batches_sent = Restraint.NONE, 0
        self._obstacle: Obstacle | None = None
        self._seconds = self._logged_seconds = self._entered = 0.0
        self._unlogged: Pass | None = None
        self._tally: _Tally | None = None

    def __enter__(self) -> None:
        self._entered = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._seconds += time.perf_counter() - self._entered

    def note_obstacle(self, obstacle: Obstacle | None) -> None:
        self._obstacle = obstacle

    def note_plan(self, plan: Plan | None) -> None:
        self.sharpness = None if plan is None else plan.sharpness
        self.restraint = Restraint.NONE if plan is None else plan.restraint

    def begin(self, new: Pass, last_counted: Pass | None, planner: Planner) -> None:
        """An epoch that was cut short gets its line when the next begins."""
        if last_counted is not None and last_counted is self._unlogged:
            self._log(last_counted, last_counted.delivered(), planner)
        self._unlogged = new

    def count_batch(self, sent_by: Pass, planner: Planner) -> None:
        self.batches_sent += 1
        if sent_by.sent == sent_by.length:
            self._log(sent_by, sent_by.length, planner)

    def _log(self, served_by: Pass, steps: int, planner: Planner) -> None:
        seconds = self._seconds + time.perf_counter() - self._entered - self._logged_seconds
        self._logged_seconds, self._unlogged = self._logged_seconds + seconds, None
        if _log.isEnabledFor(logging.INFO) and is_first_rank():
            tally = _Tally(served_by.schedule, planner.samples.n).up_to(steps, None)
            line = "epoch %d: %d samples served, %d distinct, %.2f s in the sampler; %s"
            selection = words.selection(planner, self._obstacle, self.sharpness)
            counts = served_by.start.epoch + 1, tally.served, tally.distinct
            _log.info(line, *counts, seconds, selection)

    def numbers(self, planner: Planner, schedule: Schedule | None, steps: int) -> dict[str, float]:
        """The counts are those of the first `steps` of an epoch with this `schedule`."""
        sharp = self.sharpness or Sharpness(strength=0.0)
        found = {"strength": sharp.strength, "power": sharp.power, "agreement": sharp.agreement}
        found |= {"served": 0, "distinct": 0, "converged": math.nan, "seconds": self._seconds}
        if schedule is not None:
            tally = self._tally
            if tally is None or tally.schedule is not schedule or tally.steps > steps:
                tally = _Tally(schedule, planner.samples.n)
            self._tally = tally.up_to(steps, planner.lengths)
            found |= {"served": tally.served, "distinct": tally.distinct}
            if plans := [each.plan for each in schedule.own_rounds if each.plan]:
                found["converged"] = sum(plan.converged for plan in plans) / len(plans)
            if planner.lengths is not None:
                found["padding"] = tally.padded / tally.real if tally.real else 1.0
        return {name: value for name, value in found.items() if not math.isnan(value)}


class _Tally:
    """Owns the counts of what all ranks got in an epoch so far. A step is counted only once."""

    def __init__(self, schedule: Schedule, n: int) -> None:
        self.schedule, self._seen = schedule, np.zeros(n, bool)
        self.steps = self.served = self.distinct = 0
        self.padded = self.real = 0.0  # tokens

    def up_to(self, steps: int, lengths: Floats | None) -> _Tally:
        layout = self.schedule.layout
        for start, each in zip(layout.starts, self.schedule.own_rounds, strict=False):
            if each.plan is None or steps <= start:
                break
            first, end = (max(step - start, 0) * layout.per_step for step in (self.steps, steps))
            if not len(rows := each.plan.order[first:end]):
                continue
            self.served += len(rows)
            self.distinct += len(np.unique(rows[~self._seen[rows]]))
            self._seen[rows] = True
            if lengths is not None:
                real, sizes = lengths[rows].sum(), replace(layout, n=len(rows)).sizes
                self.padded += float(padding_of(lengths[rows], sizes) * real)
                self.real += float(real)
        self.steps = steps
        return self
