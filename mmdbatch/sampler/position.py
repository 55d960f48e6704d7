"""Where a sampler stands: which epoch comes next, and how far the current one has got."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from ..feedback.witness import cannot_tell
from ..support.arrays import Ints
from .consumer import Consumer
from .schedule import Schedule

# Epochs' worth of unobserved batches, after which the loop is taken to train without observe().
PATIENCE = 3


class Place(NamedTuple):
    epoch: int
    step: int


@dataclass
class Pass:
    """Owns the counts of one walk through an epoch. Prefetching keeps `sent` ahead of the rest."""

    start: Place
    length: int
    consumer: Consumer
    schedule: Schedule
    batches: list[Ints] = field(default_factory=list)  # of the rounds so far, from step 0 on
    sent: int = 0
    named: int = 0  # batches that calls of observe() have been matched with
    lead: int | None = None  # how many batches awaited their observe() at the first call
    calls: int = 0  # of observe()
    listed: bool = False  # the loop had taken all the batches before its first call
    exhausted: bool = False
    _final: int | None = None  # the batches delivered, once its iterator is gone
    outer: Pass | None = None  # a pass that was under way when this one began

    def __post_init__(self) -> None:
        skipped = self.consumer.skipped  # a wrapper that skips counts from the epoch's start
        self._first = self.sent = 0 if skipped else self.start.step
        self.named = self._first + skipped

    def send(self) -> list[int]:
        self.sent += 1
        batch: list[int] = self.batches[self.sent - 1].tolist()
        return batch

    @property
    def observed(self) -> bool:
        return self.calls > 0

    def drop(self) -> None:
        """A loader with persistent workers is about to count from 0 again."""
        self._final = self.delivered()

    @property
    def dropped(self) -> bool:
        return self._final is not None or self.consumer.gone()

    def delivered(self) -> int:
        if self._final is not None:
            return self._final
        past_the_loader = self.consumer.delivered(self.length - self._first)
        return self.sent if past_the_loader is None else self._first + past_the_loader

    def trained(self) -> int:
        """The best guess at how many batches the training loop is done with."""
        delivered = self.delivered()
        in_step = self.lead is not None and delivered - self.named <= self.lead
        return self.named if in_step else delivered

    def progress(self) -> int:
        """The same, but a loop that has listed its batches is followed by its calls."""
        return self._first + self.calls if self.listed else self.trained()

    def awaited(self, count: int) -> tuple[Ints, str | None]:
        """The k-th call of observe() means the k-th batch. Also gives any reason to doubt that."""
        if self.named >= self.sent:
            raise cannot_tell("it was called more often than the sampler has yielded batches")
        if self.consumer.shards > 1:
            raise cannot_tell("a wrapper shards the batches")
        if count != len(batch := self.batches[self.named]):
            cause = f"it got {count} rows for a batch of {len(batch)}"
            if count > len(batch):
                cause += " (reshape flattened tokens to one row for each sample)"
            raise cannot_tell(cause)
        held = self.delivered() - self.named
        self.lead = self.lead or held
        if self.consumer.reorders:
            return batch, "with in_order=False the loader may reorder the batches"
        return batch, "it was not called for an earlier batch" if held > self.lead else None

    def began_late(self) -> bool:
        """Whether the loop skipped its first batches. Until the end that looks like prefetching."""
        missed = self.length - self.named
        return self.exhausted and self.delivered() == self.length and self.lead == missed + 1 > 1

    def disown(self) -> list[Ints]:
        """The batches that were matched with the wrong calls."""
        self.lead = None
        return self.batches[self._first : self.named]


class Position:
    """Owns the epoch, and which of the passes so far count as training."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.expects_feedback = False  # some pass has been observed
        self.idle = 0  # batches of the unobserved passes since
        self.active: Pass | None = None  # the last that was asked for a batch
        self._start = Place(0, 0)  # holds until a pass counts
        self._counted: Pass | None = None
        self._newest: Pass | None = None
        self._requested: int | None = None  # by set_epoch, which ends the automatic counting
        self._interrupted = False  # a mid-epoch state was loaded after the last set_epoch

    def last(self) -> Pass | None:
        """The last pass that counts as training. Others, such as evaluations, leave no trace."""
        walk = self._newest
        if walk is None or walk.observed:
            return walk or self._counted
        trains = walk.consumer.trains()
        if trains is None:
            trains = not self.expects_feedback or self.out_of_patience
        return walk if trains else self._counted

    @property
    def out_of_patience(self) -> bool:
        return self.idle >= PATIENCE * self.length

    def upcoming(self) -> Place:
        """Where the next pass would start."""
        walk, start = self.last(), self._start
        if walk is not None:
            start = walk.start if self._only_looked(walk) else Place(walk.start.epoch + 1, 0)
        if self._requested is not None and not self._interrupted:
            return start if start.epoch == self._requested else Place(self._requested, 0)
        return Place(start.epoch + 1, 0) if 0 < start.step == self.length else start

    def _only_looked(self, walk: Pass) -> bool:
        spared = walk.consumer.spares_looks and not (walk.observed or self.out_of_patience)
        return spared and walk.delivered() <= walk.start.step + 1 < self.length

    def resumable(self, batches_done: int | None) -> tuple[Place, Pass | None]:
        """Where a resumed run should go on, and the pass that got there."""
        walk = self.last() if batches_done is None else self._newest or self._counted
        if self.skips(self._start.epoch if walk is None else walk.start.epoch):
            return self.upcoming(), self.last()
        if walk is None:
            return self._start, None
        done = walk.trained() if batches_done is None else batches_done
        if walk.exhausted and done == self.length:
            return Place(walk.start.epoch + 1, 0), walk
        return Place(walk.start.epoch, done), walk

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
        self._counted = self._newest = self.active = None

    def restore(self, place: Place, expects_feedback: bool, idle: int) -> None:
        self.seek(place)
        self.expects_feedback, self.idle = expects_feedback, idle

    def follow(self, trainer: Place) -> None:
        """Take a trainer's word for the step, and for the epoch too if we know of none."""
        self.request(None)
        if self.last() is None and self._start.step:
            epoch = self._start.epoch
            if trainer.step:
                self.seek(Place(epoch, trainer.step % self.length or self.length))
            else:
                self.seek(Place(epoch + 1, 0))
        elif self.last() is None and not self._start.epoch:
            self.seek(Place(trainer.epoch, trainer.step % max(self.length, 1)))

    def begin(self, start: Place, consumer: Consumer, schedule: Schedule) -> Pass:
        self._counted, before = self.last(), self._newest
        if before is not None and not before.observed:
            self.idle += before.delivered() - before.start.step
        if self._requested is not None:
            self.request(start.epoch)
        outer = self.observable()
        if outer is not None:
            outer.outer = None
        self._newest = self.active = Pass(start, self.length, consumer, schedule, outer=outer)
        return self._newest

    def attend(self, walk: Pass) -> None:
        """`walk` is asked for a batch. A later pass that does not count has come and gone."""
        if walk is not self.active:
            self.active, self._newest = walk, self.last()

    def observable(self) -> Pass | None:
        """The pass that a call of observe() speaks of.

        An evaluation can come between the fetching of a batch and its observe().
        """
        walk = self.active
        if walk is None or walk.observed or not (walk.exhausted or walk.dropped):
            return walk
        outer = walk.outer
        return outer if outer and not outer.dropped and outer.named < outer.delivered() else walk

    def observed(self, walk: Pass, matched: bool) -> None:
        """`walk` has had a call of observe(), which was `matched` with its next batch or not."""
        self._counted = self._newest = self.active = walk
        self.expects_feedback, self.idle = True, 0
        if not walk.calls:
            walk.outer, walk.listed = None, walk.delivered() == walk.length
        walk.calls += 1
        walk.named += int(matched)
