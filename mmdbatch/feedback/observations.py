"""Each sample's latest residual and score."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import torch

from ..support.arrays import Bools, Floats, Ints
from .detection.decision import Verdict
from .losses import GRADIENT, MSE
from .readings import REFUTED, Reading

EXACT_WIDTH = 32  # wider residuals are rounded to bfloat16, so that a state takes half the room
_ASTRAY = 0.1  # if this share of the targets change between visits, the rows were mixed up
_FEWEST_ASTRAY = 8
_ROUNDING = 0.01  # of a target, in bfloat16 too
_JITTER = 0.25  # of the targets' spread: a smaller change between visits is only augmentation


@dataclass(frozen=True)
class Observations:
    """Holds what has been observed up to some moment. It never changes, so it can be shared.

    The table has a row for each sample: its residual, then its score. Those of unobserved samples
    are NaN, and so are those that were read under a loss that has since proved to be wrong.
    """

    verdict: Verdict
    keeps_residuals: bool = True
    table: Floats | None = None  # None before the first step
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
        again = ~np.isnan(latest - first)
        spread = first[again].std(dtype=float) if again.any() else 0
        # Mixing a target with its like changes it by rounding alone.
        rounding = _ROUNDING * np.minimum(np.abs(first), spread)
        changed = np.flatnonzero(np.abs(first - latest) > rounding)
        too_many = max(_ASTRAY * np.count_nonzero(again), _FEWEST_ASTRAY)
        if len(changed) < too_many:
            return False
        # Targets that the loop mixes or jitters are new values, or turn whole ones into fractions.
        was, now = first[changed], latest[changed]
        of_another = np.isin(now, first) & ((was == was.round()) == (now == now.round()))
        if self.loss != MSE:  # a mix with a share near 0 is another's target, but few mixes recur
            of_another &= np.isin(was, latest)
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
        if self.table is None or self.loss == GRADIENT:
            return None
        return np.ascontiguousarray(self.table[:, -1])  # a plan reads it many times

    @property
    def residuals(self) -> Floats | None:
        return None if self.table is None or self.table.shape[1] == 1 else self.table[:, :-1]

    def residuals_of(self, rows: Ints) -> Floats:
        """Far quicker than indexing `residuals`, whose rows are not contiguous."""
        assert self.table is not None
        return self.table.take(rows, 0)[..., :-1]

    def without(self, rows: Ints) -> Observations:
        copy = Update(self).result
        if copy.table is not None:
            copy.table[rows] = np.nan
        return replace(copy, marks=None)


class Update:
    """Owns copies of the arrays of some observations, into which it enters readings."""

    def __init__(self, before: Observations) -> None:
        table, marks = (None if a is None else a.copy() for a in (before.table, before.marks))
        self.result = replace(before, table=table, marks=marks)

    def enter_gradient(self, reading: Reading) -> None:
        before, (rows, values, _) = self.result, self._real(reading)
        verdict = before.verdict.after_gradient(reading.losses[:-1], values[:, :, -1])
        table = self._table_under(verdict)
        if verdict.loss == GRADIENT:
            table = _widened(table, before.n, width := self._width(reading))
            _enter(table, rows, values[:, -1], width, refutable=False)
        self.result = replace(before, verdict=verdict, table=table)

    def enter_step(self, reading: Reading) -> None:
        before, (rows, values, real) = self.result, self._real(reading)
        table = self._table_under(verdict := self.verdict_after(reading))
        if verdict.loss != GRADIENT:  # whose rows come with the gradient
            table = _widened(table, before.n, width := self._width(reading))
            found = values[:, reading.losses.index(verdict.loss)]
            _enter(table, rows, found, width, len(reading.losses) > 1)
        marks = None if reading.marks is None else self._marked(rows, reading.marks.numpy()[real])
        entered = before.entered + len(rows)
        self.result = replace(before, verdict=verdict, table=table, entered=entered, marks=marks)

    def verdict_after(self, reading: Reading) -> Verdict:
        before, (rows, values, real) = self.result, self._real(reading)
        # Only the first pass can raise a doubt: later, a loop may begin to mix its targets.
        early = max(before.n - before.entered, 0)
        doubts = reading.doubts is not None and bool(reading.doubts.numpy()[real][:early].any())
        refuted = list(compress(reading.losses, (values[:, :, -1] == REFUTED).any(0)))
        verdict = before.verdict.after_step(reading.losses, refuted, reading.guessed, doubts)
        return verdict.after_a_pass() if len(rows) >= early else verdict

    def _table_under(self, verdict: Verdict) -> Floats | None:
        """A wrong guess leaves nothing. Where the loop itself has changed, the older rows stay."""
        before = self.result
        guessed_wrong = verdict.loss in (*before.verdict.candidates, GRADIENT)
        if verdict.loss != before.loss and guessed_wrong:
            return _widened(None, before.n, 0)
        return before.table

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
