"""Accelerate."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..sampler import MMDBatchSampler
from ..sampler.consumer import callers
from .loaders import sampler_of


def for_accelerate(accelerator: Any, loader: Any) -> Any:
    """Use this in place of `accelerator.prepare(loader)`.

    >>> loader = for_accelerate(accelerator, DataLoader(dataset, batch_sampler=sampler))

    `save_state` then includes the sampler. After `load_state`, `sampler.epoch` is the epoch to go
    on with, and the loader serves the rest of it, with or without `skip_first_batches`.
    """
    sampler, config = sampler_of(loader), accelerator.dataloader_config
    stateful, config.use_stateful_dataloader = config.use_stateful_dataloader, False
    try:  # the sampler's state holds the position, and a stateful loader would skip once more
        prepared = accelerator.prepare_data_loader(loader)
    finally:
        config.use_stateful_dataloader = stateful
    engine = sampler._engine
    was_split = engine.adapted and config.split_batches
    take_over(prepared, sampler, sampler.batch_size * (engine.layout.replicas if was_split else 1))
    if not any(each is sampler for each in accelerator._custom_objects):
        accelerator.register_for_checkpointing(sampler)
    return prepared


def take_over(prepared: Any, sampler: MMDBatchSampler, batch_size: int, **settings: Any) -> None:
    """Let the sampler do the sharding that Accelerate has set up, so it knows each rank's rows."""
    stock = prepared.base_dataloader.batch_sampler
    replicas, rank = getattr(stock, "num_processes", 1), getattr(stock, "process_index", 0)
    split = getattr(stock, "split_batches", False)
    if dispatched := type(prepared).__name__ == "DataLoaderDispatcher":
        replicas, rank = prepared.state.num_processes, prepared.state.process_index
        split, prepared.split_batches = prepared.split_batches, True  # one fetch for each step
    batch_size //= replicas if split else 1
    sampler._engine.adapt(replicas, rank, dispatched=dispatched, batch_size=batch_size, **settings)
    vars(prepared.base_dataloader)["batch_sampler"] = _Steps(sampler)
    # gather_for_metrics would cut the last step to what the whole dataset leaves over.
    prepared._drop_last = prepared._drop_last or sampler.keep < 1 or sampler.drop_last


class _Steps:
    """The sampler, as Accelerate expects a sharded one to look."""

    split_batches = False

    def __init__(self, batches: MMDBatchSampler) -> None:
        self._batches = batches
        self.batch_size, self.num_processes = batches.batch_size, batches.num_replicas

    @property
    def sampler(self) -> _Steps:
        return self

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[list[int]]:
        idle = self._batches._engine.sharing.dispatched and self._batches.rank > 0
        return iter(() if idle else self._batches)

    def set_epoch(self, epoch: int) -> None:
        # A loader that starts iterating names its own count, which knows of no checkpoint.
        own_count = {"DataLoaderShard", "DataLoaderDispatcher"} & set(callers())
        if not own_count and epoch != self._batches.epoch:
            self._batches._engine.clock.jump(epoch)
