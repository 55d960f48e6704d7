"""One record of what was trained on, and what becomes of it at each next() and observe()."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor

from ..feedback.calls import Call
from ..feedback.forms import MSE, Form, Head
from ..feedback.journal import Check, Journal
from ..feedback.ledger import Ledger
from ..feedback.readings import Step
from ..feedback.witness import Witness, cannot_tell, class_checks, named_rows
from ..planning.planner import Planner
from ..planning.sharpness import Sharpness
from ..support.arrays import Ints
from ..support.ranks import Team
from . import words
from .advice import Advice
from .background import Ahead
from .consumer import Consumer
from .meter import Meter
from .passes import Pass, Place, too_many_calls
from .position import Habits, Position
from .schedule import Round, Schedule
from .sharing import Sharing


@dataclass(frozen=True)
class Settings:
    keep: float
    refresh_every: int
    background: bool


class Record:
    """Owns all that changes as a run goes on: the position, the feedback and the schedule."""

    def __init__(
        self, planner: Planner, sharing: Sharing, settings: Settings, meter: Meter
    ) -> None:
        self.planner, self.sharing, self.settings = planner, sharing, settings
        self.advice, self.meter = Advice(), meter
        self.announced: Consumer | None = None  # by an adapter, for the next pass
        self._ahead = Ahead()
        self.calls = 0  # of observe()
        self.reset()

    def reset(self) -> None:
        samples = self.planner.samples
        self.position, self.head = self._new_position(), Head(samples.targets)
        self.open_journal(Ledger(samples.n, self.planner.balances))
        self._witness = Witness(samples.targets)
        self.schedule: Schedule | None = None  # as of the last call of account()

    def open_journal(self, ledger: Ledger) -> None:
        self.journal = Journal(ledger, self.planner.layout.batch_size)
        self.sharpness: Sharpness | None = None  # of the last round that was served
        self._selection = words.selection(self.planner, ledger, None)

    def account(self) -> Schedule | None:
        """Bring the schedule up to date with the last pass that counts."""
        if (last := self.position.last()) is not None:
            self.schedule = last.schedule
            self.schedule.train_up_to(last.trained())
        return self.schedule

    def go_to(self, place: Place) -> None:
        self.account()
        self.position.seek(place)

    def replace_features(self, planner: Planner) -> None:
        self.planner = planner
        if (schedule := self.account()) is not None:
            schedule.replace_features()

    def recut(self, planner: Planner) -> None:
        """Other batches from the next epoch on. The feedback and the visits stay."""
        (epoch, step), habits = self.position.upcoming(), self.position.habits
        if self.account() is not None and not self.journal:
            self.schedule = None
        self.planner = planner
        self.position = self._new_position()
        self.position.seek(Place(epoch + 1 if step else epoch, 0))
        self.position.habits = Habits(habits.observed_steps)
        self.open_journal(self.journal.ledger())

    def begin(self, consumer: Consumer) -> Pass:
        (start, after), team = self.position.opening(consumer), self.sharing.solvers(consumer)
        self.advice.on_resume(consumer, self.position, self.sharing.adapted)
        self.journal.finish_exchange(team)
        last = self.account()
        if after is not None:
            if not consumer.follows(after.consumer) and self.journal.ledger().marks is None:
                self._require_witnessed(after)
            last = after.schedule
            last.train_up_to(after.length)
        schedule = self._schedule_for(last, start, midway=bool(start.step or consumer.skipped))
        if after is None:  # else the feedback is fixed once the loop has got here too
            schedule.fix(min(1, len(schedule.layout.each_round) - 1), self.journal.snapshot())
        # Solved first, so that no pass has begun if the solve fails.
        schedule.order(0, self.planner, team, self.settings.background)
        before, new = self.position.last(), Pass(start, self.position.length, consumer, schedule)
        self.position.begin(new, after)
        self._witness.confirmed &= after is not None
        self.meter.begin(new, before, self._selection)
        self.advice.on_missing_feedback(self.position, self.planner, bool(self.journal))
        return new

    def next_batch(self, asked: Pass) -> list[int]:
        self.position.attend(asked)
        if asked.sent >= asked.length:
            asked.exhausted = True
            if (earlier := self.position.skipped_ahead(asked)) is not None:
                self._require_witnessed(earlier)
            raise StopIteration
        self.advice.on_late_set_epoch(asked, self.position)
        while len(asked.batches) <= asked.sent:
            asked.batches += self._next_round(asked)
        batch = asked.send()
        if asked.sent == asked.length:
            self.meter.report(asked, asked.length, self._selection)
        return batch

    def observe(self, call: Call, form: Form, indices: ArrayLike | Tensor | None) -> None:
        seen, team = self.position.awaiting(), self.sharing.observers(indices is not None)
        outputs, targets, attached = call.outputs, call.targets, call.attached
        rows: Tensor | Ints
        if indices is None:
            rows, checks = self._awaited(seen, form, outputs.shape[0], targets, team)
        else:
            rows, checks = named_rows(indices, outputs, self.planner.samples.n)
        by_adapter = seen is not None and seen.consumer.observes
        if not (by_adapter or (attached and form.guessed)):  # else the gradient has the last word
            checks += class_checks(targets, form)
        # Under dispatch only the first rank has a pass, and all ranks must read their steps alike.
        witnessed = by_adapter or self.sharing.dispatched
        if targets is not None and not witnessed:
            as_labels = self._witness.knows(targets, outputs.shape[0])
            witnessed = as_labels or (self._witness.has_labels and MSE not in form.losses)
        marked = indices is None and not witnessed
        self.journal.add(Step(rows, form, outputs, targets, marked), checks, team, attached)
        if not self.calls:
            self.advice.on_outputs(outputs, self.planner)
        self.calls += 1
        if seen is None or not seen.calls:
            for schedule in filter(None, (self.schedule, seen.schedule if seen else None)):
                schedule.drop_provisional()
        if seen is None:
            return
        if not seen.calls or seen.schedule.hurried:
            self.advice.on_feedback(seen, self.sharing.adapted)
        if indices is not None:
            self.advice.on_named_rows(seen, len(rows), self.planner)
        self.position.observed(seen, matched=indices is None)
        if not seen.runs_on:
            self._fix_ahead(seen)
        elif seen.trained() == seen.length:
            self._fix_ahead(self.position.following(seen))

    def peek(self) -> list[Ints]:
        """The next round's batches, of all ranks, solved here alone and without moving on."""
        schedule = self._schedule_for(self.account(), self.position.upcoming(), midway=False)
        # On a copy: if one rank alone had the plan, the others would wait for it in vain.
        schedule = replace(schedule, rounds=[replace(schedule.rounds[0], job=None)])
        return schedule.layout.each_round[0].split(schedule.order(0, self.planner, Team(), False))

    def _new_position(self) -> Position:
        return Position(self.planner.layout.steps, whole_set=self.settings.keep == 1)

    def _schedule_for(self, last: Schedule | None, start: Place, midway: bool) -> Schedule:
        """An epoch that is served again, or that `refresh_every` repeats, keeps its rounds."""
        layout, now = self.planner.layout, self.journal.snapshot()
        solve = start.epoch // self.settings.refresh_every
        same = last is not None and (last.solve, last.layout) == (solve, layout)
        if last is None or not same or (last.outdated and not midway):
            return Schedule.after(last, solve, self.planner, now)
        if now or midway:
            return last
        if len(layout.each_round) > 1:  # feedback may begin in this pass, and change later rounds
            return Schedule.after(None, solve, self.planner, now)
        return Schedule(solve, layout, last.rounds)

    def _next_round(self, asked: Pass) -> list[Ints]:
        schedule, team = asked.schedule, self.sharing.solvers(asked.consumer)
        index, epoch = schedule.layout.round_of(len(asked.batches)), asked.start.epoch
        if index >= len(schedule.rounds):
            schedule.hurried |= schedule.layout.starts[index - 1] > asked.trained()
            schedule.fix(index, self.journal.snapshot())
        order = schedule.order(index, self.planner, team, self.settings.background)
        self._take_note_of(schedule.rounds[index], asked.consumer)
        self._work_ahead(asked)
        part, seed = schedule.layout.each_round[index], self.planner.seed
        ranks = range(part.replicas) if self.sharing.dispatched else [self.sharing.rank]
        again = epoch % self.settings.refresh_every > 0
        options = {"reorder": again, "by_length": self.planner.lengths is not None}
        shards = [part.shard(order, rank, seed, epoch, **options) for rank in ranks]
        if len(shards) == 1:
            return shards[0]
        return [np.concatenate(step) for step in zip(*shards, strict=True)]

    def _take_note_of(self, due: Round, consumer: Consumer) -> None:
        """Its feedback has just been read for its plan, so this waits for no device."""
        if due.feedback is None or due.plan is None:
            return
        ledger, self.sharpness = due.feedback.ledger(), due.plan.sharpness
        self._selection = words.selection(self.planner, ledger, self.sharpness)
        self.advice.on_round(self.planner, ledger, due.plan)
        if not consumer.dispatches:  # or the other ranks, which plan nothing, would go on listening
            self.journal.attend_to(ledger)

    def _fix_ahead(self, seen: Pass) -> None:
        """A round is planned from what was observed before the previous one began.

        With one round in an epoch, only a background solve looks ahead, by half an epoch.
        """
        schedule = seen.schedule
        if seen.sent < schedule.first_open_step:  # the usual case, and the quickest test
            return
        trained = seen.progress()
        if len(schedule.layout.each_round) > 1:
            index = schedule.layout.round_of(trained) + 1
        elif self.settings.background and (seen.start.epoch + 1) % self.settings.refresh_every == 0:
            index = int(trained >= seen.length // 2)
        else:
            return
        if index >= len(schedule.rounds) and trained < seen.length:
            self.account()
            schedule.fix(index, self.journal.snapshot())
            self._work_ahead(seen)

    def _work_ahead(self, current: Pass) -> None:
        if self.settings.background and self.sharing.solvers(current.consumer).rank == 0:
            current.schedule.work_ahead(self._ahead.planning(self.planner), self.journal.snapshot())

    def _awaited(
        self, seen: Pass | None, form: Form, count: int, targets: Tensor | None, team: Team
    ) -> tuple[Ints, list[Check]]:
        """The samples of the batch that is next to be observed, and the checks of that."""
        if (seen is None or seen.lead is None) and self.sharing.sharded_elsewhere:
            raise cannot_tell(
                "several processes are running, and the sampler does not do the sharding"
            )
        if not self.sharing.dispatched:
            return self._fetched(seen, form, count, count, targets)
        total, checks = count * self.sharing.replicas, list[Check]()

        def on_the_first_rank() -> Ints:
            rows, checks[:] = self._fetched(seen, form, total, count, targets)
            return rows

        return team.agree(on_the_first_rank, total).reshape(-1, count)[self.sharing.rank], checks

    def _fetched(
        self, seen: Pass | None, form: Form, total: int, own: int, targets: Tensor | None
    ) -> tuple[Ints, list[Check]]:
        """Of the batch's `total` samples, the targets are those of the first `own`."""
        if seen is None:
            raise too_many_calls()
        rows, doubt = seen.awaited(total)
        if seen.consumer.observes:
            return rows, []
        return rows, self._witness.checks(rows[:own], doubt, targets, form)

    def _require_witnessed(self, earlier: Pass) -> None:
        """The loop has either fetched ahead across the end of this pass, or skipped its start."""
        self.journal.ledger()  # the witness may have checks to make
        if not self._witness.confirmed:
            self.journal.forget(np.concatenate(earlier.disown()))
            del earlier.schedule.rounds[len(earlier.schedule.layout.each_round) :]
            raise cannot_tell(
                "it was not called for the first batches of the last epoch, or the loop fetches "
                "across the end of an epoch"
            )
