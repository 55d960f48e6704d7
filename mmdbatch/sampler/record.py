"""One record of what was trained on, and what becomes of it at each next() and observe()."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..feedback.forms import Form, Head
from ..feedback.journal import Check, Journal
from ..feedback.ledger import Ledger
from ..feedback.readings import Step
from ..feedback.witness import Witness, cannot_tell, class_checks, named_rows
from ..planning.planner import Planner
from ..support.arrays import Ints
from ..support.ranks import Team
from .advice import Advice
from .consumer import Consumer
from .meter import Meter
from .position import Pass, Place, Position
from .schedule import Schedule
from .sharing import Sharing
from .worker import Worker, can_fork_for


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
        self._worker: Worker | None = None
        self.calls = 0  # of observe()
        self.reset()

    def reset(self) -> None:
        samples, layout = self.planner.samples, self.planner.layout
        self.position, self.head = Position(layout.steps), Head(samples.targets)
        self.open_journal(Ledger(samples.n, self.planner.balances))
        self._witness = Witness(samples.targets)
        self.schedule: Schedule | None = None  # as of the last call of account()

    def open_journal(self, ledger: Ledger) -> None:
        self.journal = Journal(ledger, self.planner.layout.batch_size)

    def account(self) -> Schedule | None:
        """Bring the schedule up to date with the last pass that counts."""
        if (walk := self.position.last()) is not None:
            self.schedule = walk.schedule
            self.schedule.train_up_to(walk.trained())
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
        (epoch, step), before = self.position.upcoming(), self.position
        if self.account() is not None and not self.journal:
            self.schedule = None
        self.planner, self.position = planner, Position(planner.layout.steps)
        self.position.restore(Place(epoch + 1 if step else epoch, 0), before.expects_feedback, 0)
        self.open_journal(self.journal.ledger())

    def begin(self, consumer: Consumer) -> Pass:
        start, team = self.position.upcoming(), self.sharing.solvers(consumer)
        self.advice.on_resume(consumer, self.position, self.sharing.adapted)
        self.journal.finish_exchange(team)
        self._check_last_pass()
        schedule = self._schedule_for(start, midway=bool(start.step or consumer.skipped))
        schedule.fix(min(1, len(schedule.layout.each_round) - 1), self.journal.snapshot())
        # Solved first, so that no pass has begun if the solve fails.
        schedule.order(0, self.planner, team, self.settings.background)
        before, walk = self.position.last(), self.position.begin(start, consumer, schedule)
        self.meter.begin(walk, before)
        self.advice.on_missing_feedback(self.position, self.planner.selects, bool(self.journal))
        return walk

    def next_batch(self, walk: Pass) -> list[int]:
        self.position.attend(walk)
        if walk.sent >= walk.length:
            walk.exhausted = True
            raise StopIteration
        self.advice.on_late_set_epoch(walk, self.position)
        while len(walk.batches) <= walk.sent:
            walk.batches += self._next_round(walk)
        batch = walk.send()
        if walk.sent == walk.length:
            self.meter.report(walk, walk.length)
        return batch

    def observe(self, form: Form, outputs: Tensor, targets: Tensor | None, indices: Any) -> None:
        walk, team = self.position.observable(), self.sharing.observers(indices is not None)
        rows: Tensor | Ints
        if indices is None:
            rows, checks = self._awaited(walk, form, outputs.shape[0], targets, team)
        else:
            rows, checks = named_rows(indices, outputs, self.planner.samples.n)
            checks += class_checks(targets, form)
        self.journal.add(Step(rows, form, outputs, targets), checks, team)
        self.calls += 1
        if walk is None or not walk.observed:
            for schedule in filter(None, (self.schedule, walk.schedule if walk else None)):
                schedule.drop_provisional()
        if walk is not None:
            if not walk.observed or walk.schedule.hurried:
                self.advice.on_feedback(walk, self.sharing.adapted)
            self.position.observed(walk, matched=indices is None)
            self._fix_ahead(walk)

    def peek(self) -> list[Ints]:
        """The next round's batches, of all ranks, solved here alone and without moving on."""
        schedule = self._schedule_for(self.position.upcoming(), midway=False)
        # On a copy: if one rank alone had the plan, the others would wait for it in vain.
        schedule = replace(schedule, rounds=[replace(schedule.rounds[0], job=None)])
        return schedule.layout.each_round[0].split(schedule.order(0, self.planner, Team(), False))

    def _schedule_for(self, start: Place, midway: bool) -> Schedule:
        """An epoch that is served again, or that `refresh_every` repeats, keeps its rounds."""
        last, layout, now = self.account(), self.planner.layout, self.journal.snapshot()
        solve = start.epoch // self.settings.refresh_every
        same = last is not None and (last.solve, last.layout) == (solve, layout)
        if last is None or not same or (last.outdated and not midway):
            return Schedule.after(last, solve, self.planner, now)
        if now or midway:
            return last
        return Schedule(
            solve, layout, last.rounds if len(layout.each_round) == 1 else last.rounds[:1]
        )

    def _next_round(self, walk: Pass) -> list[Ints]:
        schedule, team = walk.schedule, self.sharing.solvers(walk.consumer)
        index, epoch = schedule.layout.round_of(len(walk.batches)), walk.start.epoch
        if index >= len(schedule.rounds):
            schedule.hurried |= schedule.layout.starts[index - 1] > walk.trained()
            schedule.fix(index, self.journal.snapshot())
        order = schedule.order(index, self.planner, team, self.settings.background)
        self._work_ahead(walk)
        part, seed = schedule.layout.each_round[index], self.planner.seed
        ranks = range(part.replicas) if self.sharing.dispatched else [self.sharing.rank]
        again = epoch % self.settings.refresh_every > 0
        shards = [part.shard(order, rank, seed, epoch, reorder=again) for rank in ranks]
        if len(shards) == 1:
            return shards[0]
        return [np.concatenate(step) for step in zip(*shards, strict=True)]

    def _fix_ahead(self, walk: Pass) -> None:
        """A round is planned from what was observed before the previous one began.

        With one round in an epoch, only a background solve looks ahead, by half an epoch.
        """
        schedule, trained = walk.schedule, walk.progress()
        if len(schedule.layout.each_round) > 1:
            index = schedule.layout.round_of(trained) + 1
        elif self.settings.background and (walk.start.epoch + 1) % self.settings.refresh_every == 0:
            index = int(trained >= walk.length // 2)
        else:
            return
        if index >= len(schedule.rounds) and trained < walk.length:
            self.account()
            schedule.fix(index, self.journal.snapshot())
            self._work_ahead(walk)

    def _work_ahead(self, walk: Pass) -> None:
        if not self.settings.background or self.sharing.solvers(walk.consumer).rank > 0:
            return
        if self._worker is None or not self._worker.serves(self.planner):
            self._worker = Worker(self.planner) if can_fork_for(self.planner) else None
        walk.schedule.work_ahead((self._worker or self.planner).plan, self.journal.snapshot())

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_worker": None}

    def _awaited(
        self, walk: Pass | None, form: Form, count: int, targets: Tensor | None, team: Team
    ) -> tuple[Ints, list[Check]]:
        """The samples of the batch that is next to be observed, and the checks of that."""
        if self.sharing.sharded_elsewhere:
            raise cannot_tell(
                "several processes are running, and the sampler does not do the sharding"
            )
        if not self.sharing.dispatched:
            return self._fetched(walk, form, count, count, targets)
        total, checks = count * self.sharing.replicas, list[Check]()

        def on_the_first_rank() -> Ints:
            rows, checks[:] = self._fetched(walk, form, total, count, targets)
            return rows

        return team.agree(on_the_first_rank, total).reshape(-1, count)[self.sharing.rank], checks

    def _fetched(
        self, walk: Pass | None, form: Form, total: int, own: int, targets: Tensor | None
    ) -> tuple[Ints, list[Check]]:
        """Of the batch's `total` samples, the targets are those of the first `own`."""
        if walk is None:
            raise cannot_tell("it was called more often than the sampler has yielded batches")
        rows, doubt = walk.awaited(total)
        if walk.consumer.observes:
            return rows, []
        return rows, self._witness.checks(rows[:own], doubt, targets, form)

    def _check_last_pass(self) -> None:
        walk = self.position.active
        if walk is not None and walk.began_late():
            self.journal.ledger()  # the witness may have checks to make
            if not self._witness.confirmed:
                self.journal.forget(np.concatenate(walk.disown()))
                del walk.schedule.rounds[len(walk.schedule.layout.each_round) :]
                raise cannot_tell("it was not called for the first batches of the last epoch")
        self._witness.confirmed = False
