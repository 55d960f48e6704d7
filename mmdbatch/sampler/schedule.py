"""The rounds of one solve, from when their feedback is fixed until they are trained on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass, replace
from enum import Enum, auto
from functools import partial
from typing import Any

import torch

from ..feedback.observations import Observations
from ..feedback.recorder import LazyObservations
from ..feedback.stored import Stored, read_difference, store_difference, stored_floats, stored_rows
from ..planning.layout import Layout
from ..planning.planner import Plan, Planner
from ..planning.restraint import Restraint
from ..planning.selection import Visits
from ..planning.sharpness import Sharpness
from ..support.arguments import check_int
from ..support.ranks import Team
from ..support.threads import Job
from .sharding import check_same_on_all_ranks


class Stage(Enum):
    PROVISIONAL = auto()  # fixed before any feedback, and dropped if some comes
    FIXED = auto()  # it is settled what feedback it will be planned from
    PLANNED = auto()
    REACHED = auto()  # training has come to it, so its feedback has been let go
    TRAINED = auto()  # only its order is kept


@dataclass
class Round:
    """Owns what a round is planned from, and then its plan."""

    number: int  # counted from the start of the run
    stage: Stage
    feedback: LazyObservations | None = None  # until it is reached
    visits: Visits | None = None  # as they stand before this round, if the sampler counts any
    plan: Plan | None = None  # once it is planned
    job: Job[Plan] | None = None  # the background thread that is planning it

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "job": None}

    @property
    def awaits_plan(self) -> bool:
        return self.stage in (Stage.PROVISIONAL, Stage.FIXED)

    def start_job(self, planner: Planner) -> None:
        if self.job is None:
            self.job = Job(self._work(planner))

    def planned(self, planner: Planner, team: Team, background: bool) -> Plan:
        if self.awaits_plan:
            check_same_on_all_ranks(planner, self.number, team)
            work, job, self.job, self.stage = self._work(planner), self.job, None, Stage.FIXED
            plan = team.from_first_rank(job.future.result if job else work)
            self.plan, self.stage = plan.checked(planner.solver), Stage.PLANNED
        assert self.plan is not None
        return self.plan

    def plan_anew(self) -> None:
        if self.stage is Stage.PLANNED:
            self.plan, self.stage = None, Stage.FIXED

    def advance_to(self, stage: Stage) -> None:
        if self.plan is not None:
            self.feedback, self.stage = None, stage
            if stage is Stage.TRAINED:
                self.visits, self.plan = None, Plan(self.plan.order, converged=self.plan.converged)

    def visits_after(self, samples: int) -> Visits | None:
        """The visits once this many of its samples have been trained on."""
        if self.visits is None or self.plan is None or not samples:
            return self.visits
        order = self.plan.order
        return self.visits.after(order[:samples], self.plan.rates, min(samples / len(order), 1))

    def state(self, observed: Observations) -> dict[str, Any]:
        """Feedback that awaits its plan is stored as its difference from `observed`."""
        arrays = {} if self.visits is None else dict(vars(self.visits))
        if self.plan is not None:
            arrays |= {"order": self.plan.order, "rates": self.plan.rates}
        stored: dict[str, Any] = {
            name: None if each is None else torch.from_numpy(each) for name, each in arrays.items()
        }
        if self.plan is not None:
            sharpness = self.plan.sharpness and astuple(self.plan.sharpness)
            stored |= {
                "sharpness": sharpness,
                "converged": bool(self.plan.converged),
                "restraint": int(self.plan.restraint),
            }
        if self.awaits_plan and self.feedback is not None:
            stored["ledger"] = store_difference(self.feedback.read(), observed)
        return stored

    @classmethod
    def from_state(cls, stored: Stored, number: int, size: int, observed: Observations) -> Round:
        visits, n = None, observed.n
        if "credit" in stored:
            visits = Visits(*(stored_floats(stored[name], name, n) for name in ("credit", "wait")))
        if "order" not in stored:
            feedback = LazyObservations(read_difference(stored["ledger"], observed))
            return cls(number, Stage.FIXED, feedback, visits)
        rates = None if stored["rates"] is None else stored_floats(stored["rates"], "rates", n)
        order, sharp = stored_rows(stored["order"], "order", size, n), stored.get("sharpness")
        sharpness = None if sharp is None else Sharpness(*map(float, sharp))
        converged, restraint = (
            bool(stored.get("converged", True)),
            Restraint(stored.get("restraint", 0)),
        )
        plan = Plan(order, rates, converged, sharpness=sharpness, restraint=restraint)
        return cls(number, Stage.REACHED, None, visits, plan)

    def estimate_sharpness(self, planner: Planner, observed: Observations) -> None:
        """For a state before version 5, which does not say how hard its plans selected."""
        plan = self.plan
        if plan and plan.rates is not None and planner.goes_by_scores(observed, self.visits):
            self.plan = replace(plan, sharpness=planner.scores_and_sharpness(observed)[1])

    def _work(self, planner: Planner) -> partial[Plan]:
        assert self.feedback is not None
        return partial(_plan, planner, self.number, self.feedback, self.visits)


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
    def after(
        cls, last: Schedule | None, solve: int, planner: Planner, now: LazyObservations
    ) -> Schedule:
        """The schedule that follows `last`. Visits carry over only once there is feedback."""
        layout = planner.layout
        first = Round(solve * len(layout.each_round), Stage.FIXED, now)
        if last is not None and (last.layout, last.rounds[-1].number) == (layout, first.number):
            as_foreseen = last.trained == layout.steps or not now
            first = last.rounds[-1] if as_foreseen and last.solve != solve else first
        if planner.counts_visits:
            so_far = last.visits_so_far() if last and now else None
            first.visits = so_far or planner.visits_without_feedback(solve)
        return cls(solve, layout, [first])

    @property
    def own_rounds(self) -> list[Round]:
        return self.rounds[: len(self.layout.each_round)]

    @property
    def reached(self) -> Round:
        """The last planned round that training has come to, or else the first."""
        come_to = self.rounds[: self.layout.round_of(self.trained) + 1]
        return next((each for each in reversed(come_to) if not each.awaits_plan), self.rounds[0])

    @property
    def first_open_step(self) -> int:
        """The step at which training next fixes the feedback of a round."""
        starts, fixed = self.layout.starts, len(self.rounds)
        return starts[fixed - 1] if fixed <= len(starts) else self.layout.steps + 1

    def number_at(self, step: int) -> int:
        return self.rounds[0].number + self.layout.round_of(step)

    def start_of(self, number: int) -> int:
        return self.layout.starts[number - self.rounds[0].number]

    def is_fixed(self, number: int) -> bool:
        return number <= self.rounds[-1].number

    def fix(self, number: int, feedback: LazyObservations) -> None:
        """The rounds up to `number` will be planned from no later feedback than this."""
        missing = range(self.rounds[-1].number + 1, number + 1)
        self.rounds += [Round(each, Stage.FIXED, feedback) for each in missing]

    def due(self, step: int, now: Callable[[], LazyObservations], trained: int) -> Round:
        """The round of this step, which is fixed to `now()` if it was not before."""
        if not self.is_fixed(number := self.number_at(step)):
            self.hurried |= self.start_of(number - 1) > trained
            self.fix(number, now())
        return self._with_visits(number - self.rounds[0].number)

    def work_ahead(self, planner: Planner, now: LazyObservations) -> None:
        """Start on the first round that has no plan, if all that it depends on is known."""
        last = self.rounds[-1]
        if not now and not last.awaits_plan and len(self.rounds) <= len(self.layout.each_round):
            self.rounds.append(Round(last.number + 1, Stage.PROVISIONAL, now))
        place = next((k for k, each in enumerate(self.rounds) if each.awaits_plan), None)
        if place is not None:
            self._with_visits(place).start_job(planner)

    def drop_provisional(self) -> None:
        if self.rounds[-1].stage is Stage.PROVISIONAL:
            self.rounds.pop()

    def drop_next_solve(self) -> None:
        self.rounds = self.own_rounds

    def replace_features(self) -> None:
        self.outdated = True
        for each in self.rounds:
            each.job = None
        for each in self.rounds[len(self.layout.each_round) :]:
            each.plan_anew()

    def retire(self) -> None:
        """No more of it will be served, and it is kept only for its visits."""
        self.outdated = True
        self.rounds = [each for each in self.rounds if each.number <= self.reached.number]

    def train_up_to(self, steps: int) -> None:
        self.trained = max(self.trained, steps)
        reached = self.reached
        reached.advance_to(Stage.REACHED)
        for each in self.rounds[: reached.number - self.rounds[0].number]:
            each.advance_to(Stage.TRAINED)

    def visits_so_far(self) -> Visits | None:
        steps = self.trained - self.start_of(self.reached.number)
        return self.reached.visits_after(steps * self.layout.per_step)

    def state(self, observed: Observations) -> dict[str, Any]:
        lasting = (each for each in self.rounds if each.stage is not Stage.PROVISIONAL)
        return {
            "solve": self.solve,
            "layout": asdict(self.layout),
            "trained": self.trained,
            "outdated": self.outdated,
            "rounds": tuple(each.state(observed) for each in lasting),
        }

    @classmethod
    def from_state(cls, stored: Stored, observed: Observations) -> Schedule | None:
        layout, solve = Layout(**stored["layout"]), check_int("solve", stored["solve"], 0)
        if len(stored["rounds"]) > (count := len(layout.each_round)) + 1:
            raise ValueError(f"it has {len(stored['rounds'])} rounds in an epoch of {count}")
        rounds = [
            Round.from_state(each, number, layout.of_round(number).kept, observed)
            for number, each in enumerate(stored["rounds"], solve * count)
        ]
        trained = min(check_int("trained", stored["trained"], 0), layout.steps)
        return cls(solve, layout, rounds, trained, bool(stored["outdated"])) if rounds else None

    def _with_visits(self, place: int) -> Round:
        """The round at this place. Its visits assume that all of the one before is trained on."""
        found = self.rounds[place]
        if found.awaits_plan and found.visits is None and place:
            found.visits = self.rounds[place - 1].visits_after(self.layout.n)
        return found


def _plan(planner: Planner, number: int, feedback: LazyObservations, visits: Visits | None) -> Plan:
    return planner.plan(number, feedback.read(), visits)
