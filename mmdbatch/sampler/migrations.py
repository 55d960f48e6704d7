"""The sampler states of earlier releases, brought up to date.

It imports nothing of the library, so that no later change can alter how an old state is read.
"""

import ast
import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

STATE_VERSION = 6
_WHOLE_EPOCH = 2**62  # steps


def upgraded(stored: Mapping[str, Any], n: int) -> Mapping[str, Any]:
    """Return the state in today's format. `n` is the number of samples."""
    state = dict(stored)
    if state["version"] == 1:
        state = _from_version_1(state)
    if state["version"] == 2:
        state = _from_version_2(state, n)
    if state["version"] == 3:
        state = _from_version_3(state, n)
    if state["version"] == 4:
        state = _from_version_4(state)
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


def _from_version_4(state: dict[str, Any]) -> dict[str, Any]:
    """It had a table for each possible loss, and did not record warmup, lengths or the kernel."""
    ledger, schedule = state["ledger"], state["schedule"]
    parts = [*({**each, **ledger["tables"]} for each in ledger["parts"][:1]), *ledger["parts"][1:]]
    whole = {each["name"]: each for each in parts}
    ledger = _with_one_table({**ledger, "parts": parts}, whole)
    if parts:
        ledger["tables"] = {"scores": ledger["parts"][0]["scores"]}
    rounds = [
        {**each, "ledger": _with_one_table(each["ledger"], whole)} if "ledger" in each else each
        for each in schedule["rounds"]
    ]
    return state | {
        "version": 5,
        "ledger": ledger,
        "points": ({}, *state["points"]),
        "schedule": {**schedule, "rounds": rounds},
    }


def _from_version_5(state: dict[str, Any]) -> dict[str, Any]:
    """It stored the feedback of a round without a plan as the rows that differ from its table.

    With several rounds, it recorded the kernel's scale after halving the automatic bandwidth.
    """
    (tuning, *points), schedule = state["points"], state["schedule"]
    if tuning.get("kernel") is not None and state["identity"]["rounds"] > 1:
        name, bandwidth, scale, rank = ast.literal_eval(tuning["kernel"])
        tuning = {
            **tuning,
            "kernel": str([name, bandwidth, scale if bandwidth else 2 * scale, rank]),
        }
    rounds = []
    for each in schedule["rounds"]:
        if "order" not in each:
            rounds.append({**each, "ledger": _in_full(each["ledger"], state["ledger"])})
            continue
        # Versions before 5 do not say how hard a round selected, which is only ever shown.
        selected = each["rates"] is not None and state["identity"]["weights"] is None
        sharpness = (1.0, 1.0, math.nan) if selected else None
        rounds.append({"sharpness": sharpness, "converged": True, "restraint": 0, **each})
    ledger = {**state["ledger"], "parts": tuple(state["ledger"]["parts"])[:1]}
    upgraded = {"points": (tuning, *points), "schedule": {**schedule, "rounds": rounds}}
    return state | upgraded | {"version": 6, "ledger": ledger}


def _in_full(ledger: Mapping[str, Any], base: Mapping[str, Any]) -> dict[str, Any]:
    """Fill in the rows of a round's table that are the same as in the state's own."""
    scores = base["tables"]["scores"]
    if not ledger["parts"]:
        return {**ledger, "tables": {"scores": torch.full_like(scores, torch.nan)}}
    part = dict(ledger["parts"][0])
    if (rows := part["rows"]) is not None:
        for name, whole in (("residuals", base["parts"][0]["residuals"]), ("scores", scores)):
            part[name] = whole.float().index_put((rows,), part[name].float())
    return {**ledger, "parts": (part,), "tables": {"scores": part["scores"]}}


def _likeliest(candidates: Iterable[str], ledger: Mapping[str, Any]) -> str:
    """Choose among the losses that were still possible, as version 4 did from its votes."""
    if "gradient" in (candidates := list(candidates)):
        return "gradient"
    refuted = {loss for loss, ayes, cast in ledger["votes"] if ayes < 0.75 * cast}
    standing = [loss for loss in candidates if loss not in refuted] or candidates
    by_gradient = ledger["heard"] > 0 and "bce_on_probabilities" not in standing
    return "mse" if "mse" in standing and (ledger["doubted"] or by_gradient) else standing[0]


def _with_one_table(ledger: Mapping[str, Any], whole: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the likeliest loss's table. A round held only the rows that differ from `whole`."""
    parts = {each["name"]: each for each in ledger["parts"]}
    marks = [parts.pop("marks")] if "marks" in parts else []
    if not parts:
        return dict(ledger)
    loss = _likeliest(parts, ledger)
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
    """Enter the steps that a book from an accelerator still held."""
    tables, entered = {loss: table.cpu() for loss, table in book["tables"].items()}, book["entered"]
    for losses, rows, values, width in book["pending"]:
        real = (rows.cpu() >= 0) & (rows.cpu() < n)
        rows, found = rows.cpu()[real], dict(zip(losses, values.cpu()[real].unbind(1), strict=True))
        standing = [loss for loss in tables if loss in found] or list(found)
        # A score of -1 meant that the targets were not those of this loss.
        fitting = [loss for loss in standing if not (found[loss][:, -1] == -1).any()]
        tables = {
            loss: _with_rows(tables.get(loss), n, rows, found[loss], int(width))
            for loss in fitting or standing[-1:]
        }
        entered += len(rows)
    return {"tables": tables, "entered": entered}


def _with_rows(table: Tensor | None, n: int, rows: Tensor, found: Tensor, width: int) -> Tensor:
    """Write the finite rows into a table of residuals and scores, which grows to their width."""
    table = torch.full([n, width + 1], torch.nan) if table is None else table
    most, finite = max(width, table.shape[1] - 1), found[:, 0].isfinite()
    old, new = (
        torch.hstack([pad(each[:, :size], (0, most - size)), each[:, -1:]])
        for each, size in ((table, table.shape[1] - 1), (found, width))
    )
    return old.index_put((rows[finite],), new[finite])
