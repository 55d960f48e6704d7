"""Each sample's latest residual and score."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch

from ..support.arrays import Bools, Floats, Ints
from .forms import BCE, GRADIENT, MSE, PROBABILITIES
from .readings import REFUTED, Reading
from .trial import Trial

EXACT_WIDTH = 32  # wider residuals are rounded to bfloat16, so that a state takes half the room
_ASTRAY = 0.1  # a shuffle changes more of the targets than this, unless one class is nearly all
_FEWEST_ASTRAY = 8
_JITTER = 0.25  # of the targets' spread: a smaller change between visits is only augmentation


@dataclass(frozen=True)
class Ledger:
    """Holds what has been observed up to some moment. It never changes, so it can be shared.

    While several losses fit the steps there is a table for each, the likeliest first, so that a
    guess made late loses nothing. A table has a row for each sample: its residual, then its score.
    The rows of unobserved samples are NaN.
    """

    n: int
    keeps_residuals: bool = True
    tables: Mapping[str, Floats] = field(default_factory=dict)
    entered: int = 0  # rows so far, with repeats
    trial: Trial = field(default_factory=Trial)
    doubted: bool = False  # some targets of the first pass proved no loss
    marks: Floats | None = None  # of each sample's targets: at its first visit, and at its latest

    @property
    def loss(self) -> str:
        if GRADIENT in self.tables or not self.tables:
            return GRADIENT if self.tables else "auto"
        standing = [loss for loss in self.tables if self.trial.allows(loss)] or [*self.tables]
        # The test of a regression is the strict one. Only probabilities can pass it by the way.
        by_gradient = self.trial.heard > 0 and PROBABILITIES not in standing
        return MSE if MSE in standing and (self.doubted or by_gradient) else standing[0]

    @property
    def unsure(self) -> bool:
        """Whether the targets leave the loss open, and no gradient has come to settle it."""
        return self.doubted and not self.trial.heard and [*self.tables] != [MSE]

    @property
    def wants_gradients(self) -> bool:
        return not self.trial.is_over(self.n) or (self.trial.refutes_all and self.keeps_residuals)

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

    @property
    def scores(self) -> Floats | None:
        return None if self.loss in ("auto", GRADIENT) else self.tables[self.loss][:, -1]

    @property
    def residuals(self) -> Floats | None:
        table = self.tables.get(self.loss)
        return None if table is None or table.shape[1] == 1 else table[:, :-1]

    def without(self, rows: Ints) -> Ledger:
        ledger = Draft(self).ledger
        for table in ledger.tables.values():
            table[rows] = np.nan
        return replace(ledger, marks=None)


class Draft:
    """Owns copies of a ledger's arrays, which it changes in place."""

    def __init__(self, before: Ledger) -> None:
        tables = {loss: table.copy() for loss, table in before.tables.items()}
        marks = None if before.marks is None else before.marks.copy()
        self.ledger = replace(before, tables=tables, marks=marks)

    def enter_gradient(self, reading: Reading) -> None:
        ledger, (rows, values, _) = self.ledger, self._real(reading)
        trial, tables = ledger.trial, dict(ledger.tables)
        if not trial.is_over(ledger.n):
            trial = trial.after(reading.losses[:-1], values[:, :, -1])
        if trial.refutes_all:
            width = self._width(reading)
            tables[GRADIENT] = _widened(tables.get(GRADIENT), ledger.n, width)
            _enter(tables[GRADIENT], rows, values[:, -1], width, refutable=False)
        elif trial.heard:
            tables.pop(GRADIENT, None)
        self.ledger = replace(ledger, tables=tables, trial=trial)

    def enter_step(self, reading: Reading) -> None:
        before, (rows, values, real) = self.ledger, self._real(reading)
        # Only the first pass can raise a doubt: later, a loop may begin to mix its targets.
        doubted, early = before.doubted, max(before.n - before.entered, 0)
        if reading.doubts is not None:
            doubted |= bool(reading.doubts.numpy()[real][:early].any())
        width, tables = self._width(reading), {}
        for loss in self._possible(reading, values):
            # A new loss starts from the last one's table.
            old = before.tables.get(loss, before.tables.get(before.loss))
            old = old if old is None or loss in before.tables else old.copy()
            if loss == GRADIENT:  # its rows come with the gradient
                tables[loss] = _widened(before.tables.get(loss), before.n, 0)
                continue
            tables[loss], slot = _widened(old, before.n, width), reading.losses.index(loss)
            _enter(tables[loss], rows, values[:, slot], width, len(reading.losses) > 1)
        self.ledger = replace(
            before,
            tables=tables,
            entered=before.entered + len(rows),
            doubted=doubted and reading.guessed,
            marks=None
            if reading.marks is None
            else self._marked(rows, reading.marks.numpy()[real]),
        )
        self._decide()

    def _possible(self, reading: Reading, values: Floats) -> list[str]:
        """The losses that fit all steps so far."""
        ledger, read, own = self.ledger, reading.losses, list[str]()
        if reading.guessed and ledger.trial.refutes_all and read != (GRADIENT,):
            own = [GRADIENT]
        if reading.guessed and ledger.trial.is_over(ledger.n):
            if ledger.trial.refutes_all:
                return [GRADIENT]
            read = tuple(filter(ledger.trial.allows, read)) or read
        standing = [loss for loss in ledger.tables if loss in read] or [*read]
        refuted = dict(zip(reading.losses, (values[:, :, -1] == REFUTED).any(0), strict=True))
        return ([loss for loss in standing if not refuted[loss]] or standing[-1:]) + own

    def _decide(self) -> None:
        """After a pass without gradients, only the likeliest loss is kept."""
        ledger = self.ledger
        if len(ledger.tables) > 1 and ledger.entered >= ledger.n:
            if ledger.trial.heard or ledger.unsure:
                return
            # Logits can stay between 0 and 1 for any time, so BCE is never given up.
            kept = (PROBABILITIES, BCE) if ledger.loss == PROBABILITIES else (ledger.loss,)
            tables = {loss: table for loss, table in ledger.tables.items() if loss in kept}
            self.ledger = replace(ledger, tables=tables)

    def _marked(self, rows: Ints, found: Floats) -> Floats:
        marks = self.ledger.marks
        marks = np.full((self.ledger.n, 2), np.nan, np.float32) if marks is None else marks
        new = np.isnan(marks[rows, 0])
        fresh, earliest = np.unique(rows[new], return_index=True)
        marks[fresh, 0] = found[new][earliest]
        again = np.ones(len(rows), bool)
        again[np.flatnonzero(new)[earliest]] = False
        marks[rows[again], 1] = found[again]
        return marks

    def _real(self, reading: Reading) -> tuple[Ints, Floats, Bools | slice]:
        """Without the padding of an exchange."""
        rows = reading.rows.numpy()
        inside = (rows >= 0) & (rows < self.ledger.n)
        real = slice(None) if inside.all() else inside
        return rows[real], reading.values.numpy()[real], real

    def _width(self, reading: Reading) -> int:
        return int(reading.width) if self.ledger.keeps_residuals else 0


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
    """A broken sample keeps its older entry. Of a repeated one, the last counts."""
    if not (whole := np.isfinite(found[:, 0])).all():
        rows, found = rows[whole], found[whole]
    entries = np.zeros((len(rows), table.shape[1]), np.float32)
    entries[:, :width], entries[:, -1] = found[:, :width], found[:, -1]
    if table.shape[1] - 1 > EXACT_WIDTH:
        entries[:, :-1] = _rounded(entries[:, :-1])
    if refutable:
        entries[found[:, -1] == REFUTED, -1] = np.nan
    table[rows] = entries
