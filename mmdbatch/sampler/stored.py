"""Ledgers and schedules as plain values and tensors, and back, with every size checked.

torch.distributed.checkpoint loads into the state of a fresh sampler, key by key, and takes a tuple
as one value. So every dict outside a tuple has the same keys and shapes in every state.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..feedback.changes import MARKS, Changes, Patch
from ..feedback.forms import LOSSES
from ..feedback.journal import Snapshot
from ..feedback.ledger import Ledger
from ..feedback.readings import MAX_WIDTH
from ..feedback.trial import Trial
from ..planning.layout import Layout
from ..planning.planner import Plan
from ..planning.selection import Visits
from ..support.arguments import check_int
from ..support.arrays import Floats, Ints
from .schedule import Round, Schedule

Stored = Mapping[str, Any]


def store_ledger(ledger: Ledger) -> dict[str, Any]:
    """The first table's scores stand apart, since every state has room for them."""
    stored = _store_changes(Changes.between(None, ledger))
    scores = (
        stored["parts"][0].pop("scores")
        if ledger.tables
        else torch.full([ledger.n], torch.nan, dtype=torch.float32, device="cpu")
    )
    return stored | {"tables": {"scores": scores}}


def read_ledger(stored: Stored, empty: Ledger) -> Ledger:
    scores, parts = stored["tables"]["scores"], stored["parts"]
    _floats(scores, "scores", empty.n)
    parts = [{**part, "scores": scores} for part in parts[:1]] + [*parts[1:]]
    return _read_changes({**stored, "parts": parts}, empty).applied_to(None)


def store_schedule(schedule: Schedule, ledger: Ledger) -> dict[str, Any]:
    """The feedback of a round that awaits its plan is stored as its difference from `ledger`."""
    rounds = (each for each in schedule.rounds if not each.provisional)
    return {
        "solve": schedule.solve,
        "layout": asdict(schedule.layout),
        "trained": schedule.trained,
        "outdated": schedule.outdated,
        "rounds": tuple(_store_round(each, ledger) for each in rounds),
    }


def read_schedule(stored: Stored, ledger: Ledger) -> Schedule | None:
    layout = Layout(**stored["layout"])
    sizes = [each.kept for each in layout.each_round]
    sizes.append(sizes[0])  # the first round of the next solve
    if len(stored["rounds"]) > len(sizes):
        raise ValueError(f"it has {len(stored['rounds'])} rounds in an epoch of {len(sizes) - 1}")
    rounds = [_read_round(*each, ledger) for each in zip(stored["rounds"], sizes, strict=False)]
    trained = min(check_int("trained", stored["trained"], 0), layout.steps)
    solve = check_int("solve", stored["solve"], 0)
    return Schedule(solve, layout, rounds, trained, bool(stored["outdated"])) if rounds else None


def _store_changes(changes: Changes) -> dict[str, Any]:
    bare = changes.bare
    return {
        "entered": bare.entered,
        "doubted": bare.doubted,
        "heard": bare.trial.heard,
        "votes": tuple((loss, *count) for loss, count in bare.trial.votes.items()),
        "parts": tuple(
            {
                "name": name,
                "rows": None if rows is None else torch.from_numpy(rows),
                "residuals": _compact(values[:, :-1]),
                "scores": torch.from_numpy(values[:, -1].copy()),
            }
            for name, rows, values in changes.patches
        ),
    }


def _read_changes(stored: Stored, ledger: Ledger) -> Changes:
    patches = []
    for part in stored["parts"]:
        if (name := part["name"]) not in (*LOSSES, MARKS):
            raise ValueError(f"it has a table for the unknown loss {name!r}")
        rows = None if part["rows"] is None else _rows(part["rows"], "rows", None, ledger.n)
        count, width = ledger.n if rows is None else len(rows), part["residuals"].shape[1]
        if width > MAX_WIDTH or (name == MARKS and width != 1):
            raise ValueError(f"its table {name!r} has {width} columns")
        residuals = _floats(part["residuals"], "residuals", count, width)
        if not ledger.keeps_residuals and name != MARKS:
            residuals = residuals[:, :0]
        values = np.column_stack([residuals, _floats(part["scores"], "scores", count)])
        patches.append(Patch(name, rows, values))
    votes = {loss: (int(ayes), int(cast)) for loss, ayes, cast in stored["votes"]}
    trial = Trial(check_int("heard", stored["heard"], 0), votes)
    entered = check_int("entered", stored["entered"], 0)
    bare = replace(ledger, entered=entered, trial=trial, doubted=bool(stored["doubted"]))
    return Changes(bare, patches)


def _store_round(each: Round, ledger: Ledger) -> dict[str, Any]:
    stored: dict[str, Any] = {}
    if each.visits is not None:
        stored |= {"credit": _tensor(each.visits.credit), "wait": _tensor(each.visits.wait)}
    if each.plan is not None:
        stored |= {"order": _tensor(each.plan.order), "rates": _tensor(each.plan.rates)}
    elif each.feedback is not None:
        stored["ledger"] = _store_changes(Changes.between(ledger, each.feedback.ledger()))
    return stored


def _read_round(stored: Stored, size: int, ledger: Ledger) -> Round:
    found, n = Round(None), ledger.n
    if "credit" in stored:
        found.visits = Visits(*(_floats(stored[name], name, n) for name in ("credit", "wait")))
    if "order" in stored:
        rates = None if stored["rates"] is None else _floats(stored["rates"], "rates", n)
        found.plan = Plan(_rows(stored["order"], "order", size, n), rates)
    else:
        found.feedback = Snapshot(_read_changes(stored["ledger"], ledger).applied_to(ledger))
    return found


def _compact(values: Floats) -> Tensor:
    """In bfloat16 if that loses nothing."""
    copy = np.array(values, np.float32)
    halved = not (copy.view(np.uint32) & 0xFFFF).any()
    return torch.from_numpy(copy).to(torch.bfloat16 if halved else torch.float32)


def _tensor(array: NDArray[Any] | None) -> Tensor | None:
    return None if array is None else torch.from_numpy(array)


def _floats(tensor: Tensor, name: str, *shape: int) -> Floats:
    if tensor.shape != shape or not tensor.is_floating_point():
        raise ValueError(
            f"its {name} are {tensor.dtype} of shape {tuple(tensor.shape)}, not {shape}"
        )
    return np.asarray(tensor.cpu().float())


def _rows(tensor: Tensor, name: str, count: int | None, n: int) -> Ints:
    rows = np.asarray(tensor.cpu())
    fitting = rows.ndim == 1 and rows.dtype.kind == "i" and count in (None, len(rows))
    if not fitting or ((rows < 0) | (rows >= n)).any():
        raise ValueError(f"its {name} must be {count or 'some'} indices from 0 to {n - 1}")
    return rows.astype(np.int64, copy=False)
