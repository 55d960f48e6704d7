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
from ..support.devices import fetched, plain_torch, takes_threads
from ..support.ranks import Team
from .exchange import Exchange
from .ledger import Ledger
from .readings import MAX_WIDTH, Reading, Step, read

_settling = threading.RLock()  # a background solve and state_dict() can ask for the same steps
_MOST_CLASSES = 1024  # whose logits wait unread
_LEAST_BACKLOG = 2**22  # values that may wait, however small the ledger is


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
    """The ledger as of one moment. The steps up to then are entered when it is first read."""

    def __init__(self, before: Ledger | Snapshot, entries: Sequence[Entry] = ()) -> None:
        self._before, self._entries = before, entries

    def __bool__(self) -> bool:
        """Whether anything had been observed."""
        entries, before = self._entries, self._before
        return bool(entries or (before.tables if isinstance(before, Ledger) else before))

    @property
    def settled(self) -> Ledger:
        """The ledger as far as it is known without a wait for the device."""
        before = self._before
        return before if isinstance(before, Ledger) else before.settled

    def ledger(self) -> Ledger:
        """If a check that was put off fails, it raises once, and its steps are dropped."""
        with _settling, plain_torch():
            before = self._before if isinstance(self._before, Ledger) else self._before.ledger()
            entries, self._before = self._entries, before
            try:
                if entries:
                    self._before = before.after(_readings(_on_host(entries), before))
            finally:
                self._entries = ()
            return self._before


class Journal:
    """Owns the feedback: the last snapshot, and the steps since."""

    def __init__(self, ledger: Ledger, batch_size: int) -> None:
        self._last, self._exchange = Snapshot(ledger), Exchange(batch_size)
        self._entries: list[Entry] = []
        self._backlog = 0  # values in the steps since the ledger was last up to date
        self._patience = max(
            _LEAST_BACKLOG, ledger.n * (2 * MAX_WIDTH if ledger.keeps_residuals else 2)
        )
        self._needs_this_thread = False

    def __bool__(self) -> bool:
        return bool(self._entries or self._last)

    def add(self, step: Step, checks: Sequence[Check], team: Team) -> None:
        """Record a step. `checks` are those that would have had to wait for the device."""
        self._entries += checks
        outputs, shape = step.outputs, step.outputs.shape
        width = shape[1] if len(shape) == 2 else outputs.numel() // shape[0]
        widest = _MOST_CLASSES if step.form.n_classes and outputs.is_cpu else MAX_WIDTH
        if waits := team.size == 1 and len(shape) < 3 and width <= widest:
            # Reading many small steps at once costs little more than reading one.
            targets = None if step.targets is None else step.targets.clone()
            self._entries.append(Step(step.rows, step.form, outputs.clone(), targets))
        else:
            with plain_torch():
                reading = read(step, _ruled_out(step, self._last.settled))
                self._entries += self._exchange.send(reading, team)
        self._needs_this_thread = not (outputs.is_cpu or takes_threads(outputs.device))
        self._backlog += shape[0] * team.size * ((width if waits else min(width, MAX_WIDTH)) + 2)
        if self._backlog > self._patience and (outputs.is_cpu or len(self._entries) > 2**14):
            self.ledger()

    def snapshot(self) -> Snapshot:
        if self._entries:
            self._last, self._entries, self._backlog = Snapshot(self._last, self._entries), [], 0
            if self._needs_this_thread:
                self._last.ledger()
        return self._last

    def ledger(self) -> Ledger:
        return self.snapshot().ledger()

    def finish_exchange(self, team: Team) -> None:
        self._entries += self._exchange.finish(team)

    def forget(self, rows: Ints) -> None:
        self._last = Snapshot(self.ledger().without(rows))


def _ruled_out(step: Step, ledger: Ledger) -> set[str]:
    losses = set(step.form.losses)
    return losses - set(ledger.tables) if losses & set(ledger.tables) else set()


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


def _readings(entries: list[Entry], ledger: Ledger) -> Iterator[Reading]:
    for check in (entry for entry in entries if isinstance(entry, Check)):
        check.test(check.values)
    steps = (entry for entry in entries if not isinstance(entry, Check))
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
        joined = Step(rows, alike[0].form, outputs, targets)
        yield read(joined, _ruled_out(joined, ledger))


def _kind(entry: Step | Reading) -> tuple[Any, ...] | None:
    """Steps of one kind can be joined."""
    if isinstance(entry, Reading):
        return None
    tensors = (each for each in (entry.outputs, entry.targets) if each is not None)
    return entry.form, *((each.shape[1:], each.dtype) for each in tensors)
