"""The plan of one round, in three steps: rates, picking and batching."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from ..data.reading import Listing
from ..feedback.losses import MSE, PER_SAMPLE
from ..feedback.observations import Observations
from ..kernel.geometry import Geometry
from ..solvers import Solver
from ..solvers.problem import ConvergenceWarning, History
from ..support.arrays import Floats, Ints
from ..support.callers import warn
from ..support.devices import plain_torch
from ..support.randomness import seeded
from ..support.storage import Digest
from .batching import Balanced, Batcher, batcher_for
from .buckets import ByLength, expected_padding
from .first_pass import is_warm, with_patience, with_predicted
from .layout import Layout
from .picking import ByCredit, ByWeights, Everyone, Picker
from .restraint import Restraint, has_small_classes
from .round import Context
from .sample_weights import SampleWeights, UnobservedVisits
from .scores import has_scores, selection_scores
from .selection import LEAST_FAVOUR, LEAST_FAVOUR_IN_ROUNDS, Visits, favour, visit_rates
from .sharpness import Sharpness, obstacle, only_noise_is_left, sharpness

_SOLVE_STREAM = 0


def warn_unless(converged: bool, solver: Solver) -> None:
    if solver.must_converge and not converged:
        warn(
            "The solver did not converge to a binary point. Its result was rounded, and is "
            f"feasible. {solver.convergence_advice}",
            ConvergenceWarning,
        )


@dataclass(frozen=True)
class Plan:
    order: Ints  # the round's samples, batch after batch
    rates: Floats | None = None  # the credit that each sample earns in it
    converged: bool = True
    history: History | None = None
    sharpness: Sharpness | None = None  # if it goes by scores
    restraint: Restraint = Restraint.NONE

    @property
    def faded(self) -> bool:
        return self.sharpness is not None and not self.sharpness.strength

    def checked(self, solver: Solver) -> Plan:
        warn_unless(self.converged, solver)
        return self


@dataclass(frozen=True)
class Planner:
    """A plan depends on its arguments alone, so it can be made ahead, or twice."""

    samples: Geometry | Listing
    layout: Layout
    solver: Solver
    seed: int
    weights: SampleWeights | None = None
    warmup: float = 1.0  # passes
    lengths: Floats | None = None
    may_shuffle: bool = True  # False where the user has asked for balanced batches, and no sampler

    def __post_init__(self) -> None:
        batcher = self._plain_batcher(self.layout.each_round[0], Restraint.NONE)
        if self.balances and (self.selects or isinstance(batcher, Balanced)):
            self.geometry.require_memory()

    @property
    def selects(self) -> bool:
        return self.layout.each_round[0].n > 0 and (
            self.layout.n < self.samples.n or self.layout.has_rounds
        )

    @property
    def steps_before_selection(self) -> int:
        """If every step is observed. With several rounds, feedback comes a round late."""
        layout, wanted = self.layout, self.warmup * self.samples.n
        epochs, rest = divmod(math.ceil(wanted), max(layout.kept, 1))
        count = len(layout.starts)
        rounds = epochs * count + bisect.bisect_left(layout.starts, rest / layout.per_step)
        if layout.has_rounds and (self.weights is not None or self.warmup > 1):
            rounds += 1  # these count what has been observed, and not what has been served
        epochs, number = divmod(max(rounds, 2 if layout.has_rounds else 1), count)
        return epochs * layout.steps + layout.starts[number]

    @cached_property
    def lengths_identity(self) -> str | None:
        return None if self.lengths is None else Digest(self.lengths).hex()

    @property
    def padding(self) -> tuple[float, float] | None:
        """The padded tokens for each real one, in our batches and in shuffled ones, roughly."""
        if self.lengths is None:
            return None
        ours = expected_padding(self.lengths, self.layout.each_round[0], grouped=True)
        return ours, expected_padding(self.lengths, self.layout, grouped=False)

    @property
    def counts_visits(self) -> bool:
        return self.selects or self.weights is not None

    @property
    def balances(self) -> bool:
        return isinstance(self.samples, Geometry)

    @property
    def geometry(self) -> Geometry:
        if not isinstance(self.samples, Geometry):
            raise ValueError("A sampler with features=None has no kernel. Make one with features")
        return self.samples

    @property
    def replaced_points(self) -> Tensor | None:
        """The features, if they are no longer those that the sampler was made with."""
        return self.geometry.points if self.balances and self.geometry.original else None

    def with_points(self, points: Tensor | None) -> Planner:
        """With None, the features that the sampler was made with."""
        if points is not None:
            return replace(self, samples=self.geometry.with_points(points))
        replaced = self.replaced_points is not None
        return replace(self, samples=self.geometry.as_made()) if replaced else self

    def visits_without_feedback(self, solve: int) -> Visits:
        """Before this solve, if nothing has been observed. They depend on the seed alone."""
        if self.weights is None:
            return Visits.none_yet(self.samples.n, self.seed)
        return self._unobserved_visits.before(solve)

    def plan(self, number: int, observed: Observations, visits: Visits | None) -> Plan:
        """Of this round of the run. It is the same on every rank of `team`, whatever its size."""
        layout = self.layout.of_round(number)
        stream = self.seed, _SOLVE_STREAM, number
        with plain_torch():
            rates, sharp = self._rates(observed, visits, layout.n)
            faded = sharp is not None and not sharp.strength
            known = observed, visits, rates, self.samples.targets.classes, faded
            this = Context(number, layout, *known, seeded(*stream), stream)
            restraint = self._restraint(number, observed, sharp)
            batches = self.batcher(layout, restraint).batch(self._picker.pick(this), this)
        earned = None if rates is None else rates.astype(np.float32)
        return Plan(batches.order, earned, batches.converged, batches.history, sharp, restraint)

    def goes_by_scores(self, observed: Observations, visits: Visits | None) -> bool:
        if visits is None or not (self.selects and has_scores(observed)) or obstacle(observed):
            return False
        return is_warm(observed, visits, self.warmup, self.weights is not None)

    def scores_and_sharpness(self, observed: Observations) -> tuple[Floats, Sharpness]:
        geometry = self.geometry if self.balances else None
        weights = None if self.weights is None else self.weights.values
        scores = selection_scores(observed, geometry)
        return scores, sharpness(observed, scores, geometry, weights)

    def _rates(
        self, observed: Observations, visits: Visits | None, size: int
    ) -> tuple[Floats | None, Sharpness | None]:
        """No rates while the samples take equal turns, and no sharpness while no score counts."""
        weights, classes = self.weights, self.samples.targets.classes
        if visits is None or not self.goes_by_scores(observed, visits):
            return None if weights is None else weights.rates(size), None

        scores, sharp = self.scores_and_sharpness(observed)
        if self.warmup < 1 and observed.loss != MSE and np.isnan(scores).any():
            geometry = self.geometry if self.balances else None
            scores = with_predicted(scores, visits, geometry, classes)
        floor = LEAST_FAVOUR_IN_ROUNDS if self.layout.rounds > 1 else LEAST_FAVOUR
        favoured = favour(scores, sharp, floor)
        if weights is not None:
            return weights.rates(size, favoured), sharp
        favoured = favoured if visits.all_served else with_patience(favoured, visits, observed)
        return visit_rates(favoured, classes, size), sharp

    @cached_property
    def _picker(self) -> Picker:
        if self.weights is not None:
            return ByWeights(self._opening_weights, len(self.layout.each_round), self.seed)
        if not self.selects:
            return Everyone(self.samples.n, self._longest)
        geometry = self.geometry if self.balances else None
        return ByCredit(
            self.samples.n, self.layout, self.seed, geometry, self.solver, self._longest
        )

    def shuffles(self, observed: Observations) -> bool:
        """Whether the classes are small, and nothing has shown that the loss needs no pairs."""
        return self._has_small_classes and (
            observed.loss not in PER_SAMPLE or observed.verdict.unsure
        )

    @cached_property
    def _has_small_classes(self) -> bool:
        shares = None if self.weights is None else self.weights.values
        return self.may_shuffle and has_small_classes(
            self.samples.targets.classes, self.layout.batch_size, shares
        )

    def _restraint(self, number: int, observed: Observations, sharp: Sharpness | None) -> Restraint:
        if self.shuffles(observed):
            return Restraint.SMALL_CLASSES
        if sharp is not None and not math.isnan(sharp.agreement):  # selection has measured it
            return Restraint.NONE if sharp.strength else Restraint.NOISE
        if not self.balances or self.geometry.of_signals or self._is_in_first_pass(number):
            return Restraint.NONE
        weights = None if self.weights is None else self.weights.values

        noise = only_noise_is_left(observed, self.geometry, weights)
        return Restraint.NOISE if noise else Restraint.NONE

    def _is_in_first_pass(self, number: int) -> bool:
        """Whether the rounds before this one leave over a step's worth of the dataset unserved."""
        layout = self.layout
        solve, place = divmod(number, len(layout.starts))
        served = solve * layout.kept + layout.starts[place] * layout.per_step
        return served + layout.per_step <= self.samples.n

    def batcher(self, layout: Layout, restraint: Restraint) -> Batcher:
        """For a round of this layout."""
        plain = self._plain_batcher(layout, restraint)
        return plain if self.lengths is None else ByLength(self.lengths, plain)

    def _plain_batcher(self, layout: Layout, restraint: Restraint) -> Batcher:
        return batcher_for(self.samples, layout, self.solver, self.weights, restraint)

    @property
    def _longest(self) -> int | None:
        """Of the samples that can come at all."""
        if self.lengths is None:
            return None
        comes = True if self.weights is None else self.weights.values > 0
        return int(np.where(comes, self.lengths, -1).argmax())

    @property
    def _opening_weights(self) -> SampleWeights:
        assert self.weights is not None
        return replace(self.weights, opener=self._longest)

    @cached_property
    def _unobserved_visits(self) -> UnobservedVisits:
        sizes = [each.n for each in self.layout.each_round]
        return UnobservedVisits(self._opening_weights, sizes, self.seed)
