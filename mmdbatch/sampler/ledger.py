"""Each sample's latest residual and uncertainty."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..planning.planner import Evidence
from ..support.arrays import Floats, Ints
from ..support.devices import CPU, fetched, group_sums
from .residuals import REFUTED

_entering = threading.RLock()  # a background solve and state_dict() can enter the same steps


class Ledger:
    """All is kept in `book`, a dict of plain values and tensors that a state can hold as it is.

    Steps wait in its "pending" list, on their device, until somebody reads the tables. While
    several losses fit the targets there is a table for each, so that a guess made late loses
    nothing. A table's last column is the uncertainty, and its unobserved rows are NaN.
    """

    def __init__(self, n: int, book: dict[str, Any]) -> None:
        self.n, self.book = n, book

    @classmethod
    def empty(cls, n: int, possible: Sequence[str]) -> Ledger:
        return cls(n, {"possible": list(possible), "tables": {}, "pending": [], "entered": 0})

    def copy(self) -> Ledger:
        with _entering:
            tables = {loss: table.to(CPU, copy=True) for loss, table in self.book["tables"].items()}
            return Ledger(
                self.n, {**self.book, "tables": tables, "pending": [*self.book["pending"]]}
            )

    def __bool__(self) -> bool:
        return bool(self.book["tables"] or self.book["pending"])

    @property
    def loss(self) -> str:
        return str(self.book["possible"][0]) if self.table() is not None else "auto"

    def add(self, losses: Sequence[str], rows: Tensor, values: Tensor, width: Tensor | int) -> None:
        """Negative `rows` are padding, and so are the residuals' columns from `width` on."""
        self.book["pending"].append([list(losses), rows, values, width])
        if values.is_cpu:
            self.table()

    def table(self) -> Tensor | None:
        with _entering:
            pending = self.book["pending"]
            host = iter(fetched([p for step in pending for p in step if isinstance(p, Tensor)]))
            for losses, *parts in pending:
                rows, values, width = (next(host) if isinstance(p, Tensor) else p for p in parts)
                self._enter(losses, rows.numpy(), values.numpy(), int(width))
            pending.clear()
            table: Tensor | None = self.book["tables"].get(self.book["possible"][0])
            return table

    def forget(self, rows: Ints) -> None:
        self.table()
        for table in self.book["tables"].values():
            table.numpy()[rows] = np.nan

    def _enter(self, losses: list[str], rows: Ints, values: Floats, width: int) -> None:
        book, real = self.book, (rows >= 0) & (rows < self.n)
        possible, tables = book["possible"], book["tables"]
        if len(losses) == 1:
            latest = tables.get(losses[0], tables.get(possible[0]))
            possible, tables = losses, {} if latest is None else {losses[0]: latest}
        elif len(possible) > 1:
            refuted = (values[real, :, -1] == REFUTED).any(0)
            possible = [loss for loss in possible if not refuted[losses.index(loss)]]
        book["entered"] += int(real.sum())
        book["possible"] = possible[:1] if book["entered"] >= self.n else possible
        book["tables"] = {loss: self._widened(tables.get(loss), width) for loss in book["possible"]}
        for loss, table in book["tables"].items():
            # Of a repeated sample the first copy counts. A broken one keeps its older residual.
            found = values[:, losses.index(loss)]
            whole = np.flatnonzero(real & np.isfinite(found[:, 0]))[::-1]  # the last write stays
            found, entries = found[whole], np.zeros((len(whole), table.shape[1]), np.float32)
            entries[:, :width] = found[:, :width]
            entries[:, -1] = np.where(found[:, -1] == REFUTED, np.nan, found[:, -1])
            table.numpy()[rows[whole]] = entries

    def _widened(self, table: Tensor | None, width: int) -> Tensor:
        if table is None:
            return torch.full((self.n, width + 1), torch.nan, dtype=torch.float32, device=CPU)
        if (missing := width + 1 - table.shape[1]) > 0:  # sequences have become longer
            table = torch.hstack([pad(table[:, :-1], (0, missing)), table[:, -1:]])
            table[table[:, 0].isnan()] = torch.nan
        return table

    def evidence(self, classes: Ints | None) -> Evidence | None:
        """None before any feedback. Unobserved samples get their class's mean residual."""
        table = self.table()
        if table is None or (unseen := table[:, 0].isnan()).all():
            return None
        scores, observed = table[:, -1].numpy().copy(), ~unseen.numpy()
        residuals = table[:, :-1].nan_to_num()
        if largest := float(residuals.abs().max()):
            residuals /= largest  # so that squares and sums stay finite
            if unseen.any():
                fill = _typical(residuals, np.flatnonzero(observed), classes)
                residuals = torch.where(unseen[:, None], fill, residuals)
        return Evidence(
            residuals if largest else None, observed, None if np.isnan(scores).all() else scores
        )


def _typical(residuals: Tensor, seen: Ints, classes: Ints | None) -> Tensor:
    if classes is None:  # a common residual leaves them the kernel on the inputs
        return residuals[torch.from_numpy(seen)].square().mean(0).sqrt()
    counts = np.bincount(classes[seen], minlength=classes.max() + 1).clip(1)
    sums = group_sums(residuals, seen, classes[seen], len(counts))
    return (sums / torch.from_numpy(counts).to(sums)[:, None])[torch.from_numpy(classes)]
