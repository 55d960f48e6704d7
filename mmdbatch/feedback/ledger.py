"""Each sample's latest residual and score."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..support.arrays import Floats, Ints
from .forms import BCE, PROBABILITIES
from .readings import REFUTED, Reading


@dataclass(frozen=True)
class Ledger:
    """What has been observed up to some moment. It never changes, so it can be shared freely.

    While several losses fit the steps there is a table for each, the likeliest first, so that a
    guess made late loses nothing. A table has a row for each sample: its residual, then its score.
    The rows of unobserved samples are NaN.
    """

    n: int
    keeps_residuals: bool = True
    tables: Mapping[str, Floats] = field(default_factory=dict)
    entered: int = 0  # rows so far, with repeats

    @property
    def loss(self) -> str:
        return next(iter(self.tables), "auto")

    @property
    def scores(self) -> Floats | None:
        return self.tables[self.loss][:, -1] if self.tables else None

    @property
    def residuals(self) -> Floats | None:
        table = self.tables.get(self.loss)
        return None if table is None or table.shape[1] == 1 else table[:, :-1]

    def after(self, readings: Iterable[Reading]) -> Ledger:
        tables, entered = self._copies(), self.entered
        for reading in readings:
            rows, values = reading.rows.numpy(), reading.values.numpy()
            if not (real := (rows >= 0) & (rows < self.n)).all():
                rows, values = rows[real], values[real]
            entered += len(rows)
            width = int(reading.width) if self.keeps_residuals else 0
            possible = _possible(list(tables), reading.losses, values, decide=entered >= self.n)
            tables = {loss: self._fitted(tables, loss, width) for loss in possible}
            for loss, table in tables.items():
                found = values[:, reading.losses.index(loss)]
                _enter(table, rows, found, width, len(reading.losses) > 1)
        return Ledger(self.n, self.keeps_residuals, tables, entered)

    def without(self, rows: Ints) -> Ledger:
        tables = self._copies()
        for table in tables.values():
            table[rows] = np.nan
        return Ledger(self.n, self.keeps_residuals, tables, self.entered)

    def _copies(self) -> dict[str, Floats]:
        return {loss: table.copy() for loss, table in self.tables.items()}

    def _fitted(self, tables: dict[str, Floats], loss: str, width: int) -> Floats:
        """The table for `loss`, with room for `width`. A new loss starts from the last one's."""
        if not tables:
            return np.full((self.n, width + 1), np.nan, np.float32)
        table = tables[loss] if loss in tables else next(iter(tables.values())).copy()
        if (missing := width + 1 - table.shape[1]) > 0:  # as when sequences become longer
            unseen, table = np.isnan(table[:, 0]), np.insert(table, [-1] * missing, 0, axis=1)
            table[unseen] = np.nan
        return table


def _possible(before: list[str], read: tuple[str, ...], values: Floats, decide: bool) -> list[str]:
    """The losses that fit all steps so far. With `decide`, only the likeliest is kept."""
    if len(read) == 1:
        return [*read]
    standing = [loss for loss in before if loss in read] or [*read]
    refuted = (values[:, :, -1] == REFUTED).any(0)
    fitting = [loss for loss in standing if not refuted[read.index(loss)]] or standing[-1:]
    if decide:  # logits can stay between 0 and 1 for any time, so BCE is never given up
        return [PROBABILITIES, BCE] if fitting[0] == PROBABILITIES else fitting[:1]
    return fitting


def _enter(table: Floats, rows: Ints, found: Floats, width: int, refutable: bool) -> None:
    """A broken sample keeps its older entry. Of a repeated one, the last counts."""
    if not (whole := np.isfinite(found[:, 0])).all():
        rows, found = rows[whole], found[whole]
    entries = np.zeros((len(rows), table.shape[1]), np.float32)
    entries[:, :width], entries[:, -1] = found[:, :width], found[:, -1]
    if refutable:
        entries[found[:, -1] == REFUTED, -1] = np.nan
    table[rows] = entries
