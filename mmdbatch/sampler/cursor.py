"""Which batch a call of observe() means, and which epoch comes next.

An *iteration* is one run through the sampler. Each of its batches is first *sent*, then *delivered*
by its loader, and then *matched* with a call of observe(). Four rules decide.

1. A batch is delivered when the adapter or the DataLoader says so, and otherwise when it is sent.
2. A call means the oldest delivered, unmatched batch of the open loader that was asked last.
3. The number of batches that the loop holds at its first call must not grow, unless the labels
   confirm each call. An iteration that was fetched to its end may keep fewer for later calls.
4. An iteration moves the epoch on if it was training, as `Cursor._is_training` tells.
"""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from ..feedback.checks import cannot_tell
from ..support.arrays import Ints
from .loader import Consumer
from .ranks import this_thread
from .rounds import Rounds

# Epochs' worth of unobserved batches, after which the loop is taken to train without observe().
PATIENCE = 3
_LOOK = 2  # batches: people take one or two to see their shapes
SKIPPING = "A resume that skips batches causes this, and needs the sampler's state_dict() instead"


class Place(NamedTuple):
    epoch: int
    step: int


@dataclass(eq=False)
class Iteration:
    """Owns how far one epoch's batches have got: `matched` ≤ `delivered` ≤ `sent`."""

    start: Place
    length: int
    consumer: Consumer
    rounds: Rounds
    plans_ahead: int = 0  # batches, to keep in step with ranks whose loaders fetch further
    batches: list[Ints] = field(default_factory=list)  # of the rounds so far, from step 0 on
    exhausted: bool = False  # the loader has asked for a batch past the last
    runs_on: bool = False  # and has begun the next iteration, while the loop still trains on this
    training: bool | None = None  # None while the evidence may yet change
    calls: int = 0  # of observe(), including those that pass indices=
    late_calls: int = 0  # those that came after the last batch had been delivered
    holds: int = 0  # the batches that the loop has at once; 0 until a call has been matched
    with_gradients: bool = True  # autograd was enabled whenever a batch was asked for
    thread: int = field(default_factory=this_thread)  # the one that fetches the batches

    def __post_init__(self) -> None:
        # A wrapper that skips counts from the epoch's start.
        self.first = self.sent = 0 if self.consumer.skipped else self.start.step
        self.matched = self.first + self.consumer.skipped + self.consumer.replayed

    def send(self) -> list[int]:
        self.sent += 1
        self.with_gradients &= torch.is_grad_enabled()
        batch: list[int] = self.batches[self.sent - 1].tolist()
        return batch

    @property
    def delivered(self) -> int:
        past_the_loader = self.consumer.delivered(self.length - self.first)
        return (
            self.sent if past_the_loader is None else min(self.first + past_the_loader, self.sent)
        )

    @property
    def waiting(self) -> int:
        """The batches that have been delivered, and not matched."""
        return self.delivered - self.matched

    @property
    def trained(self) -> int:
        """The batches that the loop is done with."""
        return self.matched if 0 < self.holds >= self.waiting else self.delivered

    @property
    def under_way(self) -> bool:
        return not self.consumer.gone() and not (self.exhausted and self.trained == self.length)

    @property
    def miscounted(self) -> bool:
        """Whether a wrapper splits or joins the batches, so that the loader's count is not ours."""
        return self.consumer.miscounts(self.sent - self.first)

    @property
    def is_uncertain(self) -> bool:
        """Whether neither the loader nor observe() shows how far training has got."""
        over = self.runs_on or (self.consumer.gone() and self.exhausted)
        return self.miscounted and not (self.holds or (over and self.delivered == self.length))

    @property
    def ends_with_batches_held(self) -> bool:
        """Whether a loop that holds several batches has asked for more, with some unobserved.

        One that has begun to use them up without fetching more has merely stopped early.
        """
        asks_for_more = self.exhausted and self.holds > 1 and self.late_calls <= 1
        return asks_for_more and self.delivered == self.length > self.matched


