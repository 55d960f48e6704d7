"""Each sample's latest residual and score."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
import torch

from ..support.arrays import Bools, Floats, Ints
from .readings import REFUTED, Reading
from .verdict import GRADIENT, MSE, Verdict

EXACT_WIDTH = 32  # wider residuals are rounded to bfloat16, so that a state takes half the room
_ASTRAY = 0.1  # if this share of the targets change between visits, the rows were mixed up
_FEWEST_ASTRAY = 8
_JITTER = 0.25  # of the targets' spread: a smaller change between visits is only augmentation


@dataclass(frozen=True)
class Observations:
    """Holds what has been observed up to some moment. It never changes, so it can be shared.

    There is a table for each loss that is still a candidate, so that a late verdict loses nothing.
    It has a row for each sample: its residual, then its score. Those of unobserved samples are NaN.
    """

    verdict: Verdict
    keeps_residuals: bool = True
    tables: Mapping[str, Floats] = field(default_factory=dict)
    entered: int = 0  # rows so far, with repeats
    marks: Floats | None = None  # of each sample's targets: at its first visit, and at its latest

    @classmethod
    def none_yet(cls, n: int, keeps_residuals: bool = True) -> Observations:
        return cls(Verdict(n), keeps_residuals)

    @property
    def n(self) -> int:
        return self.verdict.n

    @property
    def loss(self) -> str:
        return self.verdict.loss

    @cached_property
    def wants_gradients(self) -> bool:
        return self.verdict.in_trial or (self.verdict.none_of_ours and self.keeps_residuals)

    @cached_property
    def astray(self) -> bool:
        """Whether many samples have come back with the targets of others."""
        if self.marks is None:
            return False
        first, latest = self.marks.T
        again = ~np.isnan(latest)
        changed = np.flatnonzero(again & (first != latest))
        too_many = max(_ASTRAY * np.count_nonzero(again), _FEWEST_ASTRAY)
        if len(changed) < too_many:
            return False
        # Targets that the loop mixes or jitters are new values, or turn whole ones into fractions.
        was, now = first[changed], latest[changed]
        of_another = np.isin(now, first) & ((was == was.round()) == (now == now.round()))
        # Among a million real targets, a tenth of new ones equal some other by chance.
        least = max(too_many, len(changed) / 2) if self.loss == MSE else too_many
        return bool(np.count_nonzero(of_another) >= least)

    @cached_property
    def targets_change(self) -> bool:
        """Whether most samples have come back with new targets, as a diffusion model's do."""
        if self.marks is None:
            return False
        first, latest = self.marks[~np.isnan(self.marks[:, 1])].T
        if len(first) < _FEWEST_ASTRAY:
            return False
        return bool(np.median(np.abs(first - latest)) > _JITTER * first.std(dtype=float))

    @cached_property
    def scores(self) -> Floats | None:
        if self.loss in ("auto", GRADIENT):
            return None
        return np.ascontiguousarray(self.tables[self.loss][:, -1])  # a plan reads it many times

    @property
    def residuals(self) -> Floats | None:
        table = self.tables.get(self.loss)
        return None if table is None or table.shape[1] == 1 else table[:, :-1]

    def residuals_of(self, rows: Ints) -> Floats:
        """Far quicker than indexing `residuals`, whose rows are not contiguous."""
        return self.tables[self.loss].take(rows, 0)[..., :-1]

    def without(self, rows: Ints) -> Observations:
        copy = Update(self).result
        for table in copy.tables.values():
            table[rows] = np.nan
        return replace(copy, marks=None)


