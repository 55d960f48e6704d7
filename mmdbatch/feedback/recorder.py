"""Steps wait here, on their device, until somebody needs the observations."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Sequence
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
from .gradients import Gradient, kept_for_backward, no_gradient, read_gradient
from .listener import Listener
from .observations import Observations, Update
from .readings import MAX_WIDTH, Reading, Step, read

_reading = threading.RLock()  # a background solve and state_dict() can ask for the same steps
_MOST_CLASSES = 1024  # logits of more classes are read at once, since copies would be large
_LEAST_BACKLOG = 2**22  # this many values may wait unread, however few the samples are
_MOST_STEPS = 2**14  # this many may wait on an accelerator, where reading them stalls it
_MOST_UNREAD = 3  # LazyObservations in a chain: one for each round that can await its plan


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


class LazyObservations:
    """The observations at one moment. The steps up to then are entered when it is first read.

    `ready` are events on the streams that made the steps, for a reader on another stream.
    """

    def __init__(
        self,
        before: Observations | LazyObservations,
        entries: Sequence[Entry] = (),
        ready: Sequence[tuple[torch.device, Any]] = (),
    ) -> None:
        self._before, self._entries, self._ready = before, entries, ready

    def __bool__(self) -> bool:
        """Whether anything had been observed."""
        entries, before = self._entries, self._before
        earlier = before.table is not None if isinstance(before, Observations) else bool(before)
        return bool(entries) or earlier

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_ready": ()}

    @property
    def settled(self) -> Observations:
        """The observations as far as they are known without a wait for the device."""
        before = self._before
        return before if isinstance(before, Observations) else before.settled

    @property
    def unread(self) -> int:
        """How many of these objects, in the chain that ends with this one, are unread."""
        before = self._before
        earlier = 0 if isinstance(before, Observations) else before.unread
        return earlier + 1 if self._entries else earlier

    def read(self) -> Observations:
        """If a check that was put off fails, it raises once, and its steps are dropped."""
        with _reading, plain_torch():
            before = self._before if isinstance(self._before, Observations) else self._before.read()
            for device, event in self._ready:
                event.wait(current_stream(device))
            entries = _on_host(self._entries)
            try:
                for check in (entry for entry in entries if isinstance(entry, Check)):
                    check.test(check.values)
            except (ValueError, RuntimeError):
                self._before, self._entries, self._ready = before, (), ()
                raise
            # Nothing changes until all are entered, so an interrupt loses none.
            after = _entered(entries, before) if entries else before
            self._before, self._entries, self._ready = after, (), ()
            return after


class Recorder:
    """Owns the steps and gradients that are yet to be read, and the observations before them."""

    def __init__(self, observed: Observations, batch_size: int) -> None:
        self._last, self._batch_size = LazyObservations(observed), batch_size
        self._steps = Exchange(batch_size, observed.keeps_residuals)
        self._gradients = Exchange(batch_size, observed.keeps_residuals)
        self._entries: list[Entry] = []
        self._streams: set[torch.Stream] = set()  # the device streams that made the entries
        self._backlog = 0  # the number of values that the entries hold
        per_sample = 2 * MAX_WIDTH if observed.keeps_residuals else 2
        self._most_backlog = max(_LEAST_BACKLOG, observed.n * per_sample)
        self._on_host, self._needs_this_thread = True, False
        self._listener, self._decided = Listener(), _without_tables(observed)
        self._hooked, self._next_look = 0, observed.verdict.trial_samples  # in samples
        # With several ranks: the empty reading that this rank sends if no gradient comes.
        self._owed: Reading | None = None
        self._alone, self._veto = True, False

    def take_verdict(self, observed: Observations) -> None:
        """Stop hooking gradients that are of no more use. All ranks must do so in one step."""
        if self._decided.verdict.in_trial:
            self._decided = _without_tables(observed)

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
        self._take_gradients(team)
        outputs, verdict, count = step.outputs, self._decided.verdict, step.outputs.shape[0]
        if verdict.in_trial and self._hooked >= self._next_look and outputs.is_cpu:
            self._next_look *= 2
            self.take_verdict(self.read())
        self._entries += checks
        width, self._alone = outputs.numel() // count, team.size == 1
        if waits := self._alone and _can_wait(outputs, step.form):
            by_gradient = step.form.guessed and not verdict.in_trial and verdict.none_of_ours
            if not (by_gradient and outputs.is_cpu) or step.marked:  # the loop may reuse its memory
                step.outputs = outputs.clone()
                step.targets = None if step.targets is None else step.targets.clone()
            self._entries.append(step)
        else:
            with plain_torch():
                reading = read(step, self._last.settled.verdict.ruled_out(step.form.losses))
                self._entries += self._steps.send([reading], team)
        if attached and step.form.guessed and self._decided.wants_gradients:
            self._listener.listen(attached, step if waits else kept_for_backward(step), step.form)
            self._hooked += count if self._alone else self._batch_size * team.size
            self._owed = None if self._alone else no_gradient(step)
        if not outputs.is_cpu:
            self._note(outputs.device)
        self._backlog += count * team.size * ((width if waits else min(width, MAX_WIDTH)) + 2)
        too_many = outputs.is_cpu or len(self._entries) > _MOST_STEPS
        if self._backlog > self._most_backlog and too_many:
            self.read()

    def so_far(self) -> LazyObservations:
        if self._alone:
            self._take_gradients(Team())
        if self._entries:
            ready = [(stream.device, stream.record_event()) for stream in self._streams]
            self._last = LazyObservations(self._last, self._entries, ready)
            self._entries, self._streams, self._backlog = [], set(), 0
            if self._needs_this_thread or self._last.unread > _MOST_UNREAD:
                self._last.read()
        return self._last

    def read(self) -> Observations:
        return self.so_far().read()

    def read_to_save(self) -> Observations:
        """Also discards gradients that ranks have yet to exchange, as a resumed run lacks them."""
        observed = self.read()
        self._veto |= self._owed is not None and observed.verdict.none_of_ours
        return observed

    def known(self) -> Observations:
        """The observations that can be had without waiting for a device."""
        return self.read() if self._on_host else self._last.settled

    def finish_exchange(self, team: Team) -> None:
        if team.size > 1:
            self._take_gradients(team)
            self._entries += self._steps.finish(team) + self._gradients.finish(team)

    def forget(self, rows: Ints) -> None:
        self._last = LazyObservations(self.read().without(rows))

    def _take_gradients(self, team: Team) -> None:
        """Ranks exchange them with the next step, as no collective may run in a backward pass."""
        owed, veto, self._owed, self._veto = self._owed, self._veto, None, False
        if not (arrived := self._listener.collect()) and owed is None:
            return
        voting, readings = self._last.settled.verdict.in_trial, []
        for step in arrived:
            if not step.gradient.is_cpu:
                self._note(step.gradient.device)
            if self._alone and _can_wait(step.gradient, step.form):
                self._entries.append(step)
            else:
                with plain_torch():
                    readings.append(read_gradient(step, voting))
        if self._alone:
            self._entries += readings
        elif owed is not None:
            alike = [each for each in readings if each.losses == owed.losses]
            with plain_torch():
                self._entries += self._gradients.send(alike or [owed], team, veto)

    def _note(self, device: torch.device) -> None:
        self._on_host, self._needs_this_thread = False, not takes_threads(device)
        if (stream := current_stream(device)) is not None:
            self._streams.add(stream)


def _without_tables(observed: Observations) -> Observations:
    return Observations(observed.verdict, observed.keeps_residuals)


def _can_wait(values: Tensor, form: Form) -> bool:
    """Small steps are only copied, since reading many at once costs little more than one."""
    widest = _MOST_CLASSES if form.n_classes and values.is_cpu else MAX_WIDTH
    return values.ndim < 3 and values.numel() <= widest * values.shape[0]


def _on_host(entries: Sequence[Entry]) -> list[Entry]:
    """The entries with their tensors on the host. It waits for the device only once."""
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


def _entered(entries: list[Entry], before: Observations) -> Observations:
    """Each step is entered under the loss that stood then, however many are read at once."""
    update, steps = Update(before), list[Step | Reading]()
    for entry in entries:
        if isinstance(entry, Gradient) or (isinstance(entry, Reading) and entry.of_gradient):
            if in_trial := update.result.verdict.in_trial:
                _enter_steps(update, steps)
                steps = []
            if isinstance(entry, Reading):
                update.enter_gradient(entry)
            elif update.result.wants_gradients:
                update.enter_gradient(read_gradient(entry, in_trial))
        elif not isinstance(entry, Check):
            steps.append(entry)
    _enter_steps(update, steps)
    return update.result


def _enter_steps(update: Update, steps: list[Step | Reading]) -> None:
    for kind, group in itertools.groupby(steps, _kind):
        alike: list[Any] = list(group)
        if kind is None:
            for reading in alike:
                update.enter_step(reading)
        else:
            _enter_joined(update, alike)


def _enter_joined(update: Update, alike: list[Any]) -> None:
    """Steps in which the loss changes are halved, until the one that changes it stands alone."""
    rows, outputs = np.concatenate([s.rows for s in alike]), torch.cat([s.outputs for s in alike])
    targets = None if alike[0].targets is None else torch.cat([s.targets for s in alike])
    joined = Step(rows, alike[0].form, outputs, targets, marked=alike[0].marked)
    verdict = update.result.verdict
    reading = read(joined, verdict.ruled_out(joined.form.losses))
    certain = len(alike) == 1 or len(reading.losses) == 1
    if certain or update.verdict_after(reading).loss == verdict.loss:
        update.enter_step(reading)
    else:
        _enter_joined(update, alike[: len(alike) // 2])
        _enter_joined(update, alike[len(alike) // 2 :])


def _kind(entry: Step | Reading) -> tuple[Any, ...] | None:
    """Steps of one kind can be joined."""
    if isinstance(entry, Reading):
        return None
    tensors = (each for each in (entry.outputs, entry.targets) if each is not None)
    return entry.form, entry.marked, *((each.shape[1:], each.dtype) for each in tensors)
