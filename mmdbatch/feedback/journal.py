"""Steps wait here, on their device, until somebody needs the ledger."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Ints
from ..support.devices import current_stream, fetched, plain_torch, takes_threads
from ..support.ranks import Team
from .exchange import Exchange
from .forms import Form
from .gradients import (
    Gradient,
    kept_for_backward,
    read_gradient,
    when_backward_comes,
    with_gradient,
)
from .ledger import Draft, Ledger
from .readings import MAX_WIDTH, Reading, Step, read

_settling = threading.RLock()  # a background solve and state_dict() can ask for the same steps
_MOST_CLASSES = 1024  # whose logits wait unread
_LEAST_BACKLOG = 2**22  # values that may wait, however small the ledger is
_MOST_STEPS = 2**14  # that wait on an accelerator, where reading them early costs a wait
_MOST_UNREAD = 3  # snapshots: no more rounds are ever fixed ahead of their plans


@dataclass(frozen=True)
class Check:
    """A test of some values, which raises if it fails."""

    test: Callable[[Tensor], Any]
    values: Tensor


def checked(values: Tensor, test: Callable[..., Any], *arguments: Any) -> list[Check]:
    """Call `test(*arguments, values)` now, or return it to be called when the device is done."""
    if not values.is_cpu:
        return [Check(partial(test, *arguments), values.clone())]
    test(*arguments, values)
    return []


Entry = Step | Reading | Check


class Snapshot:
    """Stands for the ledger at one moment. The steps up to then are entered when it is first read.

    `ready` are events on the streams that made the steps, for a reader on another stream.
    """

    def __init__(
        self,
        before: Ledger | Snapshot,
        entries: Sequence[Entry] = (),
        ready: Sequence[torch.Event] = (),
    ) -> None:
        self._before, self._entries, self._ready = before, entries, ready

    def __bool__(self) -> bool:
        """Whether anything had been observed."""
        entries, before = self._entries, self._before
        return bool(entries or (before.tables if isinstance(before, Ledger) else before))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_ready": ()}

    @property
    def settled(self) -> Ledger:
        """The ledger as far as it is known without a wait for the device."""
        before = self._before
        return before if isinstance(before, Ledger) else before.settled

    @property
    def unread(self) -> int:
        """How many snapshots, up to this one, are yet to be read."""
        before = self._before
        earlier = 0 if isinstance(before, Ledger) else before.unread
        return earlier + 1 if self._entries else earlier

    def ledger(self) -> Ledger:
        """If a check that was put off fails, it raises once, and its steps are dropped."""
        with _settling, plain_torch():
            before = self._before if isinstance(self._before, Ledger) else self._before.ledger()
            entries, self._before = self._entries, before
            try:
                for event in self._ready:
                    event.synchronize()
                if entries:
                    self._before = _entered(_on_host(entries), before)
            finally:
                self._entries, self._ready = (), ()
            return self._before


class Journal:
    """Owns the feedback: the last snapshot, and the steps since."""

    def __init__(self, ledger: Ledger, batch_size: int) -> None:
        self._last = Snapshot(ledger)
        self._steps, self._gradients = Exchange(batch_size), Exchange(batch_size)
        self._entries: list[Entry] = []
        self._streams: set[torch.Stream] = set()  # on which they were made
        self._backlog = 0  # values in the steps since the last snapshot
        self._patience = max(
            _LEAST_BACKLOG, ledger.n * (2 * MAX_WIDTH if ledger.keeps_residuals else 2)
        )
        self._on_host, self._needs_this_thread = True, False
        self.attend_to(ledger)

    def attend_to(self, ledger: Ledger) -> None:
        """Spare what this ledger has no more use for. All ranks must do so at the same step."""
        self._listening = ledger.wants_gradients
        self._refuted = ledger.trial.is_over(ledger.n) and ledger.trial.refutes_all

    def __bool__(self) -> bool:
        return bool(self._entries or self._last)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_streams": set()}

    def add(
        self, step: Step, checks: Sequence[Check], team: Team, attached: Sequence[Tensor] = ()
    ) -> None:
        """Record a step, and later the gradient of its `attached` outputs.

        `checks` are those that would have had to wait for the device.
        """
        self._entries += checks
        outputs, shape = step.outputs, step.outputs.shape
        width = shape[1] if len(shape) == 2 else outputs.numel() // shape[0]
        widest = _MOST_CLASSES if step.form.n_classes and outputs.is_cpu else MAX_WIDTH
        if waits := team.size == 1 and len(shape) < 3 and width <= widest:
            # Reading many small steps at once costs little more than reading one.
            only_rows_count = self._refuted and step.form.guessed and not step.marked
            if not (only_rows_count and outputs.is_cpu):  # a CUDA graph reuses its outputs' memory
                step.outputs = outputs.clone()
                step.targets = None if step.targets is None else step.targets.clone()
            self._entries.append(step)
        else:
            with plain_torch():
                reading = read(step, _ruled_out(step, self._last.settled))
                self._entries += self._steps.send(reading, team)
        if attached and self._listening and step.form.guessed:
            kept = step if waits else kept_for_backward(step)
            receive = partial(
                self._add_gradient, kept, step.form, team, waits and len(attached) == 1
            )
            when_backward_comes(attached, receive)
        if not outputs.is_cpu:
            self._note(outputs.device)
        self._backlog += shape[0] * team.size * ((width if waits else min(width, MAX_WIDTH)) + 2)
        if self._backlog > self._patience and (outputs.is_cpu or len(self._entries) > _MOST_STEPS):
            self.ledger()

    def snapshot(self) -> Snapshot:
        if self._entries:
            ready = [stream.record_event() for stream in self._streams]
            self._last = Snapshot(self._last, self._entries, ready)
            self._entries, self._streams, self._backlog = [], set(), 0
            if self._needs_this_thread or self._last.unread > _MOST_UNREAD:
                self._last.ledger()
        return self._last

    def ledger(self) -> Ledger:
        return self.snapshot().ledger()

    def known(self) -> Ledger:
        """The ledger as far as it is known without a wait for the device, or a late error."""
        return self.ledger() if self._on_host else self._last.settled

    def finish_exchange(self, team: Team) -> None:
        self._entries += self._steps.finish(team) + self._gradients.finish(team)

    def forget(self, rows: Ints) -> None:
        self._last = Snapshot(self.ledger().without(rows))

    def _add_gradient(
        self, kept: Step, form: Form, team: Team, waits: bool, gradients: list[Tensor]
    ) -> None:
        step = with_gradient(kept, form, gradients)
        if waits:
            self._entries.append(step)
        else:
            with plain_torch():
                ledger = self._last.settled
                reading = read_gradient(step, voting=not ledger.trial.is_over(ledger.n))
                self._entries += self._gradients.send(reading, team)
        if not step.gradient.is_cpu:
            self._note(step.gradient.device)

    def _note(self, device: torch.device) -> None:
        self._on_host, self._needs_this_thread = False, not takes_threads(device)
        if (stream := current_stream(device)) is not None:
            self._streams.add(stream)


def _ruled_out(step: Step, ledger: Ledger) -> set[str]:
    """Until the trial is over, a gradient may yet bring a loss back."""
    losses, left = set(step.form.losses), set(ledger.tables)
    in_trial = ledger.trial.heard and not ledger.trial.is_over(ledger.n)
    return losses - left if losses & left and not in_trial else set()


def _on_host(entries: Sequence[Entry]) -> list[Entry]:
    """With one wait for the device."""
    found: list[Any] = list(entries)
    away = [
        (place, name, value)
        for place, entry in enumerate(entries)
        for name, value in vars(entry).items()
        if isinstance(value, Tensor) and not value.is_cpu
    ]
    for (place, name, _), host in zip(away, fetched([each[2] for each in away]), strict=True):
        found[place] = replace(found[place], **{name: host})
    return found


def _entered(entries: list[Entry], before: Ledger) -> Ledger:
    for check in (entry for entry in entries if isinstance(entry, Check)):
        check.test(check.values)
    draft, steps = Draft(before), list[Step | Reading]()
    for entry in entries:
        if isinstance(entry, Gradient):
            if (ledger := draft.ledger).wants_gradients:
                draft.enter_gradient(read_gradient(entry, not ledger.trial.is_over(ledger.n)))
        elif isinstance(entry, Reading) and entry.of_gradient:
            draft.enter_gradient(entry)
        elif not isinstance(entry, Check):
            steps.append(entry)
    for reading in _readings(steps, before):
        draft.enter_step(reading)
    return draft.ledger


def _readings(steps: list[Step | Reading], ledger: Ledger) -> Iterator[Reading]:
    for kind, group in itertools.groupby(steps, _kind):
        alike: list[Any] = list(group)
        if kind is None:
            yield from alike
            continue
        rows, outputs = (
            np.concatenate([s.rows for s in alike]),
            torch.cat([s.outputs for s in alike]),
        )
        targets = None if alike[0].targets is None else torch.cat([s.targets for s in alike])
        joined = Step(rows, alike[0].form, outputs, targets, alike[0].marked)
        yield read(joined, _ruled_out(joined, ledger))


def _kind(entry: Step | Reading) -> tuple[Any, ...] | None:
    """Steps of one kind can be joined."""
    if isinstance(entry, Reading):
        return None
    tensors = (each for each in (entry.outputs, entry.targets) if each is not None)
    return entry.form, entry.marked, *((each.shape[1:], each.dtype) for each in tensors)
