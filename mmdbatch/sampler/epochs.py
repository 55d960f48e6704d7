"""Where a sampler stands: which epoch comes next, and how far the current one has got."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from ..support.arrays import Ints
from ..support.storage import check_version
from .consumer import Consumer


@dataclass
class Pass:
    """One walk through an epoch. Prefetching keeps `sent` ahead of `observed`."""

    epoch: int
    batches: list[Ints]
    sent: int
    observed: int
    consumer: Consumer
    first: int  # the batch at which it began
    lead: int | None = None  # how many batches awaited their observe() at the first one
    exhausted: bool = False

    def delivered(self) -> int:
        past_the_loader = self.consumer.delivered(len(self.batches) - self.first)
        return self.sent if past_the_loader is None else self.first + past_the_loader

    def trained(self) -> int:
        """The best guess at how many batches the training loop is done with."""
        in_step = self.lead is not None and self.delivered() - self.observed <= self.lead
        return self.observed if in_step else self.delivered()


class Clock:
    def __init__(self, length: int) -> None:
        self.length = length
        self.current: Pass | None = None
        self._requested: int | None = None  # by set_epoch, which ends the automatic counting
        self._automatic = 0
        self._resume: tuple[int, int] | None = None
        self._interrupted = False  # a mid-epoch state was loaded after the last set_epoch
        self._moved_on = False  # set_epoch has named another epoch since `current` began

    def upcoming(self) -> tuple[int, int]:
        """The epoch and the batch at which the next iterator would start."""
        epoch = self._automatic if self._requested is None or self._interrupted else self._requested
        return self._resume if self._resume and self._resume[0] == epoch else (epoch, 0)

    def request(self, epoch: int) -> None:
        self._requested, self._interrupted = epoch, False
        self._moved_on = self.current is not None and self.current.epoch != epoch

    def begin(self, epoch: int, position: int, batches: list[Ints], consumer: Consumer) -> Pass:
        first = 0 if consumer.skipped else position  # a wrapper that skips counts from the start
        self.current = Pass(epoch, batches, first, first + consumer.skipped, consumer, first)
        if self._requested is not None:
            self.request(epoch)
        self._automatic, self._resume, self._moved_on = epoch + 1, None, False
        return self.current

    def place(self, batches_done: int | None) -> tuple[int, int]:
        """The epoch and the batch from which a resumed run should go on."""
        walk = self.current
        if walk is None or self._moved_on:
            epoch, position = self._resume or self.upcoming()
            return self.upcoming() if self.skips(epoch) else (epoch, position)
        done = walk.trained() if batches_done is None else batches_done
        return (walk.epoch + 1, 0) if walk.exhausted and done == self.length else (walk.epoch, done)

    def seek(self, epoch: int, position: int) -> None:
        self.current, self._resume = None, (epoch, position)
        self._automatic = epoch + (0 < position == self.length)
        self._interrupted = 0 < position < self.length

    def skips(self, epoch: int) -> bool:
        """Whether set_epoch has asked for some other epoch than this."""
        return self._requested not in (None, epoch) and not self._interrupted

    def jump(self, epoch: int, position: int = 0) -> None:
        """For adapters: go there next, and count on by itself from there."""
        self._requested = None
        self.seek(epoch, position)

    def behind_loaded_state(self) -> bool:
        return self._resume is not None and self.upcoming()[0] < self._resume[0]

    def overtaken(self, walk: Pass) -> bool:
        return walk is self.current and self._moved_on


class EpochIterator(Iterator[list[int]]):
    """Does nothing until its first `next()`: a DataLoader makes iterators that it never uses."""

    def __init__(self, clock: Clock, begin: Callable[[Consumer], Pass]) -> None:
        self._clock, self._begin = clock, begin
        self._pass: Pass | None = None
        self._restored: tuple[int, int] | None = None
        self._warned = False

    def __next__(self) -> list[int]:
        clock = self._clock
        if self._pass is None:
            epoch, position = self._restored or (0, -1)
            if position == clock.length and not clock.skips(epoch):
                raise StopIteration
            consumer = Consumer.calling()
            if consumer.skipped >= max(clock.length, 1):  # the rest of an epoch that is over
                raise StopIteration
            self._pass = self._begin(consumer)
        walk = self._pass
        if walk.sent >= len(walk.batches):
            walk.exhausted = True
            raise StopIteration
        if clock.overtaken(walk) and not self._warned:
            self._warned = True
            warnings.warn(
                f"set_epoch() came after the loader had started on epoch {walk.epoch}, which it "
                "will finish. Call it before iterating. With Lightning, return "
                "mmdbatch.integrations.for_lightning(self.trainer, loader) from train_dataloader()",
                stacklevel=2,
            )
        walk.sent += 1
        batch: list[int] = walk.batches[walk.sent - 1].tolist()
        return batch

    def state_dict(self) -> dict[str, int]:
        """For torchdata, which takes it as each batch is sent to a worker."""
        walk = self._pass
        place = (walk.epoch, walk.sent) if walk else self._restored or self._clock.upcoming()
        return {"version": 1, "epoch": place[0], "position": place[1]}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        check_version(state.get("version"), 1, "an iterator state")
        self._pass, self._restored = None, (state["epoch"], state["position"])
        self._clock.seek(*self._restored)
