"""The plan that is being served, and the one that is being made ahead."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch

from ..kernel.geometry import Geometry
from ..planning.planner import Evidence, Plan, Planner
from ..planning.selection import Visits
from ..support.arrays import Ints
from ..support.ranks import Team
from .background import Job
from .ledger import Ledger
from .sharing import check_same_on_all_ranks


class Plans:
    def __init__(self, planner: Planner, background: bool) -> None:
        self.planner, self.background = planner, background
        self._visits = (
            Visits.none_yet(planner.geometry.n, planner.seed) if planner.selects else None
        )
        self._current: tuple[int, Ints] | None = None  # the number of the solve, and its order
        self._job: tuple[int, Any, Job[Plan]] | None = None  # the solve, and the book that it reads
        self._features_replaced = self._outdated = self._warned = False

    def order(self, solve: int, midway: bool, ledger: Ledger, team: Team) -> Ints:
        """The samples of this solve, batch after batch. New features wait for an epoch's start."""
        if self._current is None or self._current[0] != solve or (self._outdated and not midway):
            evidence = self._evidence(ledger)
            self._warn_if_blind(ledger)
            order = self._solve(solve, ledger, evidence, team)
            self._visits = self.planner.visits_after(order, evidence, self._visits)
            self._current, self._outdated = (solve, order), False
        return self._current[1]

    def peek(self, solve: int, ledger: Ledger) -> Ints:
        """The same, solved here alone and without moving on."""
        if self._current is not None and self._current[0] == solve and not self._outdated:
            return self._current[1]
        return self.planner.plan(solve, self._evidence(ledger), self._visits, Team()).order

    def work_ahead(self, solve: int, ledger: Ledger) -> None:
        """`ledger` is frozen, or empty."""
        if self._ahead(solve, ledger) is None:
            work = partial(_plan, self.planner, solve, ledger or None, self._visits)
            self._job = solve, ledger.book if ledger else None, Job(work)

    def drop_work_without_feedback(self) -> None:
        if self._job is not None and self._job[1] is None:
            self._job = None

    def replace_features(self, geometry: Geometry) -> None:
        self.planner = Planner(
            geometry, self.planner.layout, self.planner.solver, self.planner.seed
        )
        self._features_replaced, self._outdated, self._job = True, True, None

    def state(self) -> dict[str, Any]:
        visits = self._visits
        return {
            "solve": self._current and self._current[0],
            "order": self._current and torch.from_numpy(self._current[1]),
            "outdated": self._outdated,
            "points": self.planner.geometry.points if self._features_replaced else None,
            "visits": visits and [torch.from_numpy(visits.credit), torch.from_numpy(visits.wait)],
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        if state["points"] is not None:
            self.replace_features(self.planner.geometry.with_points(state["points"]))
        order, visits = state["order"], state["visits"]
        self._current = None if order is None else (state["solve"], order.cpu().numpy())
        self._visits = visits and Visits(*(part.cpu().numpy() for part in visits))
        self._outdated, self._job = state["outdated"], None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_job": None}

    def _evidence(self, ledger: Ledger) -> Evidence | None:
        return ledger.evidence(self.planner.geometry.targets.classes)

    def _ahead(self, solve: int, ledger: Ledger) -> Job[Plan] | None:
        job = self._job
        return (
            job[2]
            if job and job[0] == solve and job[1] is (ledger.book if ledger else None)
            else None
        )

    def _solve(self, solve: int, ledger: Ledger, evidence: Evidence | None, team: Team) -> Ints:
        planner, job, self._job = self.planner, self._ahead(solve, ledger), None
        layout = planner.layout
        # Sizes only: the features themselves may differ between machines by rounding.
        sizes = planner.geometry.n, layout.n, layout.batch_size
        check_same_on_all_ranks((*sizes, planner.seed, solve), team)
        plan = partial(planner.plan, solve, evidence, self._visits)
        if not self.background:
            return plan(team).checked_order(planner.solver)
        # Only the first rank solves ahead: a thread's collectives would cross the model's.
        finish = job.result if job else partial(plan, team.alone())
        return team.agree(lambda: finish().checked_order(planner.solver), layout.kept)

    def _warn_if_blind(self, ledger: Ledger) -> None:
        later_epoch = self._current is not None and self._visits is not None
        if later_epoch and not self._warned and ledger.loss in ("auto", "mse"):
            self._warned = True
            cause = (
                "observe() has not been called. Call sampler.observe(outputs, targets) in each step"
                if ledger.loss == "auto"
                else 'a regression shows no uncertainty. If this is a classifier, pass loss="bce" '
                'or loss="cross_entropy" to observe()'
            )
            warnings.warn(f"With keep, all samples take equal turns, because {cause}", stacklevel=5)


def _plan(
    planner: Planner, solve: int, ledger: Ledger | None, visits: Visits | None, team: Team
) -> Plan:
    evidence = None if ledger is None else ledger.evidence(planner.geometry.targets.classes)
    return planner.plan(solve, evidence, visits, team)
