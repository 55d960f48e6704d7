"""What stands between the sampler and the training loop. Only this file reads the stack to decide.

An adapter tells the sampler about its loader. A plain DataLoader tells it nothing, so the only
evidence of how far that has fetched ahead is who is calling. Where a private name is missing, less
is known, and nothing fails.
"""

import itertools
import weakref
from collections.abc import Callable, Sized
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..support.messages import LIBRARIES, calling_modules, frames, module_of

_ITERATING = "__iter__ __next__ __getitem__ _next_index _iter_with_split _iter_with_no_split reset"
_ADAPTERS = {
    "lightning.pytorch.loops.fit_loop": "for_lightning",
    "pytorch_lightning.loops.fit_loop": "for_lightning",
    "lightning.fabric.wrappers": "for_fabric",
    "lightning_fabric.wrappers": "for_fabric",
    "transformers.trainer": "for_transformers",
    "accelerate.data_loader": "for_accelerate",
}


@dataclass(kw_only=True)
class Consumer:
    """What is known of the loader that takes one iteration's batches. An adapter fills it in."""

    handed: int = 0  # batches that the training loop has received
    training: bool | None = None  # whether the model trains on them, if that is known
    reorders: bool = False
    fetches_ahead: int = 0  # batches that the loader's workers are asked for in advance
    dispatches: bool = False  # the first rank fetches for all
    spares_looks: bool = False  # an iteration that ends at its first batch costs no epoch
    observes: bool = False  # the adapter calls observe() itself, so the calls need no check
    released: bool = False  # the sampler's iterator is gone
    # These are known only of a loader that has no adapter:
    adapter: str | None = None  # the function of mmdbatch.integrations that fits its framework
    resumes: bool = False  # that framework is resuming a run
    dataset_size: int | None = None
    skipped: int = 0  # batches that are thrown away before the loader sees one
    replayed: int = 0  # batches that the loader throws away, to catch up with its last snapshot
    shards: int = 1  # processes between which Accelerate divides the batches

    def delivered(self, length: int) -> int | None:
        """Count the batches that have got past the loader, out of `length`, if that can be told."""
        return min(self.handed, length)

    def miscounts(self, sent: int) -> bool:
        """Say whether a wrapper has given the loader another number of batches than were `sent`."""
        return False

    def release(self) -> None:
        self.released = True

    def gone(self) -> bool:
        """Say whether it is known that no more batches will be delivered."""
        return self.released

    def follows(self, earlier: "Consumer") -> bool:
        """Say whether one iterator of a loader takes both iterations, without a break."""
        return False

    def trains(self) -> bool | None:
        return self.training


class _Counter:
    """Follows the count of batches that a DataLoader's iterator has delivered from now on.

    It holds the iterator's attributes, to read the last count, but only while the iterator lives.
    They lead back to the sampler, and a cycle would keep a finished run's workers alive.
    """

    def __init__(self, iterator: object) -> None:
        attributes = vars(iterator)
        self._attributes: dict[str, Any] | None = attributes
        self.stream = id(attributes.get("_sampler_iter"))
        self._before = max(attributes["_num_yielded"], attributes.get("_send_idx", 0))
        self._count = self.asked = 0  # the second with those that its workers are fetching
        self._iterator = weakref.ref(iterator, self._close)

    def read(self) -> int:
        if (attributes := self._attributes) is not None:
            self._count = max(self._count, attributes["_num_yielded"] - self._before)
            self.asked = max(self.asked, self._count, attributes.get("_send_idx", 0) - self._before)
            # A loader with persistent workers takes a new stream, and then counts from 0 again.
            if id(attributes.get("_sampler_iter")) != self.stream:
                self._attributes = None
        return self._count

    @property
    def closed(self) -> bool:
        self.read()
        return self._attributes is None

    def _close(self, _: object) -> None:
        self.read()
        self._attributes = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_count": self.read(), "asked": self.asked, "_attributes": None, "stream": None}


