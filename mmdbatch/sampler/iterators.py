"""The iterator that a DataLoader holds, and the same indices as one flat stream."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from torch.utils.data import Sampler

from ..planning.cell_layout import CellLayout
from ..support.arguments import check_int
from ..support.storage import check_version
from .cursor import Iteration, Place
from .loader import LoaderProbe, check_wrappers
from .run import Run


class EpochIterator(Iterator[list[int]]):
    """Does nothing until its first `next()`: a DataLoader makes iterators that it never uses."""

    def __init__(self, run: Run, check_sizes: Callable[[int | None], None]) -> None:
        self._run, self._check_sizes = run, check_sizes
        self._iteration: Iteration | None = None
        self._restored: Place | None = None

    def __next__(self) -> list[int]:
        with self._run.report:
            self._iteration = self._iteration or self._begin()
            return self._run.next_batch(self._iteration)

    def __del__(self) -> None:
        if self._iteration is not None:
            self._iteration.consumer.release()

    def _begin(self) -> Iteration:
        """Begin, or stop if what is asked for is the rest of an epoch that is over."""
        cursor, restored = self._run.cursor, self._restored
        if restored and restored.step == cursor.length and not cursor.skips(restored.epoch):
            raise StopIteration
        consumer, cursor.announced = cursor.announced or LoaderProbe.calling(), None
        if consumer.skipped >= max(cursor.length, 1):
            raise StopIteration
        self._check_sizes(consumer.dataset_size)
        return self._run.begin(consumer)

    def state_dict(self) -> dict[str, int]:
        """Return the position for torchdata, which asks as each batch is sent to a worker."""
        if self._iteration is None:
            epoch, step = self._restored or self._run.cursor.upcoming()
        else:
            epoch, step = self._iteration.start.epoch, self._iteration.sent
        return {"version": 1, "epoch": epoch, "position": step}

    def load_state_dict(self, state: Mapping[str, int]) -> None:
        check_version(state.get("version"), 1, "an iterator state")
        self._iteration, self._restored = None, Place(state["epoch"], state["position"])
        self._run.go_to(self._restored)


class IndexStream(Sampler[int]):
    """The indices of a sampler's batches, one after another."""

    def __init__(self, batches: Iterable[list[int]], run: Run) -> None:
        self.batches, self._run = batches, run

    def __len__(self) -> int:
        return self._run.planner.layout.samples_per_rank

    def __iter__(self) -> Iterator[int]:
        layout, size = self._run.planner.layout, self._run.settings.batch_size
        if isinstance(layout, CellLayout) and (layout.sizes != size).any():
            raise ValueError(
                "With groups= or max_tokens=, the batches vary in size, so a flat stream would be "
                "cut in the wrong places. Use DataLoader(dataset, batch_sampler=sampler). With "
                "groups alone, drop_last=True makes all batches full"
            )
        check_wrappers(self, size, sharded=False)
        return (index for batch in self.batches for index in batch)

    def set_epoch(self, epoch: int) -> None:
        self._run.cursor.set_epoch(check_int("epoch", epoch, 0))
