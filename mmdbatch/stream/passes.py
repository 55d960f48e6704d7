"""The passes over a source, pool by pool. A buffer and a stream differ only in their pools."""

import bisect
import copy
import inspect
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from ..support.arguments import check_int
from ..support.devices import plain_torch
from . import state as states
from .dealing import Contents, Dealer
from .pools import Pool, SamplePool
from .reading import FeatureReader
from .state import Place

STATE_METHODS = ("state_dict", "load_state_dict")
_MOST_WORKERS, _SUMMARY_BYTES = 256, 512


def is_stateful(source: Any) -> bool:
    """Say whether it has a state. Accelerate's loaders have the methods even where they fail."""
    has_them = all(hasattr(source, name) for name in STATE_METHODS)
    return has_them and getattr(source, "use_stateful_dataloader", True)


def _call(owner: Any, method: str, *arguments: Any) -> Any:
    """Call the class's own method, even where a stream has put its own in that place."""
    own = getattr(type(owner), method, None)
    return own(owner, *arguments) if own else getattr(owner, method)(*arguments)


@dataclass
class Passes:
    """Owns the count of passes over a source, and the last one that began."""

    source: Any
    empty: Pool  # of the kind that the source needs
    dealer: Dealer
    settings: dict[str, Any]  # that a state must share, apart from the seed
    seed: int
    seed_is_drawn: bool  # so that a state's seed takes its place
    goes_on: bool  # a new loop continues a pass that was left early, and does not start afresh
    rank: int = 0
    current: "Pass | None" = None
    loaded: Place | None = None  # where the next pass is to resume

    def __post_init__(self) -> None:
        # A loader's workers have copies of this object, but share these with the main process.
        self._numbers: Tensor = torch.zeros(1 + _MOST_WORKERS, dtype=torch.int64, device="cpu")
        self._summary: Tensor = torch.zeros(_SUMMARY_BYTES, dtype=torch.uint8, device="cpu")
        self._numbers[0] = (self.seed + 2**63) % 2**64 - 2**63  # as a signed number
        self._share_with_workers()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "current": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._share_with_workers()

    def _share_with_workers(self) -> None:
        if isinstance(self.empty, SamplePool):
            self._numbers.share_memory_()
            self._summary.share_memory_()

    @property
    def worker(self) -> int:
        return 0 if (info := get_worker_info()) is None else info.id % _MOST_WORKERS

    @property
    def epoch(self) -> int:
        """The number of this worker's next pass."""
        return int(self._numbers[1 + self.worker])

    @epoch.setter
    def epoch(self, epoch: int) -> None:
        self._numbers[1 + self.worker] = epoch

    @property
    def seed_in_use(self) -> int:
        return int(self._numbers[0])

    def set_epoch(self, epoch: int) -> None:
        self._numbers[1:] = check_int("epoch", epoch, 0)
        if hasattr(self.source, "set_epoch"):
            self.source.set_epoch(epoch)

    def describe(self, name: str) -> str:
        """Return what print() shows."""
        read = bytes(self._summary.tolist()).rstrip(b"\0").decode(errors="ignore")
        read = read or "  input:   not read until the first batch is asked for\n"
        pool = f"{self.empty.capacity:,} batches, dealt together"
        return f"{name}(\n  source:  a {type(self.source).__name__}\n{read}  pool:    {pool}\n)"

    def publish_summary(self) -> None:
        text = self.dealer.summary.encode()[:_SUMMARY_BYTES].ljust(_SUMMARY_BYTES, b"\0")
        self._summary.numpy()[:] = list(text)

    def next_pass(self) -> "Pass":
        """Return the pass that a new loop is to serve."""
        if self.current is None or self.current.is_over or not self.goes_on:
            self.current = Pass(self, self.loaded)
        return self.current

    def state_dict(self) -> dict[str, Any]:
        """Return the source's state at the start of the pool, and how far that has been served."""
        this = self.current
        place = self.loaded or (this.place if this else None) or Place(self.source_state(None))
        settings = {**self.settings, "seed": self.seed_in_use}
        return states.stored(place, settings, self.epoch, self.dealer.fields)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from where `state_dict` was called."""
        place, settings, epoch, fields = states.read(state)
        seed = settings.get("seed", 0) if self.seed_is_drawn else self.seed_in_use
        if settings != {**self.settings, "seed": seed}:
            raise ValueError(f"This state was saved with {settings}. Use the same settings")
        if not place.unsure:
            self.restore_source(place)
        self._numbers[0], self.epoch, self.dealer.fields = seed, epoch, fields
        self.current, self.loaded = None, place if place.sizes else None

    def source_state(self, iterator: Any) -> tuple[Any, Any]:
        owners = self.source, None if iterator is self.source else iterator
        ours, its = (_call(each, "state_dict") if is_stateful(each) else None for each in owners)
        return copy.deepcopy((ours, its))

    def restore_source(self, place: Place) -> None:
        if place.source[0] is not None:
            _call(self.source, "load_state_dict", copy.deepcopy(place.source[0]))


class Pass:
    """Owns the source's iterator, the pool that is being served, and the one that is being read.

    It is no generator, so that an error or an interrupt loses nothing that has been read.
    """

    def __init__(self, passes: Passes, resumed: Place | None) -> None:
        self._passes, self._resumed = passes, resumed
        self.place: Place | None = None
        self._iterator: Iterator[Any] | None = None
        self._pool, self._edges = passes.empty, [0]
        self._error: Exception | None = None  # the source's, until what is held has been served
        self._ended = self._closed = self._holds_back_the_end = False

    @property
    def is_over(self) -> bool:
        """Whether the source has ended, and all that it gave has been served."""
        served = self.place is None or self.place.served == len(self.place.order)
        return self._closed or (self._ended and served and not self._next.sizes and not self._error)

    def next_batch(self) -> Any:
        """Return the rest of the next batch, or None once the pass is over."""
        if self._iterator is None:
            self._begin()
        while self.place is None or self.place.served == len(self.place.order):
            self._read_up_to(self._next.capacity)
            if not self._next.sizes:
                return self._close()
            self._deal(self._contents())
        place, step = self.place, bisect.bisect_right(self._edges, self.place.served)
        # As much is read as is served, so that the loader's workers never stand idle.
        self._read_up_to(-(-step * self._next.capacity // len(place.sizes)))
        batch = self._pool.take(place.order[place.served : self._edges[step]])
        place.served = self._edges[step]
        if self._holds_back_the_end and self.is_over:
            self._passes.source.end_of_dataloader = True
        return batch

    def _begin(self) -> None:
        """Start reading, or find again the pool that a loaded state stands in."""
        passes, resumed = self._passes, self._resumed
        if resumed is None:
            self._epoch = passes.epoch
            # Ranks may take turns at one buffer's samples, so a look by one must not change them.
            if not isinstance(self._pool, SamplePool):
                passes.epoch = self._epoch + 1
            return self._open(0)
        self._epoch, same_rank = resumed.epoch, resumed.rank in (None, passes.rank)
        # A source that begins its pass only when it is asked for a sample has a stale state until
        # then. So first try without that state, then with it, and then with the pass after it.
        for attempt in range(3 if resumed.unsure else 1):
            if attempt == 1:
                passes.restore_source(resumed)
            self._open(resumed.number, resumed)
            self._read_up_to(self._next.capacity)
            contents = self._contents() if self._next.sizes else None
            same = contents is not None and resumed.fingerprint in (None, contents.fingerprint)
            same &= len(self._next) == len(resumed.order)
            if same or self._error or not same_rank:
                break
        if contents is not None:
            self._deal(contents, resumed if same and same_rank else None)
        if self.place is not None and not same_rank:  # this rank had dealt it so, and got as far
            self.place.served = min(resumed.served, len(self.place.order))
        passes.loaded = None

    def _open(self, number: int, resumed: Place | None = None) -> None:
        """Make the source's iterator, and take it to the start of this pool."""
        passes, self._ended, self._number = self._passes, False, number
        self._noisy = resumed is not None and resumed.noisy
        iterator = iter(passes.source)
        if resumed is not None and resumed.source[1] is not None:
            _call(iterator, "load_state_dict", copy.deepcopy(resumed.source[1]))
        elif resumed is not None and resumed.source[0] is None:  # without a state, it is replayed
            skipped = number * passes.settings["pool"] * passes.settings.get("batch_size", 1)
            next(itertools.islice(iterator, skipped, skipped), None)
        self._iterator = iterator
        # A source that has just been loaded is not asked for its state: litdata's would lose it.
        self._start_a_pool(passes.empty, None if resumed is None else resumed.source)

    def _start_a_pool(self, after: Pool, before: tuple[Any, Any] | None = None) -> None:
        self._next, self._reader = after.following(), FeatureReader(self._passes.dealer.features)
        before = (None, None) if self._ended else before
        self._before = before or self._passes.source_state(self._iterator)

    def _read_up_to(self, batches: int) -> None:
        """Fill the next pool. A buffer takes the features as they come, so no worker stalls."""
        source, fields = self._passes.source, self._passes.dealer.fields
        assert self._iterator is not None
        while len(self._next.sizes) < batches and not self._ended:
            try:
                self._next.read(self._iterator)
            except Exception as error:
                self._ended, self._error = True, None if isinstance(error, StopIteration) else error
            # Accelerate ends an accumulation with its loader's last batch, which must be ours.
            if getattr(source, "end_of_dataloader", False):
                source.end_of_dataloader, self._ended, self._holds_back_the_end = False, True, True
        if fields is not None and isinstance(self._next, SamplePool) and self._next.sizes:
            with plain_torch():
                self._reader.catch_up(self._next, fields, self._next.sizes[0])

    def _contents(self) -> Contents:
        step = self._next.sizes[0] if isinstance(self._next, SamplePool) else len(self._next)
        return self._passes.dealer.contents(self._next, self._reader, step, self._number)

    def _deal(self, contents: Contents, known: Place | None = None) -> None:
        """Go on to serve the pool that has been read, in a `known` order or a new one."""
        passes, number = self._passes, self._number
        if known is not None:
            place = replace(known)
        else:
            seed = passes.seed_in_use, self._epoch, passes.worker, number
            judged = None if self._epoch and not number else self._noisy
            order, sizes, self._noisy = passes.dealer.deal(contents, seed, judged)
            place = Place(self._before, self._epoch, number, sizes.tolist(), order)
            begins_late = number == 0 and inspect.isgenerator(self._iterator)
            place.unsure = begins_late and self._before[0] is not None
            passes.publish_summary()
        place.fingerprint, place.rank, place.noisy = contents.fingerprint, passes.rank, self._noisy
        self._pool, self.place, self._number = self._next, place, number + 1
        self._edges = [0, *itertools.accumulate(place.sizes)]
        self._start_a_pool(self._pool)

    def _close(self) -> None:
        """End the pass, with the source's error if it had one."""
        error, self._error, self._pool = self._error, None, self._passes.empty
        if self._holds_back_the_end and self._iterator is not None:
            next(self._iterator, None)
        if error is None and not self._closed and self._passes.epoch == self._epoch:
            self._passes.epoch = self._epoch + 1
        self._closed, self.place = True, self.place if error else None
        if error is not None:
            raise error
