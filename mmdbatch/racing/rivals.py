"""What a user would train with in place of the sampler, in a form that every adapter accepts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import WeightedRandomSampler

from ..feedback.table import Table
from ..planning.planner import Plan, Planner
from ..planning.selection import Visits
from ..sampler import MMDBatchSampler
from ..support.arrays import Floats, spans
from ..support.devices import plain_torch
from ..support.randomness import seeded

_DRAW_STREAM = 5
_SORTED_STEPS = 50  # as in the Transformers Trainer's group_by_length


def rival_name(weights: Floats | None, lengths: Floats | None) -> str:
    if weights is None:
        return "grouping by length"
    return "WeightedRandomSampler" + ("" if lengths is None else " with grouping by length")


class Rival(MMDBatchSampler):
    """Plain shuffles, end to end. It ignores what it is told.

    With weights to be `drawn_by`, it draws as WeightedRandomSampler does. With lengths to be
    `sorted_by`, it sorts each run of up to 50 steps.
    """

    def __init__(
        self,
        n: int,
        batch_size: int,
        drawn_by: Floats | None = None,
        sorted_by: Floats | None = None,
        **settings: Any,
    ) -> None:
        super().__init__(range(n), batch_size, features=None, labels=None, **settings)
        run, plain = self._run, self._run.planner
        given = plain.samples, None, plain.layout, plain.solver, plain.seed
        run.planner = _RivalPlanner(*given, drawn_by=drawn_by, sorted_by=sorted_by)
        run.report.silent = True

    def observe(self, *_: Any, **__: Any) -> None:
        """Shuffling needs no feedback."""

    def set_features(self, features: Any) -> None:
        """Nor does it need features."""


@dataclass(frozen=True)
class _RivalPlanner(Planner):
    drawn_by: Floats | None = None
    sorted_by: Floats | None = None

    def plan(self, number: int, table: Table, visits: Visits | None) -> Plan:
        order, layout = super().plan(number, table, visits).order.copy(), self.layout
        if self.drawn_by is not None and len(order):
            seed = int(seeded(self.seed, _DRAW_STREAM, number).integers(2**63))
            with plain_torch():
                generator = torch.Generator().manual_seed(seed)
                weights: Any = self.drawn_by / self.drawn_by.sum()
                order = np.array([*WeightedRandomSampler(weights, len(order), True, generator)])
        if self.sorted_by is not None:
            steps = int(np.clip(layout.steps // 4, 1, _SORTED_STEPS))
            for span in spans(len(order), steps * layout.per_step):
                order[span] = order[span][np.argsort(-self.sorted_by[order[span]], kind="stable")]
        return Plan(order)
