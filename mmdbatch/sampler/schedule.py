"""The rounds of one epoch, from when their feedback is fixed until they are trained on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from ..feedback.journal import Snapshot
from ..planning.layout import Layout
from ..planning.planner import Plan, Planner
from ..planning.selection import Visits
from ..support.arrays import Ints
from ..support.ranks import Team
from .background import Job, Planning
from .sharing import check_same_on_all_ranks, from_first_rank


@dataclass
class Round:
    """What a round is planned from, and then its plan. Each is dropped when it has served."""

    feedback: Snapshot | None
    visits: Visits | None = None  # before it
    plan: Plan | None = None
    job: Job[Plan] | None = None
    provisional: bool = False  # it stands only as long as nothing is observed

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "job": None}


@dataclass
class Schedule:
    """Owns one solve's rounds. After its own, `rounds` may hold the first of the next solve."""

    solve: int
    layout: Layout
    rounds: list[Round]
    trained: int = 0  # steps
    outdated: bool = False  # the features have changed since
    hurried: bool = False  # a round was asked for before its feedback was complete

    @classmethod
    def after(cls, last: Schedule | None, solve: int, planner: Planner, now: Snapshot) -> Schedule:
        """Only what was trained on under feedback counts as a visit."""
        first, layout = Round(now), planner.layout
        if last is not None and (last.solve + 1, last.layout) == (solve, layout):
            as_foreseen = last.trained == layout.steps or not now
            if as_foreseen and len(last.rounds) > len(layout.each_round):
                first = last.rounds[-1]
        if planner.counts_visits:
            so_far = last._visits_so_far() if last and now else None
            first.visits = so_far or planner.visits_without_feedback(solve)
        return cls(solve, layout, [first])

    @property
    def first_open_step(self) -> int:
        """Before training has reached it, no further round's feedback is fixed."""
        starts, fixed = self.layout.starts, len(self.rounds)
        return starts[fixed - 1] if fixed <= len(starts) else self.layout.steps + 1

    def fix(self, index: int, feedback: Snapshot) -> None:
        """The rounds up to `index` will be planned from no later feedback than this."""
        self.rounds += [Round(feedback) for _ in range(len(self.rounds), index + 1)]

    def order(self, index: int, planner: Planner, team: Team, background: bool) -> Ints:
        """The samples of a round that has been fixed, batch after batch."""
        due = self.rounds[index]
        due.provisional = False
        if due.plan is None:
            # Sizes only: the features themselves may differ between machines by rounding.
            sizes = planner.samples.n, self.layout.n, self.layout.batch_size, self.layout.rounds
            weights = None if planner.shares is None else planner.shares.identity
            check_same_on_all_ranks((*sizes, planner.seed, weights, self.solve, index), team)
            work, job, due.job = self._work(index, planner.plan), due.job, None
            if background:  # only the first rank solves: a thread's collectives would cross others
                finish = job.result if job else partial(work, team.alone())
                plan = from_first_rank(
                    finish, self.layout.each_round[index].kept, planner.samples.n, team
                )
                assert due.feedback is not None
                due.feedback.ledger()  # so that the other ranks' steps do not pile up
            else:
                plan = work(team)
            due.plan = plan.checked(planner.solver)
        return due.plan.order

    def work_ahead(self, plan: Planning, now: Snapshot) -> None:
        """Start on the first round that has no plan, if all that it depends on is known."""
        if not now and self.rounds[-1].plan and len(self.rounds) <= len(self.layout.each_round):
            self.rounds.append(Round(now, provisional=True))
        index = next((k for k, each in enumerate(self.rounds) if each.plan is None), None)
        if index is not None and self.rounds[index].job is None:
            self.rounds[index].job = Job(self._work(index, plan))

    def drop_provisional(self) -> None:
        if self.rounds[-1].provisional:
            self.rounds.pop()

    def replace_features(self) -> None:
        self.outdated = True
        for index, each in enumerate(self.rounds):
            each.job = None
            if index == len(self.layout.each_round) and each.feedback is not None:
                each.plan = None

    def retire(self) -> None:
        """No more of it will be served, and it is kept only for its visits."""
        self.outdated = True
        del self.rounds[self._reached() + 1 :]

    def train_up_to(self, steps: int) -> None:
        self.trained = max(self.trained, steps)
        reached = self._reached()
        for each in self.rounds[: reached + 1]:
            if each.plan is not None:
                each.feedback = None
        for each in self.rounds[:reached]:
            assert each.plan is not None
            each.visits, each.plan = None, Plan(each.plan.order)

    def _reached(self) -> int:
        """The last planned round that training has come to."""
        index = self.layout.round_of(self.trained)
        while index and (index >= len(self.rounds) or self.rounds[index].plan is None):
            index -= 1
        return index

    def _visits_so_far(self) -> Visits | None:
        index = self._reached()
        steps = self.trained - self.layout.starts[index]
        return self._visits_after(index, steps * self.layout.per_step)

    def _visits_after(self, index: int, samples: int) -> Visits | None:
        visits, plan = self.rounds[index].visits, self.rounds[index].plan
        if visits is None or plan is None or not samples:
            return visits
        return visits.after(plan.order[:samples], plan.rates, min(samples / len(plan.order), 1))

    def _work(self, index: int, plan: Planning) -> partial[Plan]:
        due = self.rounds[index]
        if due.visits is None and index:
            # Training comes to this round only through the whole of the one before.
            due.visits = self._visits_after(index - 1, self.layout.n)
        solves, part = divmod(index, len(self.layout.each_round))
        assert due.feedback is not None
        return partial(_plan, plan, self.solve + solves, part, due.feedback, due.visits)


def _plan(
    plan: Planning, solve: int, part: int, feedback: Snapshot, visits: Visits | None, team: Team
) -> Plan:
    return plan(solve, part, feedback.ledger(), visits, team)