class Update:
    """Owns copies of the arrays of some observations, into which it enters readings."""

    def __init__(self, before: Observations) -> None:
        tables = {loss: table.copy() for loss, table in before.tables.items()}
        marks = None if before.marks is None else before.marks.copy()
        self.result = replace(before, tables=tables, marks=marks)

    def enter_gradient(self, reading: Reading) -> None:
        before, (rows, values, _) = self.result, self._real(reading)
        verdict = before.verdict.after_gradient(reading.losses[:-1], values[:, :, -1])
        tables = {
            loss: table for loss, table in before.tables.items() if loss in verdict.candidates
        }
        if verdict.none_of_ours:
            width = self._width(reading)
            tables[GRADIENT] = _widened(tables.get(GRADIENT), before.n, width)
            _enter(tables[GRADIENT], rows, values[:, -1], width, refutable=False)
        self.result = replace(before, verdict=verdict, tables=tables)

    def enter_step(self, reading: Reading) -> None:
        before, (rows, values, real) = self.result, self._real(reading)
        # Only the first pass can raise a doubt: later, a loop may begin to mix its targets.
        early, entered = max(before.n - before.entered, 0), before.entered + len(rows)
        doubts = reading.doubts is not None and bool(reading.doubts.numpy()[real][:early].any())
        refuted = list(compress(reading.losses, (values[:, :, -1] == REFUTED).any(0)))
        verdict = before.verdict.after_step(reading.losses, refuted, reading.guessed, doubts)
        verdict = verdict.after_a_pass() if entered >= before.n else verdict
        width, tables = self._width(reading), {}
        for loss in verdict.candidates:
            table = before.tables.get(loss)
            if loss == GRADIENT:  # its rows come with the gradient
                tables[loss] = _widened(table, before.n, 0)
                continue
            if table is None and before.tables:  # a new loss starts from the last one's table
                table = before.tables[before.loss].copy()
            tables[loss], slot = _widened(table, before.n, width), reading.losses.index(loss)
            _enter(tables[loss], rows, values[:, slot], width, len(reading.losses) > 1)
        marks = None if reading.marks is None else self._marked(rows, reading.marks.numpy()[real])
        self.result = replace(before, verdict=verdict, tables=tables, entered=entered, marks=marks)

    def _marked(self, rows: Ints, found: Floats) -> Floats:
        marks = self.result.marks
        marks = np.full((self.result.n, 2), np.nan, np.float32) if marks is None else marks
        new = np.isnan(marks[rows, 0])
        fresh, earliest = np.unique(rows[new], return_index=True)
        marks[fresh, 0] = found[new][earliest]
        again = np.ones(len(rows), bool)
        again[np.flatnonzero(new)[earliest]] = False
        marks[rows[again], 1] = found[again]
        return marks

    def _real(self, reading: Reading) -> tuple[Ints, Floats, Bools | slice]:
        """Its rows and values without the padding of an exchange, and which rows those are."""
        rows = reading.rows.numpy()
        inside = (rows >= 0) & (rows < self.result.n)
        real = slice(None) if inside.all() else inside
        return rows[real], reading.values.numpy()[real], real

    def _width(self, reading: Reading) -> int:
        return int(reading.width) if self.result.keeps_residuals else 0


def _widened(table: Floats | None, n: int, width: int) -> Floats:
    if table is None:
        return np.full((n, width + 1), np.nan, np.float32)
    if (lacking := width + 1 - table.shape[1]) > 0:  # as when sequences become longer
        unseen, table = np.isnan(table[:, 0]), np.insert(table, [-1] * lacking, 0, axis=1)
        table[unseen] = np.nan
        if width > EXACT_WIDTH:
            table[:, :-1] = _rounded(table[:, :-1])
    return table


def _rounded(residuals: Floats) -> Floats:
    return torch.from_numpy(residuals).bfloat16().float().numpy()


def _enter(table: Floats, rows: Ints, found: Floats, width: int, refutable: bool) -> None:
    """A sample with NaN or inf keeps its older entry. Of a repeated one, the last counts."""
    if not (whole := np.isfinite(found[:, 0])).all():
        rows, found = rows[whole], found[whole]
    entries = np.zeros((len(rows), table.shape[1]), np.float32)
    entries[:, :width], entries[:, -1] = found[:, :width], found[:, -1]
    if table.shape[1] - 1 > EXACT_WIDTH:
        entries[:, :-1] = _rounded(entries[:, :-1])
    if refutable:
        entries[found[:, -1] == REFUTED, -1] = np.nan
    table[rows] = entries
