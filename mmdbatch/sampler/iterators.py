"""The iterator that a DataLoader holds, and the same indices as one flat stream."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping

from torch.utils.data import Sampler

from ..support.arguments import check_int
from ..support.storage import check_version
from .consumer import Consumer
from .inspection import Inspected, check_index_stream
from .passes import Pass, Place
from .run import Run


class EpochIterator(Iterator[list[int]]):
    """Does nothing until its first `next()`: a DataLoader makes iterators that it never uses."""

    def __init__(self, run: Run, check_sizes: Callable[[int | None], None]) -> None:
        self._run, self._check_sizes = run, check_sizes
        self._pass: Pass | None = None
        self._restored: Place | None = None

    def __next__(self) -> list[int]:
        with self._run.statistics:
            if self._pass is None:
                consumer = self._consumer()
                self._check_sizes(consumer.dataset_size)
                self._pass = self._run.begin(consumer)
            return self._run.next_batch(self._pass)

    def __del__(self) -> None:
        if self._pass is not None:
            self._pass.consumer.release()

    def _consumer(self) -> Consumer:
        """Stops the iteration if what is asked for is the rest of an epoch that is over."""
        position, restored = self._run.position, self._restored
        if restored and restored.step == position.length and not position.skips(restored.epoch):
            raise StopIteration
        consumer = position.announced or Inspected.calling()
        position.announce(None)
        if consumer.skipped >= max(position.length, 1):
            raise StopIteration
        return consumer

    def state_dict(self) -> dict[str, int]:
        """For torchdata, which takes it as each batch is sent to a worker."""
        if self._pass is None:
            epoch, step = self._restored or self._run.position.upcoming()
        else:
            epoch, step = self._pass.start.epoch, self._pass.sent
        return {"version": 1, "epoch": epoch, "position": step}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        check_version(state.get("version"), 1, "an iterator state")
        self._pass, self._restored = None, Place(state["epoch"], state["position"])
        self._run.go_to(self._restored)


class IndexStream(Sampler[int]):
    def __init__(self, batches: Iterable[list[int]], run: Run) -> None:
        self.batches, self._run = batches, run

    def __len__(self) -> int:
        return self._run.planner.layout.samples_per_rank

    def __iter__(self) -> Iterator[int]:
        check_index_stream(self, self._run.planner.layout.batch_size)
        return (index for batch in self.batches for index in batch)

    def set_epoch(self, epoch: int) -> None:
        self._run.position.request(check_int("epoch", epoch, 0))
