"""The sampler states of earlier releases, brought up to date."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import torch
from torch.nn.functional import pad

from ..feedback.detection.decision import Verdict
from ..feedback.observations import Observations, Update
from ..feedback.readings import Reading

STATE_VERSION = 6
_WHOLE_EPOCH = 2**62  # steps


def upgraded(stored: Mapping[str, Any], n: int) -> Mapping[str, Any]:
    """`n` is the number of samples."""
    state = dict(stored)
    if state["version"] == 1:
        state = _from_version_1(state)
    if state["version"] == 2:
        state = _from_version_2(state, n)
    if state["version"] == 3:
        state = _from_version_3(state, n)
    if state["version"] == 4:
        state = _from_version_4(state, n)
    return _from_version_5(state) if state["version"] == 5 else state


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """It kept every sample in every epoch, and had residuals but no scores."""
    residuals, loss = state["residuals"], state["loss"]
    tables = {} if residuals is None else {loss: pad(residuals.cpu(), (0, 1), value=torch.nan)}
    book = {"tables": tables, "pending": [], "entered": 0}
    return state | {
        "version": 2,
        "identity": {**state["identity"], "keep": 1.0},
        "visits": None,
        "feedback": {"book": book, "frozen": None, "classes": None, "class_axis": None},
    }


def _from_version_2(state: dict[str, Any], n: int) -> dict[str, Any]:
    """It had one round in an epoch, whose visits were counted as soon as it was planned."""
    feedback, settings = state["feedback"], state["identity"]
    observed, schedule = _observations_of(feedback["book"], n), None
    if state["order"] is not None:
        rounds = [{"order": state["order"], "rates": None}]
        if state["visits"] is not None:
            credit, wait = state["visits"]
            rounds[0] |= {"credit": credit.float(), "wait": (wait - (wait > 0).long()).float()}
        if (frozen := feedback["frozen"]) is not None and frozen[0] == state["solve"] + 1:
            rounds.append({"ledger": _observations_of(frozen[1], n)})
        in_its_first_epoch = state["epoch"] == state["solve"] * settings["refresh_every"]
        schedule = {
            "solve": state["solve"],
            "batch_size": settings["batch_size"],
            "num_replicas": settings["num_replicas"],
            "trained": state["position"] if in_its_first_epoch else _WHOLE_EPOCH,
            "outdated": state["outdated"],
            "rounds": rounds,
        }
    return state | {
        "version": 3,
        "identity": {**settings, "rounds": 1},
        "expects_feedback": bool(observed["tables"]),
        "idle": 0,
        "ledger": observed,
        "head": [feedback["classes"], feedback["class_axis"]],
        "schedule": schedule,
    }


def _from_version_3(state: dict[str, Any], n: int) -> dict[str, Any]:
    """It had no weights and no gradients, and held all observations for each unplanned round."""
    settings, points = state["identity"], state["points"]
    saved = state["schedule"] or {
        **settings,
        "solve": 0,
        "trained": 0,
        "outdated": False,
        "rounds": [],
    }
    observed = _in_parts(state["ledger"])
    scores = observed["parts"][0]["scores"] if observed["parts"] else torch.full([n], torch.nan)
    layout = {
        "n": round(settings["keep"] * n),
        "batch_size": saved["batch_size"],
        "drop_last": settings["drop_last"],
        "replicas": saved["num_replicas"],
        "rounds": settings["rounds"],
    }
    rounds = [
        {**each, "ledger": _in_parts(each["ledger"])} if "ledger" in each else each
        for each in saved["rounds"]
    ]
    return state | {
        "version": 4,
        "identity": {**settings, "weights": None},
        "observed_steps": _WHOLE_EPOCH if state["expects_feedback"] else 0,
        "ledger": observed | {"tables": {"scores": scores}},
        "points": () if points is None else (points,),
        "schedule": {**saved, "layout": layout, "rounds": rounds},
    }


def _from_version_4(state: dict[str, Any], n: int) -> dict[str, Any]:
    """It had a table for each possible loss, and did not record warmup, lengths or the kernel."""
    ledger, schedule = state["ledger"], state["schedule"]
    parts = [*({**each, **ledger["tables"]} for each in ledger["parts"][:1]), *ledger["parts"][1:]]
    whole = {each["name"]: each for each in parts}
    ledger = _with_one_table({**ledger, "parts": parts}, whole, n)
    if parts:
        ledger["tables"] = {"scores": ledger["parts"][0]["scores"]}
    rounds = [
        {**each, "ledger": _with_one_table(each["ledger"], whole, n)} if "ledger" in each else each
        for each in schedule["rounds"]
    ]
    return state | {
        "version": 5,
        "ledger": ledger,
        "points": ({}, *state["points"]),
        "schedule": {**schedule, "rounds": rounds},
    }


def _from_version_5(state: dict[str, Any]) -> dict[str, Any]:
    """With several rounds, it recorded the kernel's scale after halving the automatic bandwidth."""
    tuning, *points = state["points"]
    if tuning.get("kernel") is not None and state["identity"]["rounds"] > 1:
        name, bandwidth, scale, rank = ast.literal_eval(tuning["kernel"])
        tuning = {
            **tuning,
            "kernel": str([name, bandwidth, scale if bandwidth else 2 * scale, rank]),
        }
    return state | {"version": 6, "points": (tuning, *points)}


def _with_one_table(ledger: Mapping[str, Any], whole: Mapping[str, Any], n: int) -> dict[str, Any]:
    """That of the loss which stands. A round held only its rows that differ from the `whole`."""
    parts = {each["name"]: each for each in ledger["parts"]}
    marks = [parts.pop("marks")] if "marks" in parts else []
    if not parts:
        return dict(ledger)
    votes = {loss: (ayes, cast) for loss, ayes, cast in ledger["votes"]}
    loss = Verdict(n, tuple(parts), ledger["doubted"], ledger["heard"], votes).loss
    table: dict[str, Any] = {**parts[loss], "candidates": tuple(parts), "rows": None}
    if (rows := parts[loss]["rows"]) is not None:
        for name in ("residuals", "scores"):
            table[name] = whole[loss][name].float().index_put((rows,), table[name].float())
    return {**ledger, "parts": (table, *marks)}


def _in_parts(observed: Mapping[str, Any]) -> dict[str, Any]:
    parts = [
        {"name": loss, "rows": None, "residuals": table[:, :-1], "scores": table[:, -1]}
        for loss, table in observed["tables"].items()
    ]
    return {
        "entered": observed["entered"],
        "doubted": False,
        "heard": 0,
        "votes": (),
        "parts": parts,
    }


def _observations_of(book: Mapping[str, Any], n: int) -> dict[str, Any]:
    """A book saved from an accelerator can hold steps that were yet to be entered."""
    tables = {loss: table.cpu().numpy() for loss, table in book["tables"].items()}
    steps = [
        Reading(rows.cpu(), tuple(losses), values.cpu(), int(width))
        for losses, rows, values, width in book["pending"]
    ]
    verdict, entered = Verdict(n, tuple(tables)), book["entered"]
    update = Update(Observations(verdict, True, tables.get(verdict.loss), entered))
    for step in steps:
        update.enter_step(step)
    # The other candidates keep only their names, since the last migration drops their tables.
    table, standing = update.result.table, update.result.verdict.candidates
    kept = {} if table is None else dict.fromkeys(standing, torch.from_numpy(table))
    return {"tables": kept, "entered": update.result.entered}
