"""The plan of one round, in three steps: rates, picking and batching."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from torch import Tensor

from ..data.reading import Listing
from ..feedback.forms import MSE
from ..feedback.ledger import Ledger
from ..kernel.geometry import Geometry
from ..solvers import Solver
from ..solvers.problem import ConvergenceWarning, History
from ..support.arrays import Floats, Ints
from ..support.callers import warn
from ..support.devices import plain_torch
from ..support.modes import Mode, mode_for
from ..support.randomness import seeded
from ..support.ranks import Team
from .batching import Balanced, Batcher, batcher_for
from .buckets import ByLength
from .first_pass import is_warm, least_favour, with_predicted
from .layout import Layout
from .picking import ByCredit, ByWeights, Everyone, Picker
from .round import Context
from .scores import filled_residuals, has_scores, selection_scores
from .selection import Visits, favour, visit_rates
from .shares import Shares, Turnout
from .sharpness import Sharpness, obstacle, sharpness

_SOLVE_STREAM = 0


def warn_unless(converged: bool, solver: Solver) -> None:
    if solver.must_converge and not converged:
        warn(
            "The solver did not converge to a binary point. Its result was rounded, and is "
            "feasible. Give the solver more iterations, or leave them at the default",
            ConvergenceWarning,
        )


@dataclass(frozen=True)
class Plan:
    order: Ints  # the round's samples, batch after batch
    rates: Floats | None = None  # the credit that each sample earns in it
    converged: bool = True
    history: History | None = None
    sharpness: Sharpness | None = None  # if it goes by scores; only the first rank knows the reason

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
    shares: Shares | None = None
    warmup: float = 1.0  # passes
    lengths: Floats | None = None

    def __post_init__(self) -> None:
        if self.balances and (
            self.selects or isinstance(self._plain_batcher(self.layout.each_round[0]), Balanced)
        ):
            self.geometry.require_memory()

    @property
    def selects(self) -> bool:
        return self.layout.each_round[0].n > 0 and (
            self.layout.n < self.samples.n or len(self.layout.each_round) > 1
        )

    @property
    def steps_before_selection(self) -> int:
        """If every step is observed. With several rounds, feedback comes a round late."""
        layout = self.layout
        late = layout.starts[2] if len(layout.starts) > 2 else layout.steps
        return max(
            math.ceil(self.warmup * self.samples.n / max(layout.kept, 1) * layout.steps), late
        )

    @property
    def counts_visits(self) -> bool:
        return self.selects or self.shares is not None

    @property
    def mode(self) -> Mode:
        if self.balances:
            return self.geometry.mode
        return mode_for(self.layout.n / self.samples.n, self.layout.rounds)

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
        if self.shares is None:
            return Visits.none_yet(self.samples.n, self.seed)
        return self._turnout.before(solve)

    def plan(
        self, solve: int, part: int, ledger: Ledger, visits: Visits | None, team: Team
    ) -> Plan:
        """Round `part` of a solve. It is the same on every rank of `team`, whatever its size."""
        layout, number = self.layout.each_round[part], solve * len(self.layout.each_round) + part
        stream = self.seed, _SOLVE_STREAM, number
        with plain_torch():
            rates, sharp = self._rates(ledger, visits, layout.n, team)
            faded = sharp is not None and not sharp.strength
            residuals = None if faded else filled_residuals(ledger, self.samples.targets.classes)
            known = ledger, visits, rates, residuals, faded
            this = Context(number, layout, *known, seeded(*stream), stream, team)
            batches = self.batchers[part].batch(self._picker.pick(this), this)
        earned = None if rates is None else rates.astype(np.float32)
        return Plan(batches.order, earned, batches.converged, batches.history, sharp)

    def _rates(
        self, ledger: Ledger, visits: Visits | None, size: int, team: Team
    ) -> tuple[Floats | None, Sharpness | None]:
        """No rates while the samples take equal turns, and no sharpness while no score counts."""
        shares, sharp = self.shares, Sharpness("")
        scored = self.selects and has_scores(ledger) and not obstacle(ledger)
        if visits is None or not (scored and is_warm(ledger, visits, self.warmup, bool(shares))):
            return None if shares is None else shares.rates(size), None

        def by_scores() -> Ints:
            nonlocal sharp
            geometry = self.geometry if self.balances else None
            classes = self.samples.targets.classes
            scores = selection_scores(ledger, geometry)
            sharp = sharpness(ledger, scores, geometry, None if shares is None else shares.weights)
            if self.warmup < 1 and ledger.loss != MSE and np.isnan(scores).any():
                scores = with_predicted(scores, visits, geometry, classes)
            favoured = favour(scores, sharp, self.mode.least_weight)
            if shares is None and not visits.all_served:
                favoured = least_favour(favoured, visits, ledger)
            rates = shares.rates(size, favoured) if shares else visit_rates(favoured, classes, size)
            return np.append(rates.astype(float), sharp.strength).view(np.int64)

        # Machines may round differently, and ranks with other rates would choose other samples.
        agreed = team.agree(by_scores, ledger.n + 1).view(float)
        rates = agreed[:-1].astype(np.float32) if shares is None else agreed[:-1]
        return rates, replace(sharp, strength=float(agreed[-1]))

    @cached_property
    def _picker(self) -> Picker:
        if self.shares is not None:
            return ByWeights(self._opening_shares, len(self.layout.each_round), self.seed)
        if not self.selects:
            return Everyone(self.samples.n, self._longest)
        geometry = self.geometry if self.balances else None
        return ByCredit(
            self.samples.n, self.layout, self.seed, geometry, self.solver, self._longest
        )

    @cached_property
    def batchers(self) -> list[Batcher]:
        """One for each round."""
        plain = list(map(self._plain_batcher, self.layout.each_round))
        if self.lengths is None:
            return plain
        paths = (f"{each.path}, in buckets of like length" for each in plain)
        return [ByLength(self.lengths, self._plain_batcher, path) for path in paths]

    @property
    def _plain_batcher(self) -> Callable[[Layout], Batcher]:
        return partial(batcher_for, self.samples, solver=self.solver, shares=self.shares)

    @property
    def _longest(self) -> int | None:
        """Of the samples that can come at all."""
        if self.lengths is None:
            return None
        comes = True if self.shares is None else self.shares.weights > 0
        return int(np.where(comes, self.lengths, -1).argmax())

    @property
    def _opening_shares(self) -> Shares:
        assert self.shares is not None
        return replace(self.shares, opener=self._longest)

    @cached_property
    def _turnout(self) -> Turnout:
        sizes = [each.n for each in self.layout.each_round]
        return Turnout(self._opening_shares, sizes, self.seed)
