"""Which batch a call of observe() means, and which epoch comes next.

The invariant: every batch that the sampler sends joins one queue. It is *sent*, then *delivered*
by its loader, then *observed*, or else it is dropped with its loader. A call belongs to the oldest
batch that the training loader has delivered and nobody has observed, whichever epoch is being
fetched by then. A look or an evaluation is a loader whose batches were dropped.

The queue is held as passes, since the batches of a pass go through each stage in order.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

from ..feedback.stored import Stored
from ..support.arguments import check_int
from .consumer import Consumer
from .passes import Pass, Place, Use
from .training import Evidence, is_training

# Epochs' worth of unobserved batches, after which the loop is taken to train without observe().
PATIENCE = 3


class Opening(NamedTuple):
    start: Place
    after: Pass | None  # a pass whose last batches the loop has yet to train on


class Position:
    """Owns the queue and the epoch. With `whole_set`, an epoch holds every sample."""

    def __init__(self, length: int, whole_set: bool) -> None:
        self.length, self._whole_set = length, whole_set
        self.observed_steps = 0  # how far the last observed pass got; 0 before the first observe()
        self.idle = 0  # batches of the unobserved passes after that one
        self.announced: Consumer | None = None  # by an adapter, for the next pass
        self._queue: list[Pass] = []  # oldest first
        self._fetching: Pass | None = None  # the last that was asked for a batch
        self._start = Place(0, 0)  # where the next pass starts, until one counts as training
        self._requested: int | None = None  # by set_epoch, which ends the automatic counting
        self._interrupted = False  # a mid-epoch state was loaded after the last set_epoch

    # The queue

    def announce(self, consumer: Consumer | None) -> None:
        self.announced = consumer

    def opening(self, consumer: Consumer) -> Opening:
        """Where this consumer's pass would start."""
        newest = self._queue[-1] if self._queue else None
        if newest is None or not newest.exhausted:
            return Opening(self.upcoming(), None)
        if not (consumer.follows(newest.consumer) or newest.ends_ahead()):
            return Opening(self.upcoming(), None)
        # The loop is still in that epoch, so it has had no chance to call set_epoch.
        epoch = newest.start.epoch
        asked = None if self._requested == epoch else self._requested
        return Opening(Place(epoch + 1 if asked is None else asked, 0), newest)

    def begin(self, new: Pass, after: Pass | None) -> None:
        if self._queue and not (newest := self._queue[-1]).calls:
            self.idle += newest.delivered() - newest.start.step
        self._settle()
        if after is not None:
            after.run_on()
        if self._requested is not None:
            overtaken = after is not None and self._requested != new.start.epoch
            self.request(None if overtaken else new.start.epoch)
        unfinished, needed = self._unfinished(), (self.last(), self.awaiting(), after)
        still_open = self._queue[self._queue.index(unfinished) :] if unfinished else []
        self._queue = [*(each for each in self._queue if each in (*needed, *still_open)), new]
        self._fetching = new

    def attend(self, asked: Pass) -> None:
        """This pass is asked for a batch, so any pass that began after it is over."""
        if asked is not self._fetching:
            self._settle()
            self._fetching = asked
            asked.reopen()

    def awaiting(self) -> Pass | None:
        """The pass of the batch that a call of observe() speaks of."""
        earlier = self._unfinished() if len(self._queue) > 1 else None
        # If it has no batch left, a new loader may have replaced the one that ran on.
        if earlier is not None and (earlier.waiting or self.following(earlier) is self._fetching):
            return earlier
        newest = self._fetching
        if newest is None or newest.calls or not (newest.exhausted or newest.consumer.gone()):
            return newest
        # An evaluation can come between the fetching of a batch and its observe().
        around = (each for each in reversed(self._queue) if each is not newest)
        return next((each for each in around if each.waiting and not each.consumer.gone()), newest)

    def observed(self, seen: Pass, matched: bool) -> None:
        """This pass has had a call of observe(), which was `matched` with its next batch or not."""
        if seen.runs_on and seen in self._queue:
            del self._queue[: self._queue.index(seen)]
            self.following(seen).take_habits_of(seen)
        else:
            self._queue, self._fetching = [seen], seen
        seen.observe(matched)
        self.observed_steps, self.idle = max(seen.matched, seen.calls), 0

    def following(self, earlier: Pass) -> Pass:
        return self._queue[self._queue.index(earlier) + 1]

    def skipped_ahead(self, later: Pass) -> Pass | None:
        """A pass that seemed to run on into this one, but whose last batches never had a call."""
        pairs = itertools.pairwise(self._queue)
        earlier = next((each for each, after in pairs if after is later and each.runs_on), None)
        untouched = later.waiting == later.length
        return earlier if earlier is not None and untouched and earlier.ends_ahead() else None

    def _unfinished(self) -> Pass | None:
        """The pass that the loop still trains on, while its loader fetches a later one."""
        for earlier, later in itertools.pairwise(self._queue):
            if earlier.runs_on and earlier.comes_before(later):
                return earlier
        return None

    # What counts as training

    def last(self) -> Pass | None:
        """The last pass that counts as training. Others, such as evaluations, leave no trace."""
        return self._unfinished() or next(filter(self._counts, reversed(self._queue)), None)

    @property
    def out_of_patience(self) -> bool:
        return self.idle >= PATIENCE * self.length

    def _counts(self, each: Pass) -> bool:
        if each.use is not Use.OPEN:
            return each.use is Use.TRAINING
        evidence = Evidence(
            length=self.length,
            delivered=each.delivered(),
            told=each.consumer.trains(),
            under_way=each.under_way,
            with_gradients=each.with_gradients,
            inside_training=any(other.calls and other.under_way for other in self._queue),
            whole_set=self._whole_set,
            observed_steps=0 if self.out_of_patience else self.observed_steps,
        )
        return is_training(evidence)

    def _settle(self) -> None:
        """Whatever happens from now on is no evidence about the passes so far."""
        for each in self._queue:
            each.settle(self._counts(each))

    # The epoch

    def upcoming(self) -> Place:
        """Where the next pass would start."""
        last, start = self.last(), self._start
        if last is not None:
            start = last.start if self._only_looked(last) else Place(last.start.epoch + 1, 0)
        if self._requested is not None and not self._interrupted:
            return start if start.epoch == self._requested else Place(self._requested, 0)
        return Place(start.epoch + 1, 0) if 0 < start.step == self.length else start

    def _only_looked(self, last: Pass) -> bool:
        spared = last.consumer.spares_looks and not (last.calls or self.out_of_patience)
        return spared and last.delivered() <= last.start.step + 1 < self.length

    def resumable(self, batches_done: int | None) -> tuple[Place, Pass | None]:
        """Where a resumed run should go on, and the pass that got there."""
        last = self.last()
        if batches_done is not None and self._queue:
            last = self._unfinished() or self._fetching
        epoch = self._start.epoch if last is None else last.start.epoch
        if self.skips(epoch) and self._unfinished() is None:
            return self.upcoming(), self.last()
        if last is None:
            return self._start, None
        done = last.trained() if batches_done is None else batches_done
        if last.exhausted and done == self.length:
            return Place(last.start.epoch + 1, 0), last
        return Place(last.start.epoch, done), last

    def skips(self, epoch: int) -> bool:
        """Whether set_epoch has asked for some other epoch than this."""
        return self._requested not in (None, epoch) and not self._interrupted

    def behind_loaded_state(self) -> bool:
        return self.last() is None and self.upcoming().epoch < self._start.epoch

    def request(self, epoch: int | None) -> None:
        """With None, epochs advance by themselves again."""
        self._requested, self._interrupted = epoch, False

    def seek(self, place: Place) -> None:
        self._start, self._interrupted = place, 0 < place.step < self.length
        self._queue, self._fetching = [], None

    def follow(self, trainer: Place) -> None:
        """Go to the trainer's step. Its epoch is used only if no state has given us one."""
        self.request(None)
        if self.last() is None and self._start.step:
            epoch = self._start.epoch
            if trainer.step:
                self.seek(Place(epoch, trainer.step % self.length or self.length))
            else:
                self.seek(Place(epoch + 1, 0))
        elif self.last() is None and not self._start.epoch:
            self.seek(Place(trainer.epoch, trainer.step % max(self.length, 1)))

    def with_length(self, length: int) -> Position:
        """The position for epochs of another length. It starts at the next whole epoch."""
        (epoch, step), new = self.upcoming(), Position(length, self._whole_set)
        new.restore(Place(epoch + 1 if step else epoch, 0), self.observed_steps, idle=0)
        return new

    # The state

    def state(self, place: Place) -> dict[str, Any]:
        habits = {"observed_steps": self.observed_steps, "idle": self.idle}
        return {"epoch": place.epoch, "position": place.step, **habits}

    @staticmethod
    def read_state(state: Stored) -> tuple[Place, int, int]:
        """The arguments of `restore`."""
        names = "epoch", "position", "observed_steps", "idle"
        epoch, step, observed_steps, idle = (check_int(name, state[name], 0) for name in names)
        return Place(epoch, step), observed_steps, idle

    def restore(self, place: Place, observed_steps: int, idle: int) -> None:
        self.seek(place)
        self.observed_steps, self.idle = observed_steps, idle
