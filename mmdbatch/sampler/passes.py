"""One iteration of the sampler: its part of the queue that position.py describes."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import torch

from ..feedback.witness import Doubt, cannot_tell
from ..support.arrays import Ints
from .consumer import Consumer
from .schedule import Schedule
from .sharding import this_thread


class Place(NamedTuple):
    epoch: int
    step: int


class Fetching(Enum):
    UNDER_WAY = auto()
    DONE = auto()  # the loader has asked for a batch past the last
    RUNNING_ON = auto()  # and has begun the next pass, while the loop still trains on this one


class Use(Enum):
    OPEN = auto()  # the evidence may yet change
    TRAINING = auto()
    LOOK = auto()  # or an evaluation


@dataclass(eq=False)
class Pass:
    """Owns how far one epoch's batches have got: `matched` ≤ `delivered()` ≤ `sent`."""

    start: Place
    length: int
    consumer: Consumer
    schedule: Schedule
    plans_ahead: int = 0  # batches, to keep in step with ranks whose loaders fetch further
    batches: list[Ints] = field(default_factory=list)  # of the rounds so far, from step 0 on
    fetching: Fetching = Fetching.UNDER_WAY
    use: Use = Use.OPEN
    calls: int = 0  # of observe(), including those that pass indices=
    lead: int = 0  # the batches that the loop holds at once; 0 until a call has been matched
    in_groups: bool = False  # the loop takes `lead` batches, trains on them all, then takes more
    listed: bool = False  # the loop had taken all the batches before its first observe()
    with_gradients: bool = True  # autograd was enabled whenever a batch was asked for
    thread: int = field(default_factory=this_thread)  # the one that fetches the batches

    def __post_init__(self) -> None:
        # A wrapper that skips counts from the epoch's start.
        self._first = self.sent = 0 if self.consumer.skipped else self.start.step
        self.matched = self._first + self.consumer.skipped + self.consumer.replayed

    @property
    def exhausted(self) -> bool:
        return self.fetching is not Fetching.UNDER_WAY

    @property
    def runs_on(self) -> bool:
        return self.fetching is Fetching.RUNNING_ON

    @property
    def lacks_batches(self) -> bool:
        return len(self.batches) <= min(self.sent + self.plans_ahead, self.length - 1)

    @property
    def waiting(self) -> int:
        """The batches that have been delivered and not matched with a call."""
        return self.delivered() - self.matched

    @property
    def awaits_a_call(self) -> bool:
        return self.waiting > 0 or (self.matched < self.sent and self._miscounted)

    @property
    def _miscounted(self) -> bool:
        return self.consumer.miscounts(self.sent - self._first)

    @property
    def under_way(self) -> bool:
        return not self.consumer.gone() and not (self.exhausted and self.trained() == self.length)

    def send(self) -> list[int]:
        self.sent += 1
        self.with_gradients &= torch.is_grad_enabled()
        batch: list[int] = self.batches[self.sent - 1].tolist()
        return batch

    def end(self) -> None:
        self.fetching = self.fetching if self.exhausted else Fetching.DONE

    def run_on(self) -> None:
        self.fetching, self.use = Fetching.RUNNING_ON, Use.TRAINING

    def settle(self, training: bool) -> None:
        self.use = Use.TRAINING if training else Use.LOOK

    def reopen(self) -> None:
        self.use = Use.TRAINING if self.calls else Use.OPEN

    def delivered(self) -> int:
        past_the_loader = self.consumer.delivered(self.length - self._first)
        if past_the_loader is None:
            return self.sent
        return min(self._first + past_the_loader, self.sent)  # a wrapper may split batches

    @property
    def is_uncertain(self) -> bool:
        """Whether neither the loader nor observe() shows how far training has got."""
        over = self.runs_on or (self.consumer.gone() and self.exhausted)
        if self.lead or (over and self.delivered() == self.length):
            return False
        return self._miscounted

    def trained(self) -> int:
        """The best guess at how many batches the training loop is done with."""
        return self.matched if self.lead and self.waiting <= self.lead else self.delivered()

    def progress(self) -> int:
        """As `trained`, but for a loop that took all its batches first, it counts the calls."""
        return self._first + self.calls if self.listed else self.trained()

    def awaited(self, count: int, shape: torch.Size) -> tuple[Ints, Doubt | None]:
        """The oldest unobserved batch, and any reason to doubt that this call means it."""
        if self.matched >= self.sent:
            raise cannot_tell(
                f"it has been called for all {self.sent} batches that the sampler has yielded",
                "itertools.cycle causes this, since it replays the first epoch. So do validation "
                "batches, which must not be observed at all",
                or_else=", or call it once for each batch, and loop over the loader anew",
            )
        if self.consumer.shards > 1:
            raise cannot_tell(f"a wrapper shards the batches {self.consumer.shards} ways")
        if count != len(batch := self.batches[self.matched]):
            raise cannot_tell(
                f"it got {count} rows, in outputs of shape {tuple(shape)}, for a batch of "
                f"{len(batch)}",
                or_else=", or put the samples on the first axis: transpose outputs that have time "
                "first, and reshape flattened tokens",
            )
        waiting = self.waiting
        self.lead = self.lead or waiting
        self.in_groups |= waiting < self.lead and not self.exhausted and self.sent < self.length
        if self.consumer.reorders:
            return batch, Doubt("with in_order=False the loader may reorder the batches")
        if waiting <= self.lead:
            return batch, None
        return batch, Doubt(self.counts, "It may not have been called for an earlier batch")

    @property
    def counts(self) -> str:
        return f"it has had {self.calls} calls for this epoch's {self.delivered()} batches so far"

    def observe(self, matched: bool) -> None:
        if not self.calls:
            self.use, self.listed = Use.TRAINING, self.delivered() == self.length
        self.calls += 1
        self.matched += matched

    def take_habits_of(self, earlier: Pass) -> None:
        """Keep the earlier `lead`: a group of batches can straddle the start of this pass."""
        if earlier.in_groups:
            self.lead, self.in_groups = earlier.lead, True

    def ends_ahead(self) -> bool:
        """Whether the loop holds as many of the last batches as it usually holds.

        A loop that skipped its first batches looks the same, and only targets tell them apart.
        """
        usual = self.waiting < self.lead if self.in_groups else self.waiting == self.lead - 1
        return self.exhausted and self.delivered() == self.length and self.waiting > 0 and usual

    def comes_before(self, later: Pass) -> bool:
        """Whether the next call is still for this pass, which runs on into a `later` one."""
        if not later.waiting:
            return not later.calls
        return self.waiting > 0 and self.waiting + later.waiting <= (self.lead or 1)

    def disown(self) -> list[Ints]:
        """Undo `run_on`, and return the batches that were matched with the wrong calls."""
        self.lead, self.fetching = 0, Fetching.DONE
        self.schedule.drop_next_solve()
        return self.batches[self._first : self.matched]
