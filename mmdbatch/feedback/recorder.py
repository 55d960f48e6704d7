"""Steps wait here, on their device, until somebody needs the table."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Ints
from ..support.devices import current_stream, fetched, plain_torch
from ..support.ranks import Team
from .checks import corner
from .exchange import Exchange
from .gradients import Listener, no_gradient, read_gradient
from .losses import MAX_WIDTH, Reading, read
from .steps import GRADIENT, Step
from .table import Table

_reading = threading.RLock()  # one thread may fetch the batches while another saves a state
_MOST_CLASSES = 1024  # logits of more classes are read at once, since copies would be large
_LEAST_BACKLOG = 2**22  # this many values may wait unread, however few the samples are
_MOST_ENTRIES = 2**14  # this many may wait on an accelerator, where reading them stalls it


@dataclass(eq=False)
class Snapshot:
    """The table as it stood at one moment. `Recorder.read` fills it in."""

    table: Table | None = None


@dataclass
class _Check(Step):
    """Part of a step, which is checked once it has come to the host."""

    check: Callable[[Step], None] | None = None


class Recorder:
    """Owns the table, and the steps that are not yet in it."""

    def __init__(self, table: Table) -> None:
        self.table, self.calls = table, 0
        self._entries: list[Step | Reading | Snapshot] = []
        self._exchange, self._listener = Exchange(table.keeps_residuals), Listener()
        self._streams: set[torch.Stream] = set()  # the device streams that made the entries
        self._backlog = 0  # the number of values that the entries hold
        self._alone = self._on_host = True

    def __bool__(self) -> bool:
        """Say whether anything has been observed."""
        return bool(self.calls or self.table.values is not None)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_streams": set()}

    def add(
        self,
        step: Step,
        heads: Sequence[Tensor] = (),
        check: Callable[[Step], None] | None = None,
        team: Team | None = None,
        batch_size: int = 0,
    ) -> None:
        """Record a step, or under loss="gradient" what later reaches its `heads`.

        `check` gets the step on the host: at once, or else before it is entered. The ranks of
        `team` exchange `batch_size` rows in each call.
        """
        outputs, team = step.outputs, team or Team()
        self._alone, self._on_host = team.size == 1, outputs.is_cpu
        if waits := self._alone and step.form.loss != GRADIENT and _is_small(step):
            step = _copied(step, torch.clone)  # the loop may reuse its memory
        if check is not None and outputs.is_cpu:
            check(step)
        elif check is not None:
            part = step if waits else _copied(step, lambda values: corner(values).clone())
            self._entries.append(_Check(**vars(part), check=check))
        if waits:
            self._entries.append(step)
        elif step.form.loss == GRADIENT:
            # Ranks exchange a gradient with the next step: no collective may run in backward().
            self._add_gradients(self._listener.collect(), team, batch_size, step)
            if self.table.keeps_residuals:
                self._listener.listen(heads, step)
        else:
            with plain_torch():
                self._add_readings([read(step)], team, batch_size)
        if not outputs.is_cpu and (stream := current_stream(outputs.device)) is not None:
            self._streams.add(stream)
        width = outputs.numel() // len(outputs)
        self._backlog += (
            len(outputs) * team.size * (2 + (width if waits else min(width, MAX_WIDTH)))
        )
        self.calls += 1
        if self._is_full():
            self.read()

    def snapshot(self) -> Snapshot:
        """Mark this moment, so that its table can be read later. It reads nothing now."""
        if self._alone:
            self._add_gradients(self._listener.collect(), Team())
        if not self._entries:
            return Snapshot(self.table)
        self._entries.append(snapshot := Snapshot())
        return snapshot

    def read(self, snapshot: Snapshot | None = None) -> Table:
        """Return the table as of `snapshot`, or as of now. It waits for the device.

        If a check that was put off fails, it raises once, and the steps beside it are dropped.
        """
        snapshot = snapshot or self.snapshot()
        with _reading, plain_torch():
            while snapshot.table is None:
                self._enter_up_to_a_snapshot()
        return snapshot.table

    def known(self) -> Table:
        """Return the latest table that can be had without waiting for a device."""
        return self.read() if self._on_host else self.table

    def finish_exchange(self, team: Team) -> None:
        """Exchange the rows that are left, between two epochs.

        The last step's gradient is dropped, since a state that was saved by now would lack it.
        """
        if team.size > 1:
            self._listener.collect()
            self._entries += self._exchange.finish(team)

    def forget(self, rows: Ints) -> None:
        """Count these samples as unobserved."""
        self.table = self.read().without(rows)

    def _add_gradients(
        self, arrived: list[Step], team: Team, batch_size: int = 0, step: Step | None = None
    ) -> None:
        """Add them. The `step` that is being observed gets an empty reading if there are none."""
        if team.size == 1 and arrived and all(map(_is_small, arrived)):
            self._entries += arrived
        elif arrived:
            with plain_torch():
                self._add_readings(list(map(read_gradient, arrived)), team, batch_size)
        elif step is not None and (team.size > 1 or not self.calls):
            with plain_torch():
                self._add_readings([no_gradient(step)], team, batch_size)

    def _add_readings(self, readings: list[Reading], team: Team, batch_size: int) -> None:
        if team.size > 1:
            readings = self._exchange.send(readings, team, batch_size)
        self._entries += readings

    def _is_full(self) -> bool:
        most = max(
            _LEAST_BACKLOG, self.table.n * (2 * MAX_WIDTH if self.table.keeps_residuals else 2)
        )
        return self._backlog > most and (self._on_host or len(self._entries) > _MOST_ENTRIES)

    def _enter_up_to_a_snapshot(self) -> None:
        """Enter the steps before the first snapshot. An interrupt loses none of them."""
        end, snapshot = next(
            (k, each) for k, each in enumerate(self._entries) if isinstance(each, Snapshot)
        )
        for stream in list(self._streams):
            if (ours := current_stream(stream.device)) is not None:
                ours.wait_stream(stream)
        entries = _on_host(self._entries[:end])
        try:
            for each in entries:
                if isinstance(each, _Check) and each.check is not None:
                    each.check(each)
        except (ValueError, RuntimeError):
            del self._entries[:end]
            raise
        self.table = snapshot.table = self.table.after(_readings(entries))
        del self._entries[: end + 1]
        self._backlog = self._backlog if self._entries else 0


def _is_small(step: Step) -> bool:
    """Say whether a step is only to be copied. Reading many costs little more than reading one."""
    outputs = step.outputs
    widest = _MOST_CLASSES if step.form.n_classes and outputs.is_cpu else MAX_WIDTH
    return outputs.ndim < 3 and outputs.numel() <= widest * outputs.shape[0]


def _copied(step: Step, copy: Callable[[Tensor], Tensor]) -> Step:
    targets = None if step.targets is None else copy(step.targets)
    return Step(step.form, copy(step.outputs), targets, step.rows)


def _on_host(entries: list[Any]) -> list[Any]:
    """Return the entries with their tensors on the host. It waits for the device only once."""
    values = (value for entry in entries for value in vars(entry).values())
    away = {id(each): each for each in values if isinstance(each, Tensor) and not each.is_cpu}
    if not away:
        return entries
    host = dict(zip(away, fetched(list(away.values())), strict=True))
    return [
        replace(entry, **{k: host[id(v)] for k, v in vars(entry).items() if id(v) in host})
        for entry in entries
    ]


def _readings(entries: list[Any]) -> Iterator[Reading]:
    """Read the steps among the entries. Runs of like steps are joined, and read in one go."""
    for kind, group in itertools.groupby((e for e in entries if type(e) is not _Check), _kind):
        if kind is None:
            yield from (e if isinstance(e, Reading) else read_gradient(e) for e in group)
            continue
        alike = list(group)
        targets = None if alike[0].targets is None else torch.cat([s.targets for s in alike])
        outputs, rows = torch.cat([s.outputs for s in alike]), [s.rows for s in alike]
        yield read(Step(alike[0].form, outputs, targets, np.concatenate(rows)))


def _kind(entry: Step | Reading) -> tuple[Any, ...] | None:
    if isinstance(entry, Reading) or entry.form.loss == GRADIENT:  # each has a scale of its own
        return None
    tensors = (each for each in (entry.outputs, entry.targets) if each is not None)
    return entry.form, *((each.shape[1:], each.dtype) for each in tensors)
