"""What an adapter or a race can ask and tell a sampler. None of it is public."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

from ..kernel.geometry import Geometry
from ..support.arrays import Floats
from .consumer import Consumer
from .inspection import size_or_none
from .passes import Place
from .run import Run
from .sharding import Sharding


class Running(Protocol):
    _run: Run

    def _check_sizes(self, of_the_loader: int | None) -> None: ...

    def _join(self, run: Run) -> None: ...


class Hooks:
    """Owns nothing: it acts on the run of its sampler."""

    def __init__(self, sampler: Running) -> None:
        self._sampler, self._run = sampler, sampler._run

    @property
    def adapted(self) -> bool:
        return self._run.sharding.adapted

    @property
    def identity(self) -> dict[str, Any]:
        """Samplers that agree in it can take over from each other. A drawn seed does not count."""
        rounds = self._run.rounds
        return rounds.identity | ({"seed": None} if rounds.settings.seed_is_drawn else {})

    @property
    def tuning(self) -> dict[str, Any]:
        return self._run.rounds.tuning

    @property
    def n_samples(self) -> int:
        return self._run.planner.samples.n

    @property
    def epoch_samples(self) -> int:
        return self._run.planner.layout.kept

    @property
    def calls_of_observe(self) -> int:
        return self._run.feedback.calls

    @property
    def batches_sent(self) -> int:
        return self._run.statistics.batches_sent

    @property
    def awaited_rows(self) -> int | None:
        """The size of the batch that is next to be observed, if this rank knows it."""
        seen = self._run.position.awaiting()
        if seen is None or seen.matched >= seen.sent or self._run.sharding.dispatched:
            return None
        return len(seen.batches[seen.matched])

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
        planner = self._run.planner
        layout = replace(planner.layout, replicas=replicas, **cut)
        seed = planner.seed if seed is None else seed
        if (layout, seed) != (planner.layout, planner.seed):
            layout.warn_if_too_small()
            samples = planner.samples
            if isinstance(samples, Geometry) and layout.batch_size != samples.batch_size:
                samples = replace(samples, batch_size=layout.batch_size)
            planner = replace(planner, samples=samples, layout=layout, seed=seed)
        sharding = Sharding(replicas, rank, True, adapted=True, dispatched=dispatched)
        self._run.reshard(sharding, planner)

    @property
    def weights(self) -> Floats | None:
        weights = self._run.planner.weights
        return None if weights is None else weights.values

    @property
    def lengths(self) -> Floats | None:
        return self._run.planner.lengths

    def group_by(self, lengths: Floats | None) -> None:
        self._run.rounds.use(replace(self._run.planner, lengths=lengths))

    def check_dataset(self, dataset: object) -> None:
        """The loader's dataset must be as long as the sampler's."""
        self._sampler._check_sizes(size_or_none(dataset))

    def announce(self, consumer: Consumer) -> None:
        """The next pass to begin is this consumer's."""
        self._run.position.announce(consumer)

    def go_to(self, epoch: int) -> None:
        """Serve this epoch next, and count on from there."""
        self.ignore_set_epoch()
        self._run.go_to(Place(epoch, 0))

    def follow(self, epoch: int, step: int) -> None:
        """The trainer is at this step. Its epoch counts only where the sampler knows of none."""
        self._run.position.follow(Place(epoch, step))

    def ignore_set_epoch(self) -> None:
        """Undo any call of set_epoch so far."""
        self._run.position.request(None)

    def take_over(self, other: Running) -> None:
        """From now on both samplers are one run, which solves with this one's features."""
        if other._run is not self._run:
            planner = replace(self._run.planner, seed=other._run.planner.seed)
            points = other._run.planner.replaced_points
            other._run.rounds.use(planner if points is None else planner.with_points(points))
            self._run = other._run
            self._sampler._join(other._run)

    def give_no_advice(self) -> None:
        self._run.advice.silence()

    def warn_of_no_feedback(self, message: str) -> None:
        """In place of the sampler's own warning, which would not know the cause."""
        if self._run.planner.selects:
            self._run.advice.once("no feedback", message)
