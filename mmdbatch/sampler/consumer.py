"""What stands between the sampler and the training loop."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..support.callers import calling_modules, iterating

_ADAPTERS = {
    "lightning.pytorch.loops.fit_loop": "for_lightning",
    "pytorch_lightning.loops.fit_loop": "for_lightning",
    "lightning.fabric.wrappers": "for_fabric",
    "lightning_fabric.wrappers": "for_fabric",
    "transformers.trainer": "for_transformers",
    "accelerate.data_loader": "for_accelerate",
}


@dataclass
class Consumer:
    """One pass through a loader, as an adapter tells it."""

    handed: int = 0  # batches that the training loop has received
    reorders: bool = False
    dispatches: bool = False  # the first rank fetches for all
    spares_looks: bool = False  # a pass that ends at its first batch costs no epoch
    observes: bool = False  # the adapter calls observe() itself, so the calls need no witness
    # Only a loader that has no adapter is known to do these:
    skipped: int = 0  # batches that are thrown away before the loader sees one
    shards: int = 1  # processes between which a wrapper divides the stream

    def delivered(self, length: int) -> int | None:
        """How many of the `length` batches have got past the loader, if that can be told."""
        return min(self.handed, length)

    def gone(self) -> bool:
        """Whether the loader's iterator is known to be gone."""
        return False

    def trains(self) -> bool | None:
        """Whether the model trains on this pass, if that is known."""
        return None


@dataclass
class Inspected(Consumer):
    """The same, as far as the objects that are iterating show it."""

    adapter: str | None = None  # the one that their framework has
    resumed_step: int = 0  # where Lightning believes that the epoch goes on
    _stride: int = 1  # of our batches, for each of the loader's
    # The attributes of the loader's iterator. The iterator itself would keep its workers alive.
    _loader: dict[str, Any] | None = None
    _iterator: Callable[[], Any] | None = None  # a weak reference to it
    _prepared: Callable[[], Any] | None = None  # a weak reference to Accelerate's loader
    _read_ahead: int = 0  # by that loader

    @classmethod
    def calling(cls) -> Inspected:
        found, modules, self = iterating(), calling_modules(), cls()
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
        self.skipped = getattr(found.get("SkipBatchSampler"), "skip_batches", 0) * self._stride
        for name, iterator in found.items():
            if name.endswith("DataLoaderIter"):
                self.reorders = not getattr(iterator, "_in_order", True)
                # torchdata restores its counts, and takes the position from our iterator.
                self._loader = None if "Stateful" in name else vars(iterator)
                self._iterator = weakref.ref(iterator)
                break
        if (loop := found.get("_FitLoop")) is not None and loop.restarting:
            self.resumed_step = loop.epoch_loop.batch_progress.current.ready
        return self

    def delivered(self, length: int) -> int | None:
        if self._loader is None or "_num_yielded" not in self._loader:
            return None
        fetched = self.skipped + self._loader["_num_yielded"] * self._stride
        prepared = self._prepared() if self._prepared else None
        if getattr(prepared, "end_of_dataloader", fetched >= length):
            return length
        return min(length, max(self.skipped, fetched - self._read_ahead * self._stride))

    def gone(self) -> bool:
        return self._iterator is not None and self._iterator() is None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loader": None, "_iterator": None, "_prepared": None}
