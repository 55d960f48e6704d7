"""An epoch's rounds, from when their feedback is fixed until they have been trained on.

A round is planned from what was observed before the previous round began. A loader may therefore
fetch up to a round ahead, and the batches depend neither on timing nor on the number of workers.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..feedback.recorder import Recorder, Snapshot
from ..planning.layout import Layout
from ..planning.planner import Plan, Planner
from ..planning.selection import Visits
from ..support.threads import Job


@dataclass(eq=False)
class Round:
    """Owns what a round is planned from, and then its plan."""

    number: int  # counted from the start of the run
    feedback: Snapshot | None = None  # until it is planned
    visits: Visits | None = None  # as they stand before this round, if the sampler counts any
    plan: Plan | None = None
    job: Job[Plan] | None = None  # the background thread that is planning it

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "job": None}

    def work(self, planner: Planner, recorder: Recorder) -> partial[Plan]:
        """Return the call that plans it, which any thread may make."""
        return partial(planner.plan, self.number, recorder.read(self.feedback), self.visits)

    def planned(self, planner: Planner, recorder: Recorder) -> Plan:
        """Return its plan, which is made on this rank if there is none yet."""
        if self.plan is None:
            job, self.job = self.job, None
            plan = job.future.result() if job else self.work(planner, recorder)()
            planner.solver.warn_unless(plan.converged)
            self.plan, self.feedback = plan, None
        return self.plan

    def visits_after(self, samples: int) -> Visits | None:
        """Return the visits once this many of its samples have been trained on."""
        if self.visits is None or self.plan is None or not samples:
            return self.visits
        order = self.plan.order
        return self.visits.after(order[:samples], self.plan.rates, min(samples / len(order), 1))


@dataclass(eq=False)
class Rounds:
    """Owns the rounds of one solve: an epoch, or several under `refresh_every`.

    After its own, `rounds` may hold the first round of the next solve.
    """

    solve: int
    layout: Layout
    rounds: list[Round]
    trained: int = 0  # steps
    outdated: bool = False  # the features have changed since
    served: int = 0  # the rounds of which a loader has been given batches
    hurried: bool = False  # a round was asked for before its feedback was complete

    @classmethod
    def of_solve(
        cls, solve: int, last: "Rounds | None", planner: Planner, recorder: Recorder, midway: bool
    ) -> "Rounds":
        """Return the rounds that come after `last`. An epoch that is served again keeps its own."""
        layout = planner.layout
        same = last is not None and (last.solve, last.layout) == (solve, layout)
        if last is not None and same and (midway or not last.outdated):
            if recorder or midway:
                return last
            if not layout.has_rounds:
                return cls(solve, layout, last.rounds)
            last = None  # feedback may begin in this iteration, and change the later rounds
        first = Round(solve * len(layout.starts))
        if last is not None and last.solve != solve and last.layout == layout:
            as_foreseen = last.trained == layout.steps or not recorder
            first = (
                last.rounds[-1] if as_foreseen and last.rounds[-1].number == first.number else first
            )
        if first.plan is None and first.feedback is None:
            first.feedback = recorder.snapshot()
        if planner.counts_visits:  # they carry over only once there is feedback
            so_far = last.visits_so_far() if last and recorder else None
            first.visits = so_far or planner.visits_without_feedback(solve)
        return cls(solve, layout, [first])

    def fix(self, place: int, recorder: Recorder) -> None:
        """Settle that the rounds up to this place are planned from no later feedback than now's."""
        if place >= len(self.rounds):
            now, first = recorder.snapshot(), self.rounds[0].number
            self.rounds += [Round(first + k, now) for k in range(len(self.rounds), place + 1)]

    def at(self, place: int) -> Round:
        """Return the round at this place. Its visits assume that all before it is trained on."""
        found = self.rounds[place]
        if found.plan is None and found.visits is None and place:
            found.visits = self.rounds[place - 1].visits_after(self.layout.kept)
        return found

    def plan_ahead(self, planner: Planner, recorder: Recorder) -> None:
        """Start a thread on the first round without a plan. With no feedback, that is the next."""
        if not recorder and self.rounds[-1].plan is not None:
            self.fix(min(len(self.rounds), len(self.layout.starts)), recorder)
        place = next((k for k, each in enumerate(self.rounds) if each.plan is None), None)
        if place is not None and (waiting := self.at(place)).job is None:
            waiting.job = Job(waiting.work(planner, recorder))

    def discard_waiting(self, keep: int = 0) -> None:
        """Drop the rounds that have not been served, apart from the first `keep` places."""
        del self.rounds[max(self.served, self._reached + 1, keep) :]

    def train_up_to(self, steps: int) -> None:
        """Note that training has got this far. Of the rounds behind it, only the order stays."""
        self.trained = max(self.trained, steps)
        for each in self.rounds[: self._reached]:
            if each.plan is not None and (each.visits or each.plan.history):
                each.visits, each.plan = None, replace(each.plan, rates=None, history=None)

    def visits_so_far(self) -> Visits | None:
        last, steps = self.rounds[self._reached], self.trained - self.layout.starts[self._reached]
        return last.visits_after(self.layout.of_round(last.number).samples_in(steps))

    def plans_within(self, steps: int) -> list[Plan]:
        """Return the plans of the rounds that the epoch's first `steps` belong to."""
        begun = self.rounds[: self.layout.round_of(max(steps - 1, 0)) + 1]
        return [each.plan for each in begun if each.plan is not None]

    @property
    def _reached(self) -> int:
        """The place of the last round that has been trained on, unless a state lacks its visits."""
        with_visits = next((k for k, each in enumerate(self.rounds) if each.visits), 0)
        return max(len(self.plans_within(self.trained)) - 1, with_visits)
