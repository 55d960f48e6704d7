"""What each next() and observe() does to the position, the rounds and the feedback."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..feedback.calls import Call
from ..feedback.feedback import Feedback
from ..feedback.forms import Form
from ..feedback.observations import Observations
from ..feedback.recorder import Check
from ..feedback.witness import Doubt, cannot_tell, named_rows
from ..planning.planner import Planner
from ..planning.sharpness import obstacle
from ..support.arrays import Ints
from ..support.ranks import Team
from .advice import Advice
from .consumer import Consumer
from .passes import Pass, Place
from .position import Position
from .rounds import Rounds, Settings
from .schedule import Schedule
from .sharding import Sharding, deepest_fetch, this_thread
from .statistics import Statistics

_SKIPPED = "A resume that skips batches causes this, and needs the sampler's state_dict() instead"
_WITHOUT_GRADIENTS = (
    "observe() was called without gradients, and no batch of the sampler awaits it. Call it only "
    "in training, once for each batch, or pass indices= if these are training samples. A loop that "
    "serves both training and validation causes this"
)


class Run:
    """Holds the three parts of a run. Each changes its own fields, when it is told to here."""

    def __init__(
        self, planner: Planner, settings: Settings, sharding: Sharding, statistics: Statistics
    ) -> None:
        self.sharding, self.statistics, self.advice = sharding, statistics, Advice()
        self.rounds = Rounds(planner, settings)
        self.reset()

    @property
    def planner(self) -> Planner:
        return self.rounds.planner

    def reset(self) -> None:
        planner, samples = self.planner, self.planner.samples
        nothing = Observations.none_yet(samples.n, planner.balances)
        feedback = Feedback(samples.targets, samples.summary, planner.layout.batch_size, nothing)
        self.position = Position(planner.layout.steps, self.rounds.settings.keep == 1)
        self.go_on_from(replace(self.rounds, schedule=None), feedback)

    def go_on_from(self, rounds: Rounds, feedback: Feedback) -> None:
        self.rounds, self.feedback = rounds, feedback
        plan = None if rounds.schedule is None else rounds.schedule.reached.plan
        self.statistics.note_obstacle(obstacle(feedback.recorder.read()))
        self.statistics.note_plan(plan)

    def catch_up(self) -> Schedule | None:
        return self.rounds.follow(self.position.last())

    def go_to(self, place: Place) -> None:
        self.catch_up()
        self.position.seek(place)

    def replace_features(self, planner: Planner) -> None:
        self.rounds.use(planner)
        if (schedule := self.catch_up()) is not None:
            schedule.replace_features()

    def reshard(self, sharding: Sharding, planner: Planner) -> None:
        """Another `planner` gives other batches from the next epoch on. The feedback stays."""
        self.sharding = sharding
        if planner is not self.planner:
            schedule = self.catch_up() if self.feedback.recorder else None
            self.position = self.position.with_length(planner.layout.steps)
            feedback = self.feedback.with_batch_size(planner.layout.batch_size)
            self.go_on_from(Rounds(planner, self.rounds.settings, schedule), feedback)

    def begin(self, consumer: Consumer) -> Pass:
        position, recorder = self.position, self.feedback.recorder
        (start, after), team = position.opening(consumer), self.sharding.solvers(consumer)
        self.advice.on_start(consumer, position, self.planner, self.sharding.adapted)
        if after is not None and team.size > 1:
            self.sharding.require_training_thread(this_thread())
        recorder.finish_exchange(team)
        last = self.catch_up()
        if self.rounds.settings.seed_is_drawn:
            seed = self.sharding.common_seed(self.planner.seed, consumer)
            if last is None and seed != self.planner.seed:  # else the rounds so far rest on ours
                self.rounds.use(replace(self.planner, seed=seed))
        if after is not None:
            known = consumer.follows(after.consumer) or after.in_groups
            if not known and recorder.read().marks is None:
                self._require_witnessed(after)
            last = after.schedule
            last.train_up_to(after.length)
        midway, several = bool(start.step or consumer.skipped), self.planner.layout.has_rounds
        schedule = self.rounds.schedule_for(start.epoch, last, recorder.so_far(), midway)
        if after is None and several:  # else `observe` fixes it when the loop reaches this pass
            schedule.fix(schedule.number_at(0) + 1, recorder.so_far())
        # Solved first, so that no pass has begun if the solve fails.
        schedule.rounds[0].planned(self.planner, team, self.rounds.settings.background)
        ahead = deepest_fetch(consumer.fetches_ahead, team) if several else consumer.fetches_ahead
        new = Pass(start, position.length, consumer, schedule, ahead - consumer.fetches_ahead)
        self.statistics.begin(new, position.last(), self.planner)
        position.begin(new, after)
        if after is None:
            self.feedback.witness.begin_anew()
        self.advice.on_missing_feedback(position, self.planner, bool(recorder))
        return new

    def next_batch(self, asked: Pass) -> list[int]:
        self.position.attend(asked)
        if asked.sent >= asked.length:
            asked.end()
            if (earlier := self.position.skipped_ahead(asked)) is not None:
                self._require_witnessed(earlier)
            raise StopIteration
        while asked.lacks_batches:
            asked.batches.extend(self._next_round(asked))
        batch = asked.send()
        self.statistics.count_batch(asked, self.planner)
        return batch

    def observe(self, call: Call, form: Form, indices: ArrayLike | Tensor | None) -> None:
        seen, team = self.position.awaiting(), self.sharding.observers(indices is not None)
        if seen is not None and team.size > 1 and (seen.runs_on or seen.schedule.layout.has_rounds):
            self.sharding.require_training_thread(seen.thread)
        rows: Tensor | Ints
        if indices is None:
            rows, checks = self._awaited(seen, call, form, team)
        else:
            rows, checks = named_rows(indices, call.outputs, self.planner.samples.n)
        by_adapter = seen is not None and seen.consumer.observes
        # Under dispatch only the first rank has a pass, and all ranks must read their steps alike.
        sure = by_adapter or self.sharding.dispatched or indices is not None
        self.feedback.add(call, form, rows, checks, team, rows_are_sure=sure, by_adapter=by_adapter)
        if seen is None or not seen.calls:
            for schedule in filter(None, (self.rounds.schedule, seen.schedule if seen else None)):
                schedule.drop_provisional()
        if seen is None:
            return
        if not seen.calls or seen.schedule.hurried:
            self.advice.on_feedback(seen, self.sharding.adapted)
        if indices is not None:
            self.advice.on_named_rows(seen, len(rows), self.planner)
        self.position.observed(seen, matched=indices is None)
        if not seen.runs_on:
            self._fix_ahead(seen)
        elif seen.trained() == seen.length:
            self._fix_ahead(self.position.following(seen))

    def numbers(self) -> dict[str, float]:
        """Of the last pass that was training, or of the epoch that a loaded state stands in."""
        if (last := self.position.last()) is not None:
            return self.statistics.numbers(self.planner, last.schedule, last.delivered())
        steps = self.position.upcoming().step
        return self.statistics.numbers(self.planner, self.rounds.schedule if steps else None, steps)

    def peek(self) -> list[Ints]:
        """The next round's batches, of all ranks, solved here alone and without moving on."""
        epoch, now = self.position.upcoming().epoch, self.feedback.recorder.so_far()
        schedule = self.rounds.schedule_for(epoch, self.catch_up(), now, midway=False)
        # Plan a copy. A rank that kept the plan would later skip the collectives of the others.
        plan = replace(schedule.rounds[0], job=None).planned(self.planner, Team(), False)
        return schedule.layout.each_round[0].split(plan.order)

    def _next_round(self, asked: Pass) -> list[Ints]:
        planner, settings, epoch = self.planner, self.rounds.settings, asked.start.epoch
        recorder, team = self.feedback.recorder, self.sharding.solvers(asked.consumer)
        if team.size > 1 and len(asked.batches) > asked.start.step:
            self.sharding.require_training_thread(this_thread())
        due = asked.schedule.due(len(asked.batches), recorder.so_far, asked.trained())
        plan = due.planned(planner, team, settings.background)
        self.statistics.note_plan(plan)
        if due.feedback is not None:  # its plan has read it, so this seldom waits for a device
            observed = due.feedback.read()
            self.statistics.note_obstacle(obstacle(observed))
            self.advice.on_round(planner, observed, plan)
            if not asked.consumer.dispatches:  # else only this rank would stop hooking gradients
                recorder.take_verdict(observed)
        self._work_ahead(asked)
        layout, again = asked.schedule.layout.of_round(due.number), epoch % settings.refresh_every
        ranks = range(layout.replicas) if self.sharding.dispatched else [self.sharding.rank]
        options = {"reorder": again > 0, "by_length": planner.lengths is not None}
        shards = [layout.shard(plan.order, rank, planner.seed, epoch, **options) for rank in ranks]
        return (
            shards[0] if len(shards) == 1 else list(map(np.concatenate, zip(*shards, strict=True)))
        )

    def _fix_ahead(self, seen: Pass) -> None:
        if seen.sent < seen.schedule.first_open_step:  # the usual case, and the quickest test
            return
        if (number := self.rounds.number_to_fix(seen)) is not None:
            self.catch_up()
            seen.schedule.fix(number, self.feedback.recorder.so_far())
            self._work_ahead(seen)

    def _work_ahead(self, current: Pass) -> None:
        if self.rounds.settings.background and self.sharding.solvers(current.consumer).rank == 0:
            current.schedule.work_ahead(self.planner, self.feedback.recorder.so_far())

    def _awaited(
        self, seen: Pass | None, call: Call, form: Form, team: Team
    ) -> tuple[Ints, list[Check]]:
        """The samples of the batch that is next to be observed, and the checks of that."""
        if (seen is None or not seen.lead) and self.sharding.sharded_elsewhere:
            raise cannot_tell(
                "several processes are running, and the sampler does not do the sharding",
                or_else=", or give the sampler num_replicas= and rank=",
            )
        count = call.outputs.shape[0]
        checks: list[Check] = []
        total = count * self.sharding.replicas if self.sharding.dispatched else count

        def of_all_ranks() -> Ints:
            if not torch.is_grad_enabled() and (seen is None or not seen.awaits_a_call):
                raise RuntimeError(_WITHOUT_GRADIENTS)
            if seen is None:
                raise cannot_tell(
                    "the sampler has not been iterated since it was made, reset or loaded",
                    "Some loaders ignore batch_sampler=",
                    or_else=", or check that the loader takes its batches from this sampler",
                )
            rows, doubt = seen.awaited(total, call.outputs.shape)
            if not seen.consumer.observes:
                held = Doubt(seen.counts, _SKIPPED) if seen.waiting > 1 and not seen.calls else None
                witness = self.feedback.witness
                checks.extend(witness.checks(rows[:count], call.targets, form, doubt, held))
            return rows

        if not self.sharding.dispatched:
            return of_all_ranks(), checks
        return team.from_first_rank(of_all_ranks).reshape(-1, count)[self.sharding.rank], checks

    def _require_witnessed(self, earlier: Pass) -> None:
        """Calls are missing for this pass. Raise unless the labels show that the rest matched."""
        self.feedback.recorder.read()  # the witness may have checks to make
        if not self.feedback.witness.confirmed:
            self.feedback.recorder.forget(np.concatenate(earlier.disown()))
            raise cannot_tell(
                f"it had {earlier.calls} calls for the last epoch's {earlier.length} batches",
                f"{_SKIPPED}. So does a loop that fetches across the end of an epoch",
            )
