"""What an adapter can tell a sampler. None of it is public."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

from ..kernel.geometry import Geometry
from ..support.arrays import Floats
from .consumer import Consumer
from .inspection import size_or_none
from .passes import Place
from .record import Record
from .sharing import Sharing
from .state import identity


class Recorded(Protocol):
    _record: Record

    def _check_sizes(self, of_the_loader: int | None) -> None: ...


class Hooks:
    """Owns nothing: it acts on the record of its sampler."""

    def __init__(self, sampler: Recorded) -> None:
        self._sampler, self._record = sampler, sampler._record

    @property
    def adapted(self) -> bool:
        return self._record.sharing.adapted

    @property
    def identity(self) -> dict[str, Any]:
        """The data and the settings. Samplers that agree in them can take over from each other."""
        return identity(self._record)

    @property
    def n_samples(self) -> int:
        return self._record.planner.samples.n

    @property
    def epoch_samples(self) -> int:
        return self._record.planner.layout.kept

    @property
    def calls_of_observe(self) -> int:
        return self._record.calls

    @property
    def awaited_rows(self) -> int | None:
        """The size of the batch that is next to be observed, if this rank knows it."""
        seen = self._record.position.awaiting()
        if seen is None or seen.head >= seen.sent or self._record.sharing.dispatched:
            return None
        return len(seen.batches[seen.head])

    def adapt(
        self,
        replicas: int,
        rank: int,
        *,
        dispatched: bool = False,
        seed: int | None = None,
        **cut: Any,
    ) -> None:
        """Shard the batches as a trainer asks, and `cut` them by its batch_size and drop_last."""
        record, planner = self._record, self._record.planner
        record.sharing = Sharing(replicas, rank, True, adapted=True, dispatched=dispatched)
        layout = replace(planner.layout, replicas=replicas, **cut)
        seed = planner.seed if seed is None else seed
        if (layout, seed) != (planner.layout, planner.seed):
            layout.warn_if_too_small()
            samples = planner.samples
            if isinstance(samples, Geometry) and layout.batch_size != samples.batch_size:
                samples = replace(samples, batch_size=layout.batch_size)
            record.recut(replace(planner, samples=samples, layout=layout, seed=seed))

    @property
    def has_lengths(self) -> bool:
        return self._record.planner.lengths is not None

    def group_by(self, lengths: Floats | None) -> None:
        self._record.planner = replace(self._record.planner, lengths=lengths)

    def check_dataset(self, dataset: object) -> None:
        """The loader's, which must be as long as the sampler's."""
        self._sampler._check_sizes(size_or_none(dataset))

    def announce(self, consumer: Consumer) -> None:
        """The next pass to begin is this consumer's."""
        self._record.announced = consumer

    def go_to(self, epoch: int) -> None:
        """Serve this epoch next, and count on from there."""
        self.ignore_set_epoch()
        self._record.go_to(Place(epoch, 0))

    def follow(self, epoch: int, step: int) -> None:
        """The trainer is at this step. Its epoch counts only where the sampler knows of none."""
        self._record.position.follow(Place(epoch, step))

    def ignore_set_epoch(self) -> None:
        """Undo any call of set_epoch so far."""
        self._record.position.request(None)

    def take_over(self, other: Recorded) -> None:
        """From now on both samplers are one run, which solves with this one's features."""
        if other._record is not self._record:
            planner, points = self._record.planner, other._record.planner.replaced_points
            other._record.planner = planner if points is None else planner.with_points(points)
            self._sampler._record = self._record = other._record

    def foresee(self, batches: float, set_by: str | None) -> None:
        """The run will have this many batches on each rank, perhaps `set_by` a count of steps."""
        self._record.advice.on_run_length(self._record.planner, batches, set_by)

    def warn_of_no_feedback(self, message: str) -> None:
        """In place of the sampler's own warning, which would not know the cause."""
        if self._record.planner.selects:
            self._record.advice.once("no feedback", message)
