"""The plan of one round, in three steps: each sample's rate, the samples, and their batches."""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial

import numpy as np
from torch import Tensor

from ..data.reading import Samples
from ..feedback.steps import MSE, PER_SAMPLE, SCORES
from ..feedback.table import Table
from ..kernel.geometry import Block, Geometry
from ..solvers import Solver
from ..solvers.problem import Choice, History, Outcome
from ..support.arrays import Floats, Ints, stable_order
from ..support.devices import on, plain_torch, take
from ..support.randomness import seeded
from . import selection
from .balance import balance, dealt, has_small_classes
from .buckets import interleaved, into_buckets
from .layout import Layout
from .scores import filled_residuals, has_safe_scores, selection_scores, with_predicted
from .selection import EqualTurns, Visits
from .sharpness import Restraint, Sharpness, only_noise_is_left, sharpness
from .weights import SampleWeights, kept_apart

_SOLVE_STREAM = 0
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
        if self.geometry and (self.selects or self.layout.each_round[0].has_choices):
            self.geometry.require_memory()

    @cached_property
    def selects(self) -> bool:
        """Whether a round holds only some of the samples."""
        layout = self.layout
        return layout.each_round[0].n > 0 and (layout.n < self.samples.n or layout.has_rounds)

    @property
    def counts_visits(self) -> bool:
        return self.selects or self.weights is not None

    @cached_property
    def weights(self) -> SampleWeights | None:
        if self.samples.weights is None:
            return None
        return SampleWeights.of(self.samples.weights, self.samples.targets.classes, self._longest)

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
        layout, lengths = self.layout.of_round(number), self.samples.lengths
        if not layout.n:
            return Plan(np.empty(0, np.int64))
        rng = seeded(self.seed, _SOLVE_STREAM, number)
        residuals = cache(partial(filled_residuals, table, self.samples.targets.classes))
        with plain_torch():
            rates, sharp = self._rates(table, visits, layout.n)
            restraint = self._restraint(number, table, sharp)
            rows, block = self._choose(number, table, visits, rates, sharp, residuals, rng)
            cells, outcome = [rows], Outcome(rows)
            if lengths is not None:
                cells = into_buckets(rows, lengths, layout, number == 0)
            if layout.has_choices and (self.geometry is None or restraint):
                cells = [self._dealt(cell, layout, restraint, rng) for cell in cells]
            elif layout.has_choices:
                block = block or self._block(rows, table, residuals)
                cells, outcome = self._balanced(block, cells, number, rng)
        if lengths is not None:
            cells = [interleaved(cells, lengths, layout.per_step, rng, number == 0)]
        earned = None if rates is None else rates.astype(np.float32)
        return Plan(cells[0], earned, outcome.converged, outcome.history, sharp, restraint)

    # Each sample's rate

    def _rates(
        self, table: Table, visits: Visits | None, size: int
    ) -> tuple[Floats | None, Sharpness | None]:
        """Return no rates while the samples take equal turns, and no sharpness without scores."""
        weights, classes = self.weights, self.samples.targets.classes
        by_scores = self.selects and has_safe_scores(table)
        if visits is None or not (by_scores and self._is_warm(table, visits)):
            return None if weights is None else weights.rates(size), None
        scores = selection_scores(table, self.geometry)
        sharp = sharpness(table, scores, self.geometry, self._shares)
        if self.warmup < 1 and table.loss != MSE and np.isnan(scores).any():
            scores = with_predicted(scores, visits, self.geometry, classes)
        in_rounds = self.layout.rounds > 1
        floor = selection.LEAST_FAVOUR_IN_ROUNDS if in_rounds else selection.LEAST_FAVOUR
        favoured = selection.favour(scores, sharp, floor)
        if weights is not None:
            return weights.rates(size, favoured), sharp
        if not visits.all_served:
            favoured = selection.raise_unseen(favoured, visits, table.entered / table.n)
        return selection.visit_rates(favoured, classes, size), sharp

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
        if (weights := self.weights) is None:
            return Visits.none_yet(self.samples.n, self.seed)
        known = ((done, each) for done, each in [*self._unobserved.items()] if done <= solve)
        done, visits = next(known, None) or (0, weights.no_visits(self.seed))
        count = len(self.layout.starts)
        for number in range(done * count, solve * count):
            rates = weights.rates(size := self.layout.of_round(number).n)
            due = weights.due(visits, rates, size, self.seed, number, count - 1 - number % count)
            visits = visits.after(due, rates.astype(np.float32))
        self._unobserved.clear()
        self._unobserved[solve] = visits
        return visits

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
        size, count = self.layout.of_round(number).n, len(self.layout.starts)
        if self.weights is not None:
            assert visits is not None and rates is not None
            ahead = count - 1 - number % count if table.values is None else 0
            due = self.weights.due(visits, rates, size, self.seed, number, ahead)
            return rng.permutation(due), None
        if not self.selects:  # all come, but for a random few that `drop_last` leaves out
            order, opener = rng.permutation(self.samples.n), None if number else self._longest
            return selection.with_among_the_first(order, opener, size)[:size], None
        if visits is None or rates is None:
            first = self.layout.starts[number % count] * self.layout.per_step
            turn = self._turns.samples(number // count)[first : first + size]
            if visits is not None and table.values is not None:
                turn = visits.with_the_unserved(turn, rng)
            return turn, None
        gap = selection.longest_gap(self.layout.kept / self.samples.n, count)
        if self.geometry is None or (sharp is not None and not sharp.strength):
            return rng.permutation(np.flatnonzero(visits.due(rates, size, gap, 0)[0])), None
        geometry, delta = self.geometry, residuals()
        share = geometry.mode.free_share
        start, free, credit = visits.due(
            rates, size, gap, None if share is None else int(share * size)
        )
        delta = np.ones((table.n, 1), np.float32) if delta is None else delta
        block = geometry.for_residuals(delta, np.arange(table.n)) if geometry.exact else None
        terms = partial(_terms_of_choice, geometry, block, delta, free, start - rates)
        chosen = self.solver.choose(Choice(start, rates, free, credit, terms, geometry.mode), rng)
        return rng.permutation(np.flatnonzero(chosen)), block

    @cached_property
    def _turns(self) -> EqualTurns:
        return EqualTurns(self.samples.n, self.layout.kept, self.seed, self._longest)

    @property
    def _longest(self) -> int | None:
        """The longest sample that can come at all. The run's first round holds it."""
        lengths, weights = self.samples.lengths, self.samples.weights
        if lengths is None:
            return None
        return int((lengths if weights is None else np.where(weights > 0, lengths, -1)).argmax())

    # The batches

    def shuffles(self, table: Table) -> bool:
        """Say whether the classes are small, and nothing has shown that the loss needs no pairs."""
        return self.has_small_classes and table.loss not in PER_SAMPLE

    @cached_property
    def has_small_classes(self) -> bool:
        classes, size = self.samples.targets.classes, self.layout.batch_size
        return self.may_shuffle and has_small_classes(classes, size, self._shares)

    @property
    def _shares(self) -> Floats | None:
        return None if self.weights is None else self.weights.values

    def _restraint(self, number: int, table: Table, sharp: Sharpness | None) -> Restraint:
        """Return the reason, if there is one, not to balance this round."""
        if self.shuffles(table):
            return Restraint.SMALL_CLASSES
        if sharp is not None and not math.isnan(sharp.agreement):  # selection has measured it
            return Restraint.NONE if sharp.strength else Restraint.NOISE
        layout, (solve, place) = self.layout, divmod(number, len(self.layout.starts))
        served = solve * layout.kept + layout.starts[place] * layout.per_step
        in_first_pass = served + layout.per_step <= self.samples.n
        if self.geometry is None or self.geometry.of_signals or in_first_pass:
            return Restraint.NONE
        noise = only_noise_is_left(table, self.geometry, self._shares)
        return Restraint.NOISE if noise else Restraint.NONE

    def _dealt(self, rows: Ints, layout: Layout, why: Restraint, rng: np.random.Generator) -> Ints:
        """Put a cell's samples into random batches."""
        cell, shuffled = replace(layout, n=len(rows)), why is Restraint.SMALL_CLASSES
        if self.weights is None:
            return dealt(rows, None if shuffled else self.samples.targets.classes, cell, rng, False)
        classes = np.zeros_like(self.weights.classes) if shuffled else self.weights.classes
        return kept_apart(dealt(rows, classes, cell, rng, True), cell.sizes, classes, rng)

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

    def _balanced(
        self, block: Block, cells: list[Ints], number: int, rng: np.random.Generator
    ) -> tuple[list[Ints], Outcome]:
        """Put each cell's samples into batches of least MMD. Each visit counts as a sample."""
        assert self.geometry is not None
        rows, stream = np.concatenate(cells), (self.seed, _SOLVE_STREAM, number)
        layouts = [replace(self.layout.of_round(number), n=len(cell)) for cell in cells]
        given = block, rows, self.geometry.classes[rows], layouts, self.solver, self.geometry.mode
        outcome = balance(*given, rng, stream, centre=self.samples.lengths is not None)
        edges = np.cumsum([len(cell) for cell in cells])[:-1]
        cells = np.split(rows[stable_order(outcome.assignment)], edges)
        if (weights := self.weights) is not None:
            pairs = zip(cells, layouts, strict=True)
            cells = [kept_apart(cell, each.sizes, weights.classes, rng) for cell, each in pairs]
        return cells, outcome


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
