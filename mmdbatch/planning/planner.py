"""The plan of one round, in three steps: each sample's rate, the samples, and their batches."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial

import numpy as np
from torch import Tensor

from ..data.reading import Samples
from ..feedback.steps import MSE, PER_SAMPLE, SCORES
from ..feedback.table import Table
from ..kernel.geometry import Block, Geometry
from ..solvers import Solver
from ..solvers.problem import Choice, History, Outcome
from ..support.arrays import Floats, Ints
from ..support.devices import on, plain_torch, take
from ..support.randomness import seeded
from . import selection
from .batching import Batcher
from .cells import Cell, make_cells
from .layout import Layout
from .scores import filled_residuals, has_safe_scores, selection_scores, with_predicted
from .selection import Visits
from .sharpness import Restraint, Sharpness, only_noise_is_left, sharpness
from .weights import SampleWeights

_SOLVE_STREAM = 0
_OVER_ANY_CREDIT = 8.0
Residuals = Callable[[], Floats | None]  # of every sample, filled in only if they are needed


@dataclass(frozen=True)
class Plan:
    """A round's samples in their order, and how they came to be chosen."""

    order: Ints  # batch after batch
    rates: Floats | None = None  # the credit that each sample earns in the round
    converged: bool = True
    history: History | None = None
    sharpness: Sharpness | None = None  # if it goes by scores
    restraint: Restraint = Restraint.NONE


