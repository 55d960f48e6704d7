"""What stands between the sampler and the training loop.

Loaders and trainers tell a sampler nothing about themselves, though they prefetch, skip, reorder
and shard its batches. The only evidence is who is calling.
"""

from __future__ import annotations

import inspect
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import FrameType
from typing import Any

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
    "transformers.trainer": "for_transformers",
    "accelerate.data_loader": "for_accelerate",
}


def _frames() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame:
        yield frame
        frame = frame.f_back


def callers() -> dict[str, Any]:
    """By class name, the objects that are iterating in order to get here."""
    found: dict[str, Any] = {}
    for frame in _frames():
        fitting = str(frame.f_globals.get("__name__")).endswith(".loops.fit_loop")
        if frame.f_code.co_name in _ITERATING or fitting:
            owner = frame.f_locals.get("self")
            found.setdefault(type(owner).__name__, owner)
    return found


@dataclass
class Consumer:
    adapter: str | None = None  # the one for the framework that is iterating
    skipped: int = 0  # batches that are thrown away before the loader sees one
    shards: int = 1  # processes between which a wrapper divides the stream
    dispatches: bool = False
    reorders: bool = False
    resumed_step: int = 0  # where Lightning believes that the epoch goes on
    _stride: int = 1  # of our batches, for each of the loader's
    # The attributes of the loader's iterator. The iterator itself would keep its workers alive.
    _loader: dict[str, Any] | None = None
    _prepared: Callable[[], Any] | None = None  # a weak reference to Accelerate's loader
    _read_ahead: int = 0  # by that loader

    @classmethod
    def calling(cls) -> Consumer:
        found, self = callers(), cls()
        modules = {frame.f_globals.get("__name__") for frame in _frames()}
        self.adapter = next((name for key, name in _ADAPTERS.items() if key in modules), None)
        self.dispatches = "DataLoaderDispatcher" in found
        if (
            prepared := found.get("DataLoaderDispatcher", found.get("DataLoaderShard"))
        ) is not None:
            for_each_rank = self.dispatches and not prepared.split_batches
            self._read_ahead = prepared.state.num_processes if for_each_rank else 1
            self._prepared = weakref.ref(prepared)
        if (shard := found.get("BatchSamplerShard")) is not None:
            self.shards = shard.num_processes
            self._stride = 1 if shard.split_batches else shard.num_processes
        self.skipped = getattr(found.get("SkipBatchSampler"), "skip_batches", 0) * self._stride
        for name, iterator in found.items():
            if name.endswith("DataLoaderIter"):
                self.reorders = not getattr(iterator, "_in_order", True)
                # torchdata restores its counts, and takes the position from our iterator.
                self._loader = None if "Stateful" in name else vars(iterator)
                break
        if (loop := found.get("_FitLoop")) is not None and loop.restarting:
            self.resumed_step = loop.epoch_loop.batch_progress.current.ready
        return self

    def delivered(self, length: int) -> int | None:
        """How many of the `length` batches have got past the loader, if that can be told."""
        if self._loader is None or "_num_yielded" not in self._loader:
            return None
        fetched = self.skipped + self._loader["_num_yielded"] * self._stride
        prepared = self._prepared and self._prepared()
        if getattr(prepared, "end_of_dataloader", fetched >= length):
            return length
        return min(length, max(self.skipped, fetched - self._read_ahead * self._stride))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loader": None, "_prepared": None}
