"""The record as plain values and tensors, and back."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..feedback.forms import Head
from ..feedback.journal import Snapshot
from ..feedback.ledger import Ledger
from ..planning.planner import Plan
from ..planning.selection import Visits
from ..support.callers import warn
from .migrations import STATE_VERSION, upgraded
from .position import Place
from .record import Record
from .schedule import Round, Schedule

Stored = Mapping[str, Any]
_MAY_CHANGE = ("batch_size", "num_replicas")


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
    }


def save(record: Record, batches_done: int | None = None) -> dict[str, Any]:
    ledger, position = record.journal.ledger(), record.position
    place, walk = position.resumable(batches_done)
    schedule = record.account() if walk is None else walk.schedule
    if schedule is not None and walk is not None:
        trained = walk.trained() if batches_done is None else batches_done
        schedule = replace(schedule, trained=max(schedule.trained, trained))
    return {
        "version": STATE_VERSION,
        "identity": identity(record),
        "epoch": place.epoch,
        "position": place.step,
        "expects_feedback": position.expects_feedback,
        "idle": position.idle,
        "residuals": _tensor(ledger.residuals),
        "loss": ledger.loss,
        "ledger": _stored_ledger(ledger),
        "head": [record.head.n_classes, record.head.class_axis],
        "points": record.planner.replaced_points,
        "schedule": None if schedule is None else _stored_schedule(schedule),
    }


def load(record: Record, stored: Stored) -> None:
    state, ours = upgraded(stored, record.planner.samples.n), identity(record)
    changes = _changes(state["identity"], ours)
    if state["points"] is not None:
        record.planner = record.planner.with_points(state["points"])
    empty = Ledger(record.planner.samples.n, record.planner.balances)
    record.open_journal(_ledger(state["ledger"], empty))
    record.head = Head(record.planner.samples.targets, *state["head"])
    record.schedule = None
    if (saved := state["schedule"]) is not None:
        sizes = {"batch_size": saved["batch_size"], "replicas": saved["num_replicas"]}
        rounds = [_round(each, empty) for each in saved["rounds"]]
        layout = replace(record.planner.layout, **sizes)
        trained = min(saved["trained"], layout.steps)
        record.schedule = Schedule(saved["solve"], layout, rounds, trained, saved["outdated"])
    place = Place(state["epoch"], state["position"])
    if changes:
        place = Place(place.epoch + 1, 0) if place.step else place
        warn(
            f"This state was saved with {changes}. The sampler keeps what it has observed, and "
            f"goes on from the start of epoch {place.epoch}, with other batches"
        )
    record.position.restore(place, state["expects_feedback"], state["idle"])


def _changes(saved: Stored, ours: Stored) -> str:
    """The settings that differ and may, in words. It raises for those that may not."""
    if saved["data"] != ours["data"]:
        raise ValueError(
            "This state was saved for different data: the samples, their order, the features or "
            "the labels have changed. Use the same data and features=, or leave the state out"
        )
    differing = [name for name, value in ours.items() if saved[name] != value]
    for name in (name for name in differing if name not in _MAY_CHANGE):
        raise ValueError(
            f"This state was saved with {name}={saved[name]!r}, but the sampler has "
            f"{name}={ours[name]!r}. Use the same setting, or leave the state out"
        )
    return " and ".join(f"{name}={saved[name]}, not {ours[name]}" for name in differing)


def _stored_ledger(ledger: Ledger) -> dict[str, Any]:
    tables = {loss: _tensor(table) for loss, table in ledger.tables.items()}
    return {"tables": tables, "entered": ledger.entered}


def _ledger(stored: Stored, empty: Ledger) -> Ledger:
    tables = {loss: _array(table) for loss, table in stored["tables"].items()}
    return replace(empty, tables=tables, entered=stored["entered"])


def _stored_schedule(schedule: Schedule) -> dict[str, Any]:
    return {
        "solve": schedule.solve,
        "batch_size": schedule.layout.batch_size,
        "num_replicas": schedule.layout.replicas,
        "trained": schedule.trained,
        "outdated": schedule.outdated,
        "rounds": [_stored_round(each) for each in schedule.rounds if not each.provisional],
    }


def _stored_round(each: Round) -> dict[str, Any]:
    stored: dict[str, Any] = {}
    if each.visits is not None:
        stored |= {"credit": _tensor(each.visits.credit), "wait": _tensor(each.visits.wait)}
    if each.plan is not None:
        stored |= {"order": _tensor(each.plan.order), "rates": _tensor(each.plan.rates)}
    elif each.feedback is not None:
        stored["ledger"] = _stored_ledger(each.feedback.ledger())
    return stored


def _round(stored: Stored, empty: Ledger) -> Round:
    found = Round(Snapshot(_ledger(stored["ledger"], empty)) if "ledger" in stored else None)
    if "credit" in stored:
        found.visits = Visits(_array(stored["credit"]), _array(stored["wait"]))
    if "order" in stored:
        rates = stored["rates"]
        found.plan = Plan(_array(stored["order"]), None if rates is None else _array(rates))
    return found


def _tensor(array: NDArray[Any] | None) -> Tensor | None:
    return None if array is None else torch.from_numpy(array)


def _array(tensor: Tensor) -> NDArray[Any]:
    return np.asarray(tensor.cpu())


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
