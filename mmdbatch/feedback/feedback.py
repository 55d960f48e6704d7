"""All that observe() has been told, and its part of the sampler's state."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..data.reading import Summary
from ..data.targets import Targets
from ..support.arrays import Ints
from ..support.ranks import Team
from .calls import Call
from .detection.shapes import Head
from .forms import Form
from .losses import MSE
from .observations import Observations
from .readings import Step
from .recorder import Check, Recorder
from .stored import read_observations, store_observations
from .witness import Witness, class_checks


class Feedback:
    """Owns the recorded steps, and what they have shown of the outputs and of the targets."""

    def __init__(
        self,
        labels: Targets,
        summary: Summary,
        batch_size: int,
        observed: Observations,
        head: tuple[int | None, int | None] = (None, None),
    ) -> None:
        self._labels, self._summary = labels, summary
        self.head = Head(labels, batch_size, *head)
        self.witness = Witness(labels, summary.labels)
        self.recorder = Recorder(observed, batch_size)
        self.calls = 0

    def add(
        self,
        call: Call,
        form: Form,
        rows: Tensor | Ints,
        checks: list[Check],
        team: Team,
        *,
        rows_are_sure: bool,
        by_adapter: bool,
    ) -> None:
        outputs, targets = call.outputs, call.targets
        if not (by_adapter or (call.attached and form.guessed)):  # else the gradient decides
            checks = checks + class_checks(targets, form)
        if targets is not None and not rows_are_sure:
            only_classes = self.witness.has_labels and MSE not in form.losses
            rows_are_sure = only_classes or self.witness.knows(targets, outputs.shape[0])
        step = Step(rows, form, outputs, targets, marked=not rows_are_sure)
        self.recorder.add(step, checks, team, call.attached)
        self.calls += 1

    def with_batch_size(self, batch_size: int) -> Feedback:
        given = self._labels, self._summary, batch_size, self.recorder.read()
        return Feedback(*given, (self.head.n_classes, self.head.class_axis))

    def state(self) -> dict[str, Any]:
        observed = self.recorder.read_to_save()
        return {
            "loss": observed.loss,
            "ledger": store_observations(observed),
            "head": (self.head.n_classes, self.head.class_axis),
        }

    def from_state(self, state: Mapping[str, Any], empty: Observations) -> Feedback:
        (n_classes, class_axis), observed = state["head"], read_observations(state["ledger"], empty)
        given = self._labels, self._summary, self.head.batch_size, observed
        return Feedback(*given, (n_classes, class_axis))
