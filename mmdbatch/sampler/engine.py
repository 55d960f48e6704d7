"""One sampler's parts, and what they do together when an epoch begins or a step is observed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from ..kernel.geometry import Geometry
from ..planning.layout import Layout
from ..planning.planner import Planner
from ..solvers import Solver
from ..support.arrays import Ints
from ..support.devices import plain_torch
from ..support.ranks import Team
from .attribution import cannot_tell, next_batch
from .consumer import Consumer
from .epochs import Clock, Pass
from .feedback import Feedback
from .plans import Plans
from .residuals import Reading
from .sharing import Sharing
from .wrapper_guards import warn_of_inexact_resume


class Engine:
    def __init__(
        self,
        geometry: Geometry,
        layout: Layout,
        solver: Solver,
        sharing: Sharing,
        *,
        seed: int,
        refresh_every: int,
        background: bool,
    ) -> None:
        self.sharing, self.refresh_every = sharing, refresh_every
        self.adapted = False  # an adapter sees to the epochs and the checkpoints
        self._assemble(Planner(geometry, layout, solver, seed), background)

    def _assemble(self, planner: Planner, background: bool) -> None:
        self.layout, self.seed = planner.layout, planner.seed
        self.layout.warn_of_small_batches()
        self.plans = Plans(planner, background)
        self.feedback = Feedback(
            planner.geometry.n, planner.geometry.targets, self.layout.batch_size
        )
        self.clock = Clock(self.layout.steps)

    def adapt(
        self,
        replicas: int,
        rank: int,
        *,
        dispatched: bool = False,
        seed: int | None = None,
        **layout: Any,
    ) -> None:
        """Shard and cut the batches as a trainer asks. A new layout starts afresh."""
        self.sharing, self.adapted = Sharing(replicas, rank, share_solve=True), True
        self.sharing.dispatched = dispatched
        old, wanted = self.plans.planner, replace(self.layout, replicas=replicas, **layout)
        if wanted != self.layout or seed not in (None, self.seed):
            geometry = replace(old.geometry, batch_size=wanted.batch_size)
            planner = Planner(geometry, wanted, old.solver, self.seed if seed is None else seed)
            self._assemble(planner, self.plans.background)

    def begin(self, consumer: Consumer) -> Pass:
        epoch, position = self.clock.upcoming()
        solve, since = divmod(epoch, self.refresh_every)
        team, midway = self.sharing.solvers(consumer), bool(position or consumer.skipped)
        if not self.adapted and consumer.adapter:
            if self.clock.behind_loaded_state():
                warn_of_inexact_resume(
                    f"The loader has gone back to epoch {epoch}", consumer.adapter
                )
            elif consumer.resumed_step % max(self.layout.steps, 1) != position:
                warn_of_inexact_resume(
                    "This epoch starts again from its first batch", consumer.adapter
                )
        with plain_torch():
            self.feedback.close(self.clock.current, team)
            order = self.plans.order(solve, midway, self.feedback.basis(solve), team)
            self.feedback.open(solve, midway)
            ahead = self.feedback.basis(solve + 1)
            if (
                self.plans.background
                and team.rank == 0
                and (not ahead or self.feedback.is_frozen(solve + 1))
            ):
                self.plans.work_ahead(solve + 1, ahead)
        return self.clock.begin(epoch, position, self._batches(order, epoch, since > 0), consumer)

    def peek(self) -> list[Ints]:
        """The next epoch's batches, of all ranks, without moving on."""
        solve = self.clock.upcoming()[0] // self.refresh_every
        self.feedback.settled()
        return self.layout.split(self.plans.peek(solve, self.feedback.basis(solve)))

    def observe(self, reading: Reading, indices: Any) -> None:
        walk, team = self.clock.current, self.sharing.observers(indices is not None)
        rows = (
            self._expected(reading, team)
            if indices is None
            else self.feedback.named(indices, reading)
        )
        if walk and not self.adapted and not self.feedback.ledger:
            adapter = walk.consumer.adapter
            if adapter and (adapter != "for_accelerate" or walk.consumer.skipped):
                warn_of_inexact_resume(
                    "The trainer's checkpoints lack what observe() records", adapter
                )
        self.feedback.record(rows, reading, team)
        self.plans.drop_work_without_feedback()
        if walk is None:
            return
        walk.observed += indices is None
        # Half an epoch is left to hide the solve, which sees only what has been observed by now.
        solve, since = divmod(walk.epoch + 1, self.refresh_every)
        calls = self.layout.steps // (1 if self.adapted or self.layout.replicas > 1 else team.size)
        if self.plans.background and not since and self.feedback.live["calls"] == calls // 2:
            self.feedback.freeze(solve, reading.values.device)
            if team.rank == 0:
                self.plans.work_ahead(solve, self.feedback.basis(solve))

    def _batches(self, order: Ints, epoch: int, reorder: bool) -> list[Ints]:
        ranks = range(self.layout.replicas) if self.sharing.dispatched else [self.sharing.rank]
        shards = [
            self.layout.shard(order, rank, self.seed, epoch, reorder=reorder) for rank in ranks
        ]
        return [np.concatenate(step) for step in zip(*shards, strict=True)]

    def _expected(self, reading: Reading, team: Team) -> Tensor:
        count, walk, replicas = len(reading.values), self.clock.current, self.layout.replicas
        if self.sharing.sharded_elsewhere and not self.adapted:
            raise cannot_tell(
                "several processes are running, and the sampler does not do the sharding"
            )
        if not self.sharing.dispatched:
            return self.feedback.expected(*next_batch(walk, count), reading)

        def of_all_ranks() -> Ints:
            rows, doubt = next_batch(walk, count * replicas)
            self.feedback.expected(rows[:count], doubt, reading)
            return rows

        rows = team.agree(of_all_ranks, count * replicas).reshape(replicas, count)
        return self.feedback.named(rows[self.sharing.rank], reading)