@dataclass
class LoaderProbe(Consumer):
    """Reads from the calling DataLoader how many batches it has delivered."""

    _counter: _Counter | None = None
    _wrapped: bool = False  # a wrapper may change the batches on their way to the loader
    _prepared: Callable[[], Any] | None = None  # a weak reference to Accelerate's loader
    _read_ahead: int = 0  # batches that Accelerate's loader holds back from the loop

    @classmethod
    def calling(cls) -> "LoaderProbe":
        """Probe whatever is asking for a batch."""
        found, modules, self = _iterating(), calling_modules(), cls()
        self.adapter = next((name for key, name in _ADAPTERS.items() if key in modules), None)
        self.dispatches = "DataLoaderDispatcher" in found
        prepared = found.get("DataLoaderDispatcher", found.get("DataLoaderShard"))
        if prepared is not None:
            for_each_rank = self.dispatches and not prepared.split_batches
            self._read_ahead = prepared.state.num_processes if for_each_rank else 1
            self._prepared = weakref.ref(prepared)
        self.shards = getattr(found.get("BatchSamplerShard"), "num_processes", 1)
        self.skipped = getattr(found.get("SkipBatchSampler"), "skip_batches", 0) * self.shards
        self.replayed = _steps_since_snapshot()
        self.resumes = bool(self.skipped or getattr(found.get("_FitLoop"), "restarting", False))
        iterator = next((found[name] for name in found if name.endswith("DataLoaderIter")), None)
        if iterator is not None:
            workers = getattr(iterator, "_num_workers", 0)
            self.reorders = workers > 1 and not getattr(iterator, "_in_order", True)
            self.fetches_ahead = workers * getattr(iterator, "_prefetch_factor", 0) * self.shards
            self._counter = _Counter(iterator) if hasattr(iterator, "_num_yielded") else None
            self._wrapped = not _indexes_directly(iterator, found)
            if not self._wrapped:
                self.dataset_size = size_or_none(getattr(iterator, "_dataset", None))
        return self

    def delivered(self, length: int) -> int | None:
        if self._counter is None or self.shards > 1:
            return None
        fetched = self.skipped + self._counter.read()
        if not self._read_ahead:
            return min(length, fetched)
        prepared = self._prepared() if self._prepared else None
        if getattr(prepared, "end_of_dataloader", fetched >= length):
            return length
        return min(length, max(self.skipped, fetched - self._read_ahead))

    def miscounts(self, sent: int) -> bool:
        if not self._wrapped or self._counter is None:
            return self.shards > 1
        self._counter.read()
        return self.skipped + self._counter.asked != sent

    def release(self) -> None:
        self.released = True
        if self._counter is not None:
            self._counter.read()
        if self._prepared is not None:  # read its flag now, since its next iteration resets it
            ended = getattr(self._prepared(), "end_of_dataloader", False)
            self._prepared, self._read_ahead = None, 0 if ended else self._read_ahead

    def gone(self) -> bool:
        return self.released if self._counter is None else self._counter.closed

    def follows(self, earlier: Consumer) -> bool:
        theirs = earlier._counter if isinstance(earlier, LoaderProbe) else None
        if theirs is None or self._counter is None:
            return False
        return not theirs.closed and theirs.stream == self._counter.stream

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_prepared": None}


def check_wrappers(
    sampler: object, batch_size: int | None, sharded: bool, in_cells: bool = False
) -> None:
    """Raise if the caller would cut the batches anew, or shard them a second time.

    `batch_size` is that of a `sampler` of single indices, and None for one of batches. Batches
    `in_cells` can vary in size.
    """
    found = _iterating()
    batchers = (wrapper for name, wrapper in found.items() if "BatchSampler" in name)
    batcher = next((each for each in batchers if getattr(each, "sampler", None) is sampler), None)
    if batcher is not None and batch_size is None:
        raise ValueError(
            "MMDBatchSampler yields whole batches, but it was passed as sampler=. "
            "Use DataLoader(dataset, batch_sampler=sampler), without batch_size or shuffle"
        )
    if batcher is not None and batcher.batch_size != batch_size:
        raise ValueError(
            f"The loader cuts batches of {batcher.batch_size}, but the sampler balanced batches "
            f"of {batch_size}. Give both the same batch_size"
        )
    divides = getattr(found.get("BatchSamplerShard"), "num_processes", 1) > 1
    if sharded and (divides or "DataLoaderDispatcher" in found):
        raise ValueError(
            "Accelerate shards the batches itself, so most samples would never be seen. Create "
            "MMDBatchSampler without num_replicas and rank, or use "
            "mmdbatch.integrations.for_accelerate"
        )
    joins = (
        getattr(getattr(found.get("DataLoaderDispatcher"), "state", None), "num_processes", 1) > 1
    )
    if in_cells and (divides or joins):
        raise ValueError(
            "Accelerate takes all batches to be of one size, so with groups= or max_tokens= it "
            "would drop or mix some. Use mmdbatch.integrations.for_accelerate"
        )
    if "_DatasetSamplerWrapper" in found:
        raise ValueError(
            "Lightning deals the samples out to its ranks one by one, which undoes the batches. "
            "Use mmdbatch.integrations.for_lightning, or use_distributed_sampler=False"
        )


def size_or_none(dataset: object) -> int | None:
    with suppress(TypeError, NotImplementedError):
        return len(dataset) if isinstance(dataset, Sized) else None
    return None


def _indexes_directly(iterator: object, found: dict[str, Any]) -> bool:
    """Say whether no wrapper of the user's own could turn our indices into other ones."""
    inner = itertools.takewhile(lambda each: each is not iterator, found.values())
    kinds = map(type, (getattr(iterator, "_index_sampler", None), *inner))
    return all(kind.__module__.partition(".")[0] in LIBRARIES for kind in kinds)


def _steps_since_snapshot() -> int:
    """Count the steps that torchdata is about to replay, if it is restoring a loader."""
    for frame in frames():
        if frame.f_code.co_name == "__init__" and module_of(frame).startswith("torchdata."):
            return int(
                (frame.f_locals.get("next_iter_state") or {}).get("_steps_since_snapshot", 0)
            )
    return 0


def _iterating() -> dict[str, Any]:
    """Find the objects that are iterating in order to get here, the nearest first.

    Those that run a library's code stand under the name of the class that has it. The others stand
    under a number, since what a user calls a class says nothing of what it does.
    """
    found: dict[str, Any] = {}
    for frame in frames():
        code, module = frame.f_code, module_of(frame)
        if code.co_name in _ITERATING.split() or module.endswith(".loops.fit_loop"):
            owner, known = frame.f_locals.get("self"), module.partition(".")[0] in LIBRARIES
            found.setdefault(code.co_qualname.partition(".")[0] if known else str(id(owner)), owner)
    return found
