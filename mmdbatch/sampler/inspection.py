"""All that is guessed from the stack.

A plain DataLoader tells a sampler nothing about itself, so the only evidence of how far it has
fetched ahead is who is calling. Where a private name is missing, less is known, and nothing fails.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Sized
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from ..support.callers import LIBRARIES, frames, module_of, warn
from ..support.ranks import group_size
from .consumer import Consumer

_ITERATING = {
    "__iter__",
    "__next__",
    "__getitem__",
    "_next_index",
    "_iter_with_split",
    "_iter_with_no_split",
    "reset",
}
_ADAPTERS = {
    "lightning.pytorch.loops.fit_loop": "for_lightning",
    "pytorch_lightning.loops.fit_loop": "for_lightning",
    "lightning.fabric.wrappers": "for_fabric",
    "lightning_fabric.wrappers": "for_fabric",
    "transformers.trainer": "for_transformers",
    "accelerate.data_loader": "for_accelerate",
}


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
class Inspected(Consumer):
    """Holds what the objects that are iterating show of a pass."""

    adapter: str | None = None  # the function of mmdbatch.integrations that fits their framework
    resumed_step: int = 0  # where Lightning believes that the epoch goes on
    _stride: int = 1  # of our batches, for each of the loader's
    _counter: _Counter | None = None
    _wrapped: bool = False  # code of the user's own stands between us and the loader
    _prepared: Callable[[], Any] | None = None  # a weak reference to Accelerate's loader
    _read_ahead: int = 0  # batches that Accelerate's loader holds back from the loop

    @classmethod
    def calling(cls) -> Inspected:
        found, modules, self = _iterating(), _calling_modules(), cls()
        self.adapter = next((name for key, name in _ADAPTERS.items() if key in modules), None)
        self.dispatches = "DataLoaderDispatcher" in found
        prepared = found.get("DataLoaderDispatcher", found.get("DataLoaderShard"))
        if prepared is not None:
            for_each_rank = self.dispatches and not prepared.split_batches
            self._read_ahead = prepared.state.num_processes if for_each_rank else 1
            self._prepared = weakref.ref(prepared)
        if (shard := found.get("BatchSamplerShard")) is not None:
            self.shards = shard.num_processes
            self._stride = 1 if shard.split_batches else shard.num_processes
        elif "_DatasetSamplerWrapper" in found:  # Lightning's, which deals out single samples
            self.shards = group_size()
        self.skipped = getattr(found.get("SkipBatchSampler"), "skip_batches", 0) * self._stride
        self.replayed = _steps_since_snapshot()
        name = next((name for name in found if name.endswith("DataLoaderIter")), None)
        if name is not None:
            iterator = found[name]
            self.reorders = not getattr(iterator, "_in_order", True)
            each = getattr(iterator, "_prefetch_factor", 0) * self._stride
            self.fetches_ahead = getattr(iterator, "_num_workers", 0) * each
            self._counter = _Counter(iterator) if hasattr(iterator, "_num_yielded") else None
            self._wrapped = not _indexes_directly(iterator, found)
            if not self._wrapped:
                self.dataset_size = size_or_none(getattr(iterator, "_dataset", None))
        if (loop := found.get("_FitLoop")) is not None and loop.restarting:
            self.resumed_step = loop.epoch_loop.batch_progress.current.ready
        return self

    def delivered(self, length: int) -> int | None:
        if self._counter is None:
            return None
        fetched = self.skipped + self._counter.read() * self._stride
        if not self._read_ahead:
            return min(length, fetched)
        prepared = self._prepared() if self._prepared else None
        if getattr(prepared, "end_of_dataloader", fetched >= length):
            return length
        return min(length, max(self.skipped, fetched - self._read_ahead * self._stride))

    def miscounts(self, sent: int) -> bool:
        if not self._wrapped or self._counter is None or self.shards > 1:
            return False
        self._counter.read()
        return self.skipped + self._counter.asked != sent

    def release(self) -> None:
        self.released = True
        if self._counter is not None:
            self._counter.read()
        if self._prepared is not None:  # read its flag now, since its next pass resets it
            ended = getattr(self._prepared(), "end_of_dataloader", False)
            self._prepared, self._read_ahead = None, 0 if ended else self._read_ahead

    def gone(self) -> bool:
        return self.released if self._counter is None else self._counter.closed

    def follows(self, earlier: Consumer) -> bool:
        theirs = earlier._counter if isinstance(earlier, Inspected) else None
        if theirs is None or self._counter is None:
            return False
        return not theirs.closed and theirs.stream == self._counter.stream

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_prepared": None}


def asked_by_torchdata() -> bool:
    return any(module.startswith("torchdata.") for module in _calling_modules())


def saved_by_fabric_in_shards() -> bool:
    ends = "fabric.strategies.fsdp", "fabric.strategies.model_parallel"
    return any(module.endswith(ends) for module in _calling_modules())


def check_batch_stream(sampler: object, num_replicas: int, dispatched: bool) -> None:
    found = _iterating()
    if _rebatcher(found, sampler) is not None:
        raise ValueError(
            "MMDBatchSampler yields whole batches, but it was passed as sampler=. "
            "Use DataLoader(dataset, batch_sampler=sampler), without batch_size or shuffle"
        )
    shards_again = getattr(found.get("BatchSamplerShard"), "num_processes", 1) > 1
    if num_replicas > 1 and (shards_again or ("DataLoaderDispatcher" in found and not dispatched)):
        raise ValueError(
            "Accelerate shards the batches itself, so most samples would never be seen. Create "
            "MMDBatchSampler without num_replicas and rank, or use "
            "mmdbatch.integrations.for_accelerate"
        )
    if "_DatasetSamplerWrapper" in found:
        fix = "Use mmdbatch.integrations.for_lightning, or use_distributed_sampler=False"
        if num_replicas > 1:
            raise ValueError(
                f"Lightning shards the samples again, and most would never be seen. {fix}"
            )
        warn(f"Lightning deals out single samples, which undoes the batches. {fix}")


def check_index_stream(stream: object, batch_size: int) -> None:
    wrapper = _rebatcher(_iterating(), stream)
    if wrapper is not None and wrapper.batch_size != batch_size:
        raise ValueError(
            f"The loader cuts batches of {wrapper.batch_size}, but the sampler balanced batches "
            f"of {batch_size}. Give both the same batch_size"
        )


def _rebatcher(found: dict[str, Any], sampler: object) -> Any:
    batchers = (wrapper for name, wrapper in found.items() if "BatchSampler" in name)
    return next((each for each in batchers if getattr(each, "sampler", None) is sampler), None)


def _indexes_directly(iterator: object, found: dict[str, Any]) -> bool:
    """A wrapper of the user's own may turn our indices into those of a larger dataset."""
    inner = itertools.takewhile(lambda each: each is not iterator, found.values())
    kinds = map(type, (getattr(iterator, "_index_sampler", None), *inner))
    return all(kind.__module__.partition(".")[0] in LIBRARIES for kind in kinds)


def size_or_none(dataset: object) -> int | None:
    with suppress(TypeError, NotImplementedError):
        return len(dataset) if isinstance(dataset, Sized) else None
    return None


def _steps_since_snapshot() -> int:
    """The steps that torchdata is about to replay, if it is restoring a loader."""
    for frame in frames():
        if frame.f_code.co_name == "__init__" and module_of(frame).startswith("torchdata."):
            return int(
                (frame.f_locals.get("next_iter_state") or {}).get("_steps_since_snapshot", 0)
            )
    return 0


def _calling_modules() -> set[str]:
    return {module_of(frame) for frame in frames()}


def _iterating() -> dict[str, Any]:
    """The objects that are iterating in order to get here, the nearest first.

    Those that run a library's code stand under the name of the class that has it. The others stand
    under a number, since what a user calls a class says nothing of what it does.
    """
    found: dict[str, Any] = {}
    for frame in frames():
        code, module = frame.f_code, module_of(frame)
        if code.co_name in _ITERATING or module.endswith(".loops.fit_loop"):
            owner, known = frame.f_locals.get("self"), module.partition(".")[0] in LIBRARIES
            found.setdefault(code.co_qualname.partition(".")[0] if known else str(id(owner)), owner)
    return found
