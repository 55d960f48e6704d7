"""Accelerate."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ..planning.cell_layout import CellLayout
from ..sampler import MMDBatchSampler
from ..sampler.cursor import Place
from ..sampler.loader import Consumer
from .loaders import Batches, habits_of, require_names, sampler_of, served


def for_accelerate(accelerator: Any, loader: Any) -> Any:
    """Use this in place of `accelerator.prepare(loader)`.

    >>> loader = for_accelerate(accelerator, DataLoader(dataset, batch_sampler=sampler))

    `save_state` then includes the sampler. After `load_state`, `sampler.epoch` is the epoch to go
    on with, and the loader serves the rest of it, with or without `skip_first_batches`.

    Args:
        accelerator: The `Accelerator`.
        loader: A plain DataLoader whose `batch_sampler` is an `MMDBatchSampler`.

    Returns:
        A prepared loader of this rank's batches.
    """
    sampler, config = sampler_of(loader), accelerator.dataloader_config
    require_names("accelerate", accelerator, "_custom_objects")
    stateful, config.use_stateful_dataloader = config.use_stateful_dataloader, False
    try:  # the sampler's state holds the position, and a stateful loader would skip once more
        prepared = accelerator.prepare_data_loader(loader)
    finally:
        config.use_stateful_dataloader = stateful
    was_split = sampler._run.settings.adapted and config.split_batches
    steps = _Steps(sampler, habits_of(loader))
    take_over(prepared, steps, sampler.batch_size * (sampler.num_replicas if was_split else 1))
    # The loader hides its __class__ behind that of the DataLoader in it.
    vars(object)["__class__"].__set__(prepared, _counting(type(prepared)))
    if not any(each is sampler for each in accelerator._custom_objects):
        accelerator.register_for_checkpointing(sampler)
    return prepared


class Shard(Batches):
    """The sampler, as Accelerate expects a sharded one to look."""

    split_batches = False
    dispatched = False

    @property
    def batch_size(self) -> int:
        return self._sampler.batch_size

    @property
    def num_processes(self) -> int:
        return self._sampler.num_replicas

    @property
    def fetches(self) -> bool:
        return not self.dispatched or self._sampler.rank == 0

    def __iter__(self) -> Iterator[list[int]]:
        return super().__iter__() if self.fetches else iter(())


def take_over(prepared: Any, shard: Shard, batch_size: int, **settings: Any) -> None:
    """Let the sampler do the sharding that Accelerate has set up, so it knows each rank's rows."""
    require_names(
        "accelerate", prepared, "base_dataloader.batch_sampler", "_drop_last", "iteration"
    )
    stock, sampler = prepared.base_dataloader.batch_sampler, shard._sampler
    replicas, rank = getattr(stock, "num_processes", 1), getattr(stock, "process_index", 0)
    split = getattr(stock, "split_batches", False)
    shard.dispatched = type(prepared).__name__ == "DataLoaderDispatcher"
    if shard.dispatched:
        replicas, rank = prepared.state.num_processes, prepared.state.process_index
        split, prepared.split_batches = prepared.split_batches, True  # one fetch for each step
    batch_size //= replicas if split else 1
    shards = {"num_replicas": replicas, "rank": rank, "dispatched": shard.dispatched}
    sampler._run.adapt(batch_size=batch_size, **shards, **settings)
    vars(prepared.base_dataloader)["batch_sampler"] = shard
    # gather_for_metrics would cut the last step to what the whole dataset leaves over.
    in_cells = isinstance(sampler._run.planner.layout, CellLayout)
    prepared._drop_last = prepared._drop_last or sampler.keep < 1 or sampler.drop_last or in_cells


class _Steps(Shard):
    def __init__(self, sampler: MMDBatchSampler, habits: dict[str, Any]) -> None:
        super().__init__(sampler)
        self._habits = habits

    @property
    def sampler(self) -> _Steps:
        return self  # where Accelerate looks for set_epoch

    @property
    def epoch(self) -> int:
        return self._sampler.epoch

    def set_epoch(self, epoch: int) -> None:
        # A loader from skip_first_batches may announce epoch 0 only because it is new.
        if epoch:
            self.go_to(epoch)

    def go_to(self, epoch: int) -> None:
        if epoch != self.epoch:
            self._sampler._run.cursor.set_epoch(None)  # it counts on from there
            self._sampler._run.go_to(Place(epoch, 0))

    def serve(self, batches: Iterator[Any]) -> Iterator[Any]:
        consumer = Consumer(**self._habits, dispatches=self.dispatched, spares_looks=True)
        return served(batches, self._sampler, consumer) if self.fetches else batches


def _counting(kind: type) -> type:
    """Make a class of Accelerate's loader that has the sampler's count of epochs for its own."""

    class Counting(kind):
        @property
        def iteration(self) -> int:
            return int(self.batch_sampler.epoch)

        @iteration.setter
        def iteration(self, _: int) -> None:
            """The sampler counts by itself."""

        def set_epoch(self, epoch: int) -> None:
            self.batch_sampler.go_to(epoch)
            super().set_epoch(epoch)

        def __iter__(self) -> Iterator[Any]:
            return self.batch_sampler.serve(super().__iter__())

    return Counting