class Cursor:
    """Owns the epoch, and the iterations that still matter."""

    def __init__(self, length: int, whole_set: bool) -> None:
        self.length, self._whole_set = length, whole_set  # with `whole_set`, an epoch omits nothing
        self.observed_steps = 0  # how far the last observed iteration got; 0 before any
        self.idle = 0  # batches of the unobserved iterations after that one
        self.announced: Consumer | None = None  # by an adapter, for the next iteration
        self._iterations: list[Iteration] = []  # oldest first
        self._asked: Iteration | None = None  # the last that was asked for a batch
        self._start = Place(0, 0)  # where the next iteration starts, until one was training
        self._requested: int | None = None  # by set_epoch, which ends the automatic counting
        self._interrupted = False  # a mid-epoch state was loaded after the last set_epoch

    @property
    def newest(self) -> Iteration | None:
        return self._iterations[-1] if self._iterations else None

    def opening(self, consumer: Consumer) -> tuple[Place, Iteration | None]:
        """Return where this loader's iteration would start, and any that would run on into it."""
        newest = self.newest
        if newest is None or not newest.exhausted:
            return self.upcoming(), None
        holds_the_last = newest.ends_with_batches_held and newest.waiting < newest.holds
        if not (holds_the_last or consumer.follows(newest.consumer)):
            return self.upcoming(), None
        # The loop is still in that epoch, so it has had no chance to call set_epoch.
        epoch, asked = newest.start.epoch, self._requested
        return Place(epoch + 1 if asked is None or asked == epoch else asked, 0), newest

    def begin(self, new: Iteration, after: Iteration | None) -> None:
        """Add the `new` iteration, into which the one `after` which it comes runs on."""
        if self.newest is not None and not self.newest.calls:
            self.idle += self.newest.delivered - self.newest.start.step
        self._settle()
        if after is not None:
            after.runs_on, after.training, new.holds = True, True, after.holds
        if self._requested is not None:
            overtaken = after is not None and self._requested != new.start.epoch
            self.set_epoch(None if overtaken else new.start.epoch)
        unfinished, needed = self._unfinished(), [self.last(), self.awaiting(), after]
        needed += self._iterations[self._iterations.index(unfinished) :] if unfinished else []
        self._iterations = [*(each for each in self._iterations if each in needed), new]
        self._asked = new

    def ask(self, asked: Iteration) -> None:
        """Note that this iteration is asked for a batch, so any that began after it is over."""
        if asked is not self._asked:
            self._settle()
            self._asked, asked.training = asked, True if asked.calls else None

    # Matching a call with its batch

    def awaiting(self) -> Iteration | None:
        """Return the iteration whose batch a call of observe() means."""
        earlier, asked = self._unfinished(), self._asked
        # If it has no batch left, a new loader may have replaced the one that ran on.
        if earlier is not None and (earlier.waiting or self.following(earlier) is asked):
            return earlier
        if asked is None or asked.calls or not (asked.exhausted or asked.consumer.gone()):
            return asked
        # An evaluation can come between the fetching of a batch and its observe().
        others = (each for each in reversed(self._iterations) if each is not asked)
        return next((each for each in others if each.waiting and not each.consumer.gone()), asked)

    def match(self, seen: Iteration | None, count: int, shape: torch.Size) -> tuple[Ints, str]:
        """Return the batch that a call with `count` rows means, and any reason to doubt that."""
        awaits = seen is not None and (
            seen.waiting or (seen.matched < seen.sent and seen.miscounted)
        )
        if not (awaits or torch.is_grad_enabled()):
            raise RuntimeError(
                "observe() was called without gradients, and no batch of the sampler awaits it. "
                "Call it only in training, once for each batch, or pass indices= if these are "
                "training samples. A loop that serves both training and validation causes this"
            )
        if seen is None:
            raise cannot_tell(
                "the sampler has not been iterated since it was made, reset or loaded",
                "Some loaders ignore batch_sampler=",
                or_else=", or check that the loader takes its batches from this sampler",
            )
        if seen.matched >= seen.sent:
            raise cannot_tell(
                f"it has been called for all {seen.sent} batches that the sampler has yielded",
                "itertools.cycle causes this, since it replays the first epoch. So do validation "
                "batches, which must not be observed at all",
                or_else=", or call it once for each batch, and loop over the loader anew",
            )
        if seen.consumer.shards > 1:
            raise cannot_tell(f"a wrapper shards the batches {seen.consumer.shards} ways")
        if count != len(batch := seen.batches[seen.matched]):
            raise cannot_tell(
                f"it got {count} rows, in outputs of shape {tuple(shape)}, for a batch of "
                f"{len(batch)}",
                or_else=", or put the samples on the first axis: transpose outputs that have time "
                "first, and reshape flattened tokens",
            )
        before = self._iterations[: self._iterations.index(seen)] if not seen.calls else []
        held = seen.waiting + sum(
            each.waiting for each in before if each.runs_on and each.holds > 1
        )
        seen.holds = seen.holds or held
        if seen.consumer.reorders:
            return batch, "with in_order=False the loader may reorder the batches"
        if held > seen.holds:
            return batch, f"it has had {seen.calls} calls for this epoch's {seen.delivered} batches"
        return batch, ""

    def observed(self, seen: Iteration, matched: bool) -> None:
        """Count a call of observe(), which was `matched` with the next batch or had indices=."""
        if seen.runs_on and seen in self._iterations:
            del self._iterations[: self._iterations.index(seen)]
        else:
            self._iterations, self._asked = [seen], seen
        seen.training, seen.calls = True, seen.calls + 1
        seen.matched += 1 if matched else 0
        seen.late_calls += seen.sent == seen.length == seen.delivered
        self.observed_steps, self.idle = max(seen.matched, seen.calls), 0

    def following(self, earlier: Iteration) -> Iteration:
        return self._iterations[self._iterations.index(earlier) + 1]

    def _unfinished(self) -> Iteration | None:
        """Return the iteration that the loop still trains on, while a later one is fetched."""
        for earlier, later in itertools.pairwise(self._iterations):
            if not earlier.runs_on:
                continue
            held = earlier.waiting + later.waiting
            if (
                earlier.waiting and held <= (earlier.holds or 1)
                if later.waiting
                else not later.calls
            ):
                return earlier
        return None

    # What counts as training

    def last(self) -> Iteration | None:
        """Return the last iteration that was training. Evaluations and looks leave no trace."""
        counted = filter(self._is_training, reversed(self._iterations))
        return self._unfinished() or next(counted, None)

    @property
    def out_of_patience(self) -> bool:
        return self.idle >= PATIENCE * self.length

    def _is_training(self, each: Iteration) -> bool:
        """Say whether it was observed, or was fetched to its end with gradients on."""
        known = each.consumer.trains() if each.training is None else each.training
        if known is not None:
            return known
        if not self.observed_steps or self.out_of_patience:  # nothing tells a look from training
            return True
        if any(other.calls and other.under_way for other in self._iterations):
            return False
        if not each.with_gradients:
            return self._whole_set and each.delivered == self.length
        # A loop may end its epochs early, and then the end is where its last epoch ended.
        end = _LOOK + 1 if each.under_way else max(self.observed_steps, _LOOK + 1)
        return each.delivered >= min(end, self.length)

    def _settle(self) -> None:
        """Decide on the iterations so far, since what happens next is no evidence about them."""
        for each in self._iterations:
            each.training = self._is_training(each)

    # The epoch

    def upcoming(self) -> Place:
        """Return where the next iteration would start."""
        last, start = self.last(), self._start
        if last is not None:
            spared = last.consumer.spares_looks and not (last.calls or self.out_of_patience)
            only_looked = spared and last.delivered <= last.start.step + 1 < self.length
            start = last.start if only_looked else Place(last.start.epoch + 1, 0)
        if self._requested is not None and not self._interrupted:
            return start if start.epoch == self._requested else Place(self._requested, 0)
        return Place(start.epoch + 1, 0) if 0 < start.step == self.length else start

    def resumable(self, batches_done: int | None) -> tuple[Place, Iteration | None]:
        """Return where a resumed run should go on, and the iteration that got there."""
        last = self.last() if batches_done is None else self._unfinished() or self._asked
        epoch = self._start.epoch if last is None else last.start.epoch
        if self.skips(epoch) and self._unfinished() is None:
            return self.upcoming(), self.last()
        if last is None:
            return self._start, None
        done = last.trained if batches_done is None else batches_done
        over = last.exhausted and done == self.length
        return Place(epoch + 1, 0) if over else Place(epoch, done), last

    def skips(self, epoch: int) -> bool:
        """Say whether set_epoch has asked for some other epoch than this."""
        return self._requested not in (None, epoch) and not self._interrupted

    def set_epoch(self, epoch: int | None) -> None:
        """Serve this epoch from now on. With None, epochs advance by themselves again."""
        self._requested, self._interrupted = epoch, False

    def seek(self, place: Place) -> None:
        """Forget all iterations, and start the next one here."""
        self._start, self._interrupted = place, 0 < place.step < self.length
        self._iterations, self._asked = [], None

    def follow(self, epoch: int, step: int) -> None:
        """Go to a trainer's step. Its epoch is used only if no state has given us one."""
        self.set_epoch(None)
        if self.last() is not None:
            return
        if self._start.step and step:
            self.seek(Place(self._start.epoch, step % self.length or self.length))
        elif self._start.step:
            self.seek(Place(self._start.epoch + 1, 0))
        elif not self._start.epoch:
            self.seek(Place(epoch, step % max(self.length, 1)))

    def with_length(self, length: int) -> "Cursor":
        """Return a cursor for epochs of another length, which starts at the next whole epoch."""
        (epoch, step), new = self.upcoming(), Cursor(length, self._whole_set)
        new.seek(Place(epoch + 1 if step else epoch, 0))
        new.observed_steps = self.observed_steps
        return new
