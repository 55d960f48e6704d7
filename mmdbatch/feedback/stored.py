"""Observations as plain values and tensors, and back, with every size checked.

torch.distributed.checkpoint loads into the state of a fresh sampler, key by key, and takes a tuple
as one value. So every dict outside a tuple has the same keys and shapes in every state.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.arguments import check_int
from ..support.arrays import Floats, Ints
from .detection.decision import Verdict
from .losses import LOSSES
from .observations import Observations
from .readings import MAX_WIDTH

Stored = Mapping[str, Any]
_MARKS = "marks"  # they are stored like the table of a loss


def store_observations(observed: Observations) -> dict[str, Any]:
    """The table's scores stand apart, since every state has room for them."""
    stored = store_difference(observed, Observations.none_yet(observed.n))
    if observed.table is not None:
        scores = stored["parts"][0].pop("scores")
    else:
        scores = torch.full([observed.n], torch.nan, dtype=torch.float32, device="cpu")
    return stored | {"tables": {"scores": scores}}


def read_observations(stored: Stored, empty: Observations) -> Observations:
    scores, tables = stored["tables"]["scores"], stored["parts"]
    stored_floats(scores, "scores", empty.n)
    tables = [{**table, "scores": scores} for table in tables[:1]] + [*tables[1:]]
    return read_difference({**stored, "parts": tables}, empty)


def store_difference(observed: Observations, base: Observations) -> dict[str, Any]:
    """Only the rows that differ from `base`, which are those of a round or two."""
    known, tables, verdict = _arrays(base), list[dict[str, Any]](), observed.verdict
    for name, values in _arrays(observed).items():
        rows = None
        if name in known and known[name].shape == values.shape:
            changed = np.flatnonzero((known[name].view(np.int32) != values.view(np.int32)).any(1))
            rows, values = torch.from_numpy(changed), values[changed]
        residuals, scores = _compact(values[:, :-1]), torch.from_numpy(values[:, -1].copy())
        tables.append({"name": name, "rows": rows, "residuals": residuals, "scores": scores})
    if tables:
        tables[0]["candidates"] = verdict.candidates
    return {
        "entered": observed.entered,
        "doubted": verdict.doubted,
        "heard": verdict.heard,
        "votes": tuple((loss, *count) for loss, count in verdict.votes.items()),
        "parts": tuple(tables),
    }


def read_difference(stored: Stored, base: Observations) -> Observations:
    tables = {each["name"]: _read_table(each, base) for each in stored["parts"]}
    marks, entered = tables.pop(_MARKS, None), check_int("entered", stored["entered"], 0)
    votes = {loss: (int(ayes), int(cast)) for loss, ayes, cast in stored["votes"]}
    heard = check_int("heard", stored["heard"], 0)
    candidates = tuple(stored["parts"][0]["candidates"]) if tables else ()
    verdict = Verdict(base.n, candidates, bool(stored["doubted"]), heard, votes)
    if not set(candidates) <= set(LOSSES) or (tables and [*tables] != [verdict.loss]):
        raise ValueError(f"its tables {[*tables]} do not fit its losses {candidates}")
    table = tables.get(verdict.loss)
    return replace(base, verdict=verdict, table=table, entered=entered, marks=marks)


def _read_table(stored: Stored, base: Observations) -> Floats:
    if (name := stored["name"]) not in (*LOSSES, _MARKS):
        raise ValueError(f"it has a table for the unknown loss {name!r}")
    rows = None if stored["rows"] is None else stored_rows(stored["rows"], "rows", None, base.n)
    count, width = base.n if rows is None else len(rows), stored["residuals"].shape[1]
    if width > MAX_WIDTH or (name == _MARKS and width != 1):
        raise ValueError(f"its table {name!r} has {width} columns")
    residuals = stored_floats(stored["residuals"], "residuals", count, width)
    if not base.keeps_residuals and name != _MARKS:
        residuals = residuals[:, :0]
    values = np.column_stack([residuals, stored_floats(stored["scores"], "scores", count)])
    if rows is None:
        return values
    table = _arrays(base)[name].copy()
    table[rows] = values
    return table


def _arrays(observed: Observations) -> dict[str, Floats]:
    tables = {} if observed.table is None else {observed.loss: observed.table}
    return tables if observed.marks is None else {**tables, _MARKS: observed.marks}


def _compact(values: Floats) -> Tensor:
    """In bfloat16 if that loses nothing."""
    copy = np.array(values, np.float32)
    halved = not (copy.view(np.uint32) & 0xFFFF).any()
    return torch.from_numpy(copy).to(torch.bfloat16 if halved else torch.float32)


def stored_floats(tensor: Tensor, name: str, *shape: int) -> Floats:
    if tensor.shape != shape or not tensor.is_floating_point():
        raise ValueError(
            f"its {name} are {tensor.dtype} of shape {tuple(tensor.shape)}, not {shape}"
        )
    return np.asarray(tensor.cpu().float())


def stored_rows(tensor: Tensor, name: str, count: int | None, n: int) -> Ints:
    rows = np.asarray(tensor.cpu())
    fitting = rows.ndim == 1 and rows.dtype.kind == "i" and count in (None, len(rows))
    if not fitting or ((rows < 0) | (rows >= n)).any():
        raise ValueError(f"its {name} must be {count or 'some'} indices from 0 to {n - 1}")
    return rows.astype(np.int64, copy=False)
