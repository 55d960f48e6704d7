"""The record as plain values and tensors, and back."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..feedback.forms import Head
from ..feedback.ledger import Ledger
from ..planning.planner import Planner
from ..support.arguments import check_int
from ..support.callers import warn
from ..support.storage import check_version
from .migrations import STATE_VERSION, upgraded
from .passes import Place
from .position import Habits
from .record import Record
from .schedule import Schedule
from .stored import Stored, read_ledger, read_schedule, store_ledger, store_schedule

_MAY_CHANGE = ("batch_size", "num_replicas")
_DAMAGE = (KeyError, IndexError, TypeError, AttributeError, ValueError, RuntimeError)


def identity(record: Record) -> dict[str, Any]:
    planner = record.planner
    return {
        "data": planner.samples.identity,
        "batch_size": planner.layout.batch_size,
        "keep": record.settings.keep,
        "rounds": planner.layout.rounds,
        "drop_last": planner.layout.drop_last,
        "seed": planner.seed,
        "refresh_every": record.settings.refresh_every,
        "num_replicas": planner.layout.replicas,
        "weights": None if planner.shares is None else planner.shares.identity,
    }


def save(record: Record, batches_done: int | None = None) -> dict[str, Any]:
    ledger, position, planner = record.journal.ledger(), record.position, record.planner
    place, last = position.resumable(batches_done)
    schedule = record.account() if last is None else last.schedule
    if schedule is not None and last is not None:
        trained = last.trained() if batches_done is None else batches_done
        schedule = replace(schedule, trained=max(schedule.trained, trained))
    return _State(
        version=STATE_VERSION,
        identity=identity(record),
        epoch=place.epoch,
        position=place.step,
        observed_steps=position.habits.observed_steps,
        idle=position.habits.idle,
        loss=ledger.loss,
        ledger=store_ledger(ledger),
        head=(record.head.n_classes, record.head.class_axis),
        points=() if planner.replaced_points is None else (planner.replaced_points,),
        schedule=store_schedule(schedule or Schedule(0, planner.layout, []), ledger),
    )


def load(record: Record, stored: Stored, strict: bool) -> None:
    """Nothing changes until all of the state has been read and found whole."""
    check_version(stored.get("version"), STATE_VERSION, "a sampler state")
    ours = identity(record)
    with _damage_explained():
        state = upgraded(stored, record.planner.samples.n)
        differing = {name: state["identity"][name] for name in ours}
        differing = {name: saved for name, saved in differing.items() if saved != ours[name]}
        saved_samples = len(state["ledger"]["tables"]["scores"])
    if strict or ("data" in differing and saved_samples != record.planner.samples.n):
        _refuse_other_settings(differing, ours)
    with _damage_explained():
        found = _read(state, record.planner, with_features=strict)
    place, schedule = found.place, found.schedule
    if differing or not strict:
        place = Place(place.epoch + 1, 0) if place.step else place
    if schedule is not None and not strict:  # the solver and the kernel may have changed too
        schedule.retire()
    if differing and strict:
        changes = " and ".join(f"{name}={was}, not {ours[name]}" for name, was in differing.items())
        warn(
            f"This state was saved with {changes}. The sampler keeps what it has observed, and "
            f"goes on from the start of epoch {place.epoch}, with other batches"
        )
    record.planner, record.head, record.schedule = found.planner, found.head, schedule
    record.open_journal(found.ledger)
    record.position.seek(place)
    record.position.habits = found.habits


@dataclass(frozen=True)
class _Contents:
    planner: Planner
    ledger: Ledger
    schedule: Schedule | None
    head: Head
    place: Place
    habits: Habits


def _read(state: Stored, planner: Planner, with_features: bool) -> _Contents:
    n, points = planner.samples.n, state["points"] if with_features else ()
    if points and not (points[0].ndim == 2 and len(points[0]) == n):
        raise ValueError(f"its features have shape {tuple(points[0].shape)}")
    ledger = read_ledger(state["ledger"], Ledger(n, planner.balances))
    schedule = read_schedule(state["schedule"], ledger)
    names = "epoch", "position", "observed_steps", "idle"
    epoch, step, observed_steps, idle = (check_int(name, state[name], 0) for name in names)
    if schedule is not None and step > max(schedule.layout.steps, planner.layout.steps):
        raise ValueError(f"it stands at step {step}, past the end of an epoch")
    n_classes, class_axis = state["head"]
    return _Contents(
        planner.with_points(points[0] if points else None),
        ledger,
        schedule,
        Head(planner.samples.targets, n_classes, class_axis),
        Place(epoch, step),
        Habits(observed_steps, idle),
    )


@contextmanager
def _damage_explained() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"This sampler state is damaged: {cause}. Nothing was loaded. Use an earlier "
            "checkpoint, or leave the state out"
        ) from error


def _refuse_other_settings(differing: Stored, ours: Stored) -> None:
    if "data" in differing:
        raise ValueError(
            "This state was saved for different data: the samples, their order, the features or "
            "the labels have changed. Use the same data and features=, or leave the state out"
        )
    for name in (name for name in differing if name not in _MAY_CHANGE):
        change = f"{name}={differing[name]!r}, but the sampler has {name}={ours[name]!r}"
        raise ValueError(
            f"This state was saved with {'other weights' if name == 'weights' else change}. Use "
            "the same setting, or pass strict=False to keep the feedback under the new one"
        )


class _State(dict[str, Any]):
    """Is saved as a plain dict. Programs can read its "residuals", which it holds only once."""

    def __missing__(self, key: str) -> Tensor | None:
        if key != "residuals":
            raise KeyError(key)
        tables = (
            part["residuals"] for part in self["ledger"]["parts"] if part["name"] == self["loss"]
        )
        return next((table.float() for table in tables if table.numel()), None)

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderedDict, (), None, None, iter(self.items())


class DeferredState(Mapping[str, Any]):
    """A state that is taken only when it is read or saved, and is saved as a plain dict.

    torchdata asks for a state when it sends a batch to a worker, and hands it out several steps
    later, by when more has been observed.
    """

    def __init__(self, *, take: Callable[[], dict[str, Any]]) -> None:
        self._take = take

    def freeze(self) -> None:
        self._take = self._take().copy

    def __getitem__(self, key: str) -> Any:
        return self._take()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._take())

    def __len__(self) -> int:
        return len(self._take())

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderedDict, (), None, None, iter(self._take().items())