@dataclass(frozen=True)
class Planner:
    """Plans rounds. A plan depends on its arguments alone, so it can be made ahead, or twice."""

    samples: Samples
    geometry: Geometry | None  # None with features=None
    layout: Layout
    solver: Solver
    seed: int
    warmup: float = 1.0  # passes
    may_shuffle: bool = True  # False where the user has asked for balanced batches, and no sampler
    _unobserved: dict[int, Visits] = field(default_factory=dict, init=False)  # the latest, by solve

    def __post_init__(self) -> None:
        object.__setattr__(self, "layout", self.layout.with_seed(self.seed))
        if self.geometry and (self.selects or self.layout.of_round(0).has_choices):
            self.geometry.require_memory()

    @cached_property
    def selects(self) -> bool:
        """Whether a round holds only some of the samples."""
        layout = self.layout
        return layout.of_round(0).n > 0 and (layout.n < self.samples.n or layout.has_rounds)

    @property
    def counts_visits(self) -> bool:
        return self.selects or self.weights is not None

    @cached_property
    def weights(self) -> SampleWeights | None:
        if self.samples.weights is None:
            return None
        return SampleWeights.of(self.samples.weights, self.samples.targets.classes)

    @cached_property
    def cells(self) -> list[Cell]:
        return make_cells(self.layout, self.samples, self.weights, self.seed)

    def _present(self, number: int) -> list[tuple[Cell, int, int]]:
        """Return the cells of this round, with their places before it in the epoch, and in it."""
        parts = zip(self.cells, self.layout.parts(number), strict=True)
        return [(cell, before, size) for cell, (before, size) in parts if size]

    @property
    def steps_before_selection(self) -> int:
        """The steps in equal turns, if all are observed. Feedback can come a round late."""
        layout, wanted = self.layout, self.warmup * self.samples.n
        epochs, rest = divmod(math.ceil(wanted), max(layout.kept, 1))
        count = len(layout.starts)
        rounds = epochs * count + bisect.bisect_left(layout.starts, rest / layout.per_step)
        if layout.has_rounds and (self.weights is not None or self.warmup > 1):
            rounds += 1  # these count what has been observed, and not what has been served
        epochs, number = divmod(max(rounds, 2 if layout.has_rounds else 1), count)
        return epochs * layout.steps + layout.starts[number]

    def plan(self, number: int, table: Table, visits: Visits | None) -> Plan:
        """Plan this round of the run, from the feedback and the visits before it."""
        layout = self.layout.of_round(number)
        if not layout.n:
            return Plan(np.empty(0, np.int64))
        rng = seeded(self.seed, _SOLVE_STREAM, number)
        residuals = cache(partial(filled_residuals, table, self.samples.targets.classes))
        with plain_torch():
            rates, sharp = self._rates(number, table, visits)
            restraint = self._restraint(number, table, sharp)
            rows, block = self._choose(number, table, visits, rates, sharp, residuals, rng)
            batcher, geometry, outcome = self._batcher, self.geometry, Outcome(rows)
            parts = batcher.parts(rows, layout, number == 0)
            if geometry is None or restraint:
                by_class = restraint is not Restraint.SMALL_CLASSES
                parts = [batcher.dealt(part, by_class, rng) for part in parts]
            elif any(each.has_choices for _, each in parts):
                block = block or self._block(rows, table, residuals)
                stream = self.seed, _SOLVE_STREAM, number
                parts, outcome = batcher.balanced(parts, geometry, block, self.solver, rng, stream)
        earned = None if rates is None else rates.astype(np.float32)
        order = batcher.joined(parts, layout, number == 0, rng)
        return Plan(order, earned, outcome.converged, outcome.history, sharp, restraint)

    # Each sample's rate

    def _rates(
        self, number: int, table: Table, visits: Visits | None
    ) -> tuple[Floats | None, Sharpness | None]:
        """Return no rates while the samples take equal turns, and no sharpness without scores."""
        weights, classes = self.weights, self.samples.targets.classes
        by_scores = self.selects and has_safe_scores(table)
        if visits is None or not (by_scores and self._is_warm(table, visits)):
            return None if weights is None else self._weighted_rates(number), None
        scores = selection_scores(table, self.geometry)
        sharp = sharpness(table, scores, self.geometry, self._shares)
        if self.warmup < 1 and table.loss != MSE and np.isnan(scores).any():
            scores = with_predicted(scores, visits, self.geometry, classes)
        in_rounds = self.layout.rounds > 1
        floor = selection.LEAST_FAVOUR_IN_ROUNDS if in_rounds else selection.LEAST_FAVOUR
        favoured = selection.favour(scores, sharp, floor)
        if weights is not None:
            return self._weighted_rates(number, favoured), sharp
        if not visits.all_served:
            favoured = selection.raise_unseen(favoured, visits, table.entered / table.n)
        cells = [(cell.rows, size) for cell, _, size in self._present(number)]
        return selection.visit_rates(favoured, classes, cells), sharp

    def _weighted_rates(self, number: int, favoured: Floats | None = None) -> Floats:
        rates = np.zeros(self.samples.n)
        for cell, _, size in self._present(number):
            assert cell.weights is not None
            own = None if favoured is None else favoured[cell.rows]
            rates[cell.rows] = cell.weights.rates(size, own, self.samples.n * cell.share)
        return rates

    def _is_warm(self, table: Table, visits: Visits) -> bool:
        """Say whether the equal turns of the warm-up are over."""
        # Selecting within its first pass raises a regression's error.
        wanted = (max(self.warmup, 1) if table.loss == MSE else self.warmup) * table.n
        given = table.scores if table.loss == SCORES and self.warmup <= 1 else None
        if given is not None and not np.isnan(given).any():
            return True
        if self.weights is not None:  # a light sample may wait for long, so visits are counted
            return table.entered >= wanted
        if self.warmup > 1:
            return visits.all_served and table.entered >= wanted
        return int(np.count_nonzero(visits.wait >= 0)) >= wanted

    def visits_without_feedback(self, solve: int) -> Visits:
        """Return the visits before this solve, if all rounds were served and none observed."""
        if self.weights is None or not self.layout.steps:
            return Visits.none_yet(self.samples.n, self.seed)
        known = ((done, each) for done, each in [*self._unobserved.items()] if done <= solve)
        done, visits = next(known, None) or (0, self._no_weighted_visits())
        count = len(self.layout.starts)
        for number in range(done * count, solve * count):
            rates = self._weighted_rates(number)
            due = self._due(number, visits, rates, ahead=count - 1 - number % count)
            visits = visits.after(due, rates.astype(np.float32))
        self._unobserved.clear()
        self._unobserved[solve] = visits
        return visits

    def _no_weighted_visits(self) -> Visits:
        credit = np.zeros(self.samples.n, np.float32)
        for cell in self.cells:
            assert cell.weights is not None
            credit[cell.rows] = cell.weights.first_credits(cell.seed)
        return Visits(credit, np.full(self.samples.n, -1, np.float32))

    # The samples

    def _choose(
        self,
        number: int,
        table: Table,
        visits: Visits | None,
        rates: Floats | None,
        sharp: Sharpness | None,
        residuals: Residuals,
        rng: np.random.Generator,
    ) -> tuple[Ints, Block | None]:
        """Return the round's samples in a random order, and any kernel that was made for that."""
        present, (solve, place) = self._present(number), divmod(number, len(self.layout.starts))
        if self.weights is not None:
            assert visits is not None and rates is not None
            ahead = len(self.layout.starts) - 1 - place if table.values is None else 0
            return rng.permutation(self._due(number, visits, rates, ahead)), None
        if not self.selects:
            everyone = [cell.shuffled(n, number == 0, rng) for cell, _, n in present]
            return np.concatenate(everyone), None
        if visits is None or rates is None:
            known = None if table.values is None else visits
            turns = (cell.turn(solve, slice(at, at + n), known, rng) for cell, at, n in present)
            return np.concatenate([*turns]), None
        by_credit = self.geometry is None or (sharp is not None and not sharp.strength)
        chosen, block = self._selected(number, visits, rates, None if by_credit else residuals, rng)
        return rng.permutation(chosen), block

    def _due(self, number: int, visits: Visits, rates: Floats, ahead: int) -> Ints:
        present = self._present(number)
        return np.concatenate([cell.due(visits, rates, n, number, ahead) for cell, _, n in present])

    def _selected(
        self,
        number: int,
        visits: Visits,
        rates: Floats,
        residuals: Residuals | None,
        rng: np.random.Generator,
    ) -> tuple[Ints, Block | None]:
        """Choose the samples that are most due. With `residuals`, the solver decides near ties."""
        size, count, n = self.layout.of_round(number).n, len(self.layout.starts), self.samples.n
        gap, geometry = selection.longest_gap(self.layout.kept / n, count), self.geometry
        if len(self.cells) > 1:
            gap -= 2 * count  # a small cell's next turn can be two epochs away
        block = None
        if residuals is None or geometry is None:
            chosen, _, credit = visits.due(rates, size, gap, 0)
        else:
            share, delta = geometry.mode.free_share, residuals()
            most_free = None if share is None else int(share * size)
            start, free, credit = visits.due(rates, size, gap, most_free)
            delta = np.ones((n, 1), np.float32) if delta is None else delta
            block = geometry.for_residuals(delta, np.arange(n)) if geometry.exact else None
            terms = partial(_terms_of_choice, geometry, block, delta, free, start - rates)
            choice = Choice(start, rates, free, credit, terms, geometry.mode)
            chosen = self.solver.choose(choice, rng)
        if len(self.cells) == 1:
            return np.flatnonzero(chosen), block
        # The choice has only the right total, so credit makes up each cell's own count.
        claim = credit + _OVER_ANY_CREDIT * (chosen + 2 * visits.forced(rates, gap))
        due = [cell.most_due(claim, places) for cell, _, places in self._present(number)]
        return np.concatenate(due), block

    # The batches

    @cached_property
    def _batcher(self) -> Batcher:
        return Batcher(self.samples, self.cells, self.weights)

    def shuffles(self, table: Table) -> bool:
        """Say whether the classes are small, and nothing has shown that the loss needs no pairs."""
        return self.has_small_classes and table.loss not in PER_SAMPLE

    @cached_property
    def has_small_classes(self) -> bool:
        if (classes := self.samples.targets.classes) is None or not self.may_shuffle:
            return False
        small = [cell.has_small_classes(classes) for cell in self.cells]
        return bool(np.average(small, weights=[cell.layout.n for cell in self.cells]) > 0.5)

    @property
    def _shares(self) -> Floats | None:
        return None if self.weights is None else self.weights.values

    def _restraint(self, number: int, table: Table, sharp: Sharpness | None) -> Restraint:
        """Return the reason, if there is one, not to balance this round."""
        if self.shuffles(table):
            return Restraint.SMALL_CLASSES
        if sharp is not None and not math.isnan(sharp.agreement):  # selection has measured it
            return Restraint.NONE if sharp.strength else Restraint.NOISE
        layout, solve = self.layout, number // len(self.layout.starts)
        served = solve * layout.kept + sum(before for before, _ in layout.parts(number))
        in_first_pass = served + layout.per_step <= self.samples.n
        if self.geometry is None or self.geometry.of_signals or in_first_pass:
            return Restraint.NONE
        noise = only_noise_is_left(table, self.geometry, self._shares)
        return Restraint.NOISE if noise else Restraint.NONE

    def _block(self, rows: Ints, table: Table, residuals: Residuals) -> Block:
        """Make the kernel under which the batches of these samples are balanced."""
        geometry, rows, seen = self.geometry, np.sort(rows), table.residuals
        assert geometry is not None
        with geometry.round_threads():
            any_seen = seen is not None and not np.isnan(seen[:, 0][rows]).all()
            if any_seen and (delta := residuals()) is not None:
                return geometry.for_residuals(delta.take(rows, 0), rows)
            if self.counts_visits:  # selection or weights make each round another set
                return geometry.for_residuals(geometry.untrained_residuals[rows], rows)
            return geometry.block


def _terms_of_choice(
    geometry: Geometry, block: Block | None, residuals: Floats, free: Ints, surplus: Floats
) -> tuple[Tensor, Tensor]:
    """Return the free rows of the factor Φ, and Φᵀ·surplus."""
    with geometry.round_threads():
        if block is not None:
            matrix = block.factor.matrix
            return take(matrix, free), on(matrix, surplus) @ matrix
        product = geometry.for_choice(residuals)
        return product.matrix(free), product.combination(surplus)
