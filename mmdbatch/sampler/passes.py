"""One iteration of the sampler: its part of the queue that position.py describes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from ..feedback.witness import cannot_tell
from ..support.arrays import Ints
from .consumer import Consumer
from .schedule import Schedule


class Place(NamedTuple):
    epoch: int
    step: int


def too_many_calls() -> RuntimeError:
    return cannot_tell(
        "it was called more often than the sampler has yielded batches, as under itertools.cycle, "
        "which replays the first epoch"
    )


@dataclass(eq=False)
class Pass:
    """Owns how far one epoch's batches have got: `head` ≤ `delivered()` ≤ `sent`."""

    start: Place
    length: int
    consumer: Consumer
    schedule: Schedule
    batches: list[Ints] = field(default_factory=list)  # of the rounds so far, from step 0 on
    sent: int = 0
    head: int = 0  # the oldest batch that no call has been matched with
    calls: int = 0  # of observe(), with indices= too
    lead: int | None = None  # how many batches were waiting at the first matched call
    listed: bool = False  # the loop had taken all the batches before its first call
    exhausted: bool = False
    with_gradients: bool = True  # autograd was enabled whenever a batch was asked for
    runs_on: bool = False  # the next pass began before the loop had trained on all of this one
    trained_on: bool | None = None  # once that is settled

    def __post_init__(self) -> None:
        # A wrapper that skips counts from the epoch's start.
        self._first = self.sent = 0 if self.consumer.skipped else self.start.step
        self.head = self._first + self.consumer.skipped + self.consumer.replayed

    def send(self) -> list[int]:
        self.sent += 1
        self.with_gradients &= torch.is_grad_enabled()
        batch: list[int] = self.batches[self.sent - 1].tolist()
        return batch

    def delivered(self) -> int:
        past_the_loader = self.consumer.delivered(self.length - self._first)
        return self.sent if past_the_loader is None else self._first + past_the_loader

    @property
    def waiting(self) -> int:
        """The batches that have been delivered and not matched with a call."""
        return self.delivered() - self.head

    @property
    def dropped(self) -> bool:
        return self.consumer.gone()

    @property
    def under_way(self) -> bool:
        return not self.dropped and not (self.exhausted and self.trained() == self.length)

    def trained(self) -> int:
        """The best guess at how many batches the training loop is done with."""
        in_step = self.lead is not None and self.waiting <= self.lead
        return self.head if in_step else self.delivered()

    def progress(self) -> int:
        """The same, but a loop that has listed its batches is followed by its calls."""
        return self._first + self.calls if self.listed else self.trained()

    def awaited(self, count: int) -> tuple[Ints, str | None]:
        """The oldest unobserved batch, and any reason to doubt that the call means it."""
        if self.head >= self.sent:
            raise too_many_calls()
        if self.consumer.shards > 1:
            raise cannot_tell("a wrapper shards the batches")
        if count != len(batch := self.batches[self.head]):
            cause = f"it got {count} rows for a batch of {len(batch)}"
            if count > len(batch):
                cause += " (reshape flattened tokens to one row for each sample)"
            raise cannot_tell(cause)
        waiting = self.waiting
        self.lead = self.lead or waiting
        if self.consumer.reorders:
            return batch, "with in_order=False the loader may reorder the batches"
        return batch, "it was not called for an earlier batch" if waiting > self.lead else None

    def observe(self, matched: bool) -> None:
        if not self.calls:
            self.trained_on, self.listed = True, self.delivered() == self.length
        self.calls += 1
        if matched:
            self.head += 1

    def ends_ahead(self) -> bool:
        """Whether the loop holds as many of the last batches as it has always fetched ahead.

        A loop that skipped its first batches looks the same, and only targets tell them apart.
        """
        return (
            self.exhausted and self.delivered() == self.length and self.lead == self.waiting + 1 > 1
        )

    def comes_before(self, later: Pass) -> bool:
        """Whether the next call is still for this pass, which runs on into a `later` one."""
        if not later.waiting:
            return not later.calls
        return self.waiting > 0 and self.waiting + later.waiting <= (self.lead or 1)

    def disown(self) -> list[Ints]:
        """The batches that were matched with the wrong calls."""
        self.lead, self.runs_on = None, False
        return self.batches[self._first : self.head]
