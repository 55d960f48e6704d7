"""The batch sampler."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Sampler

from ..kernel.functions import Kernel
from ..kernel.geometry import Geometry
from ..planning.layout import Layout
from ..planning.planner import Plan, Planner
from ..solvers import Solver, as_solver
from ..support.arguments import check_flag, check_int
from ..support.arrays import Ints
from ..support.devices import plain_torch
from ..support.ranks import Team, group_size
from ..support.storage import Digest, check_version
from .background import Job
from .checks import (
    check_identity,
    check_same_on_all_ranks,
    checked_indices,
    resolve_shard,
    step_tensors,
)
from .epochs import Clock, EpochIterator, Pass
from .feedback import Feedback
from .wrapper_guards import caller, check_batch_stream, check_index_stream

STATE_VERSION = 1


class MMDBatchSampler(Sampler[list[int]]):
    """Yields batches that each look like the whole dataset. Use it in place of `shuffle=True`.

    >>> sampler = MMDBatchSampler(dataset, batch_size=256)
    >>> loader = DataLoader(dataset, batch_sampler=sampler)

    Args:
        data: A map-style dataset, or a tensor, array or frame with one row for each sample.
        batch_size: Samples in each batch, on each rank.
        features: "auto", "pixels", "hog", "standardized", a callable or module on batches of
            inputs, or an n×d array.
        labels: "auto" for the dataset's targets, an array, a column name, or None to balance
            the inputs alone.
        kernel: "gaussian", "laplacian", "linear", or a `Kernel`.
        solver: "admm", "sweep", "vector", "lp", "shapeak", "projection", or a solver object.
        drop_last: Leave out a random set of samples, so that every batch is full.
        seed: With the data, the settings and the epoch, it decides the batches.
        refresh_every: Epochs between solves. In between, the same batches come in a new order.
        device: Where the solve runs. By default, where the features are.
        num_replicas, rank: Shard the batches between this many ranks, as this one.
        share_solve: Whether the process group solves together. By default it does when the
            sampler is sharded over it, or once `observe` has been called with `indices`.
        background: Solve the next epoch on a thread during this one. The batches are the same.
        cache_dir: A directory that keeps features and kernel factors between runs.
    """

    def __init__(
        self,
        data: Any,
        batch_size: int,
        *,
        features: Any = "auto",
        labels: Any = "auto",
        kernel: str | Kernel = "gaussian",
        solver: str | Solver = "admm",
        drop_last: bool = False,
        seed: int = 0,
        refresh_every: int = 1,
        device: str | torch.device | None = None,
        num_replicas: int | None = None,
        rank: int | None = None,
        share_solve: bool | None = None,
        background: bool = False,
        cache_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        self.batch_size = check_int("batch_size", batch_size, 1)
        self.refresh_every = check_int("refresh_every", refresh_every, 1)
        self.seed = check_int("seed", seed, -(2**63))
        self.drop_last = check_flag("drop_last", drop_last)
        self.num_replicas, self.rank = resolve_shard(num_replicas, rank)
        self._share_solve = None if share_solve is None else check_flag("share_solve", share_solve)
        self._background = check_flag("background", background)
        solver = as_solver(solver)
        with plain_torch():
            geometry = Geometry.of(data, features, labels, kernel, device, cache_dir, batch_size)
        self._data, targets = data, geometry.targets
        self._fingerprint = Digest(geometry.fingerprint, targets.classes, targets.values).hex()
        self._layout = Layout(geometry.n, self.batch_size, self.drop_last, self.num_replicas)
        self._layout.warn_of_small_batches()
        self._planner = Planner(geometry, self._layout, solver, self.seed)
        self._feedback = Feedback(geometry.n, targets)
        self._clock = Clock(self._layout.steps)
        self._plan: tuple[int, Ints] | None = None  # the number of the solve, and its order
        self._job: tuple[int, Job[Plan]] | None = None
        self._features_replaced = self._plan_outdated = False

    def __len__(self) -> int:
        return self._layout.steps

    def __iter__(self) -> Iterator[list[int]]:
        check_batch_stream(caller(), self, self.num_replicas)
        return EpochIterator(self._clock, self._begin)

    @property
    def sampler(self) -> Sampler[int]:
        """The indices as one flat stream. Lightning and Accelerate set the epoch through it."""
        return _IndexStream(self)

    @property
    def epoch(self) -> int:
        """The epoch that the next iteration will serve."""
        return self._clock.upcoming()[0]

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch of the next iteration. From now on, epochs change only by this call."""
        self._clock.request(check_int("epoch", epoch, 0))

    def set_features(self, features: Any) -> None:
        """Solve on other features from the next epoch on, such as the model's own embeddings."""
        with plain_torch():
            self._use(self._planner.geometry.with_features(self._data, features))
        self._plan_outdated = True

    def observe(
        self, outputs: Tensor, targets: Any, *, indices: Any = None, loss: str = "auto"
    ) -> None:
        """Record this step's residuals δ, so that the next solve balances k(x, x′)·⟨δ, δ′⟩.

        Call it once for each batch, in order, with the logits or predictions and the targets that
        the loss gets. Where the loader reorders, splits or shards batches, name the samples with
        `indices`. `loss` is "cross_entropy", "bce" (on logits), "mse", or "auto" to go by the
        shapes and the targets.
        """
        with plain_torch():
            outputs, targets = step_tensors(outputs, targets)
            if indices is None:
                rows = self._expected_batch(targets)
            else:
                rows = checked_indices(indices, len(outputs), self._layout.n)
                if self._share_solve is None and self.num_replicas == 1 and group_size() > 1:
                    self._share_solve = True  # or each rank would solve on other residuals
            team = self._team()
            if team.size < self.num_replicas:
                raise RuntimeError(
                    "observe() on a sharded sampler needs all ranks to exchange residuals. Call "
                    "torch.distributed.init_process_group, shard over the whole group, and leave "
                    "share_solve on"
                )
            self._feedback.record(rows, outputs, targets, loss, team)
        self._job = None
        if indices is None and self._clock.current is not None:
            self._clock.current.observed += 1

    def state_dict(self, batches_done: int | None = None) -> dict[str, Any]:
        """All that an exact resume needs, as plain values and tensors. Nothing is copied.

        A DataLoader with workers runs ahead of training. In mid-epoch, give `batches_done`, the
        number of this epoch's batches that have been trained on, unless you call `observe`.
        """
        if batches_done is not None and check_int("batches_done", batches_done, 0) > len(self):
            raise ValueError(
                f"batches_done is {batches_done}, but an epoch has {len(self)} batches"
            )
        epoch, position = self._clock.place(batches_done)
        return {
            "version": STATE_VERSION,
            "identity": self._identity(),
            "epoch": epoch,
            "position": position,
            "solve": self._plan and self._plan[0],
            "order": self._plan and torch.from_numpy(self._plan[1]),
            "outdated": self._plan_outdated,
            "points": self._planner.geometry.points if self._features_replaced else None,
            **self._feedback.state(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from where `state_dict` was called. Any rank's state serves every rank."""
        check_version(state.get("version"), STATE_VERSION, "a sampler state")
        check_identity(state["identity"], self._identity())
        with plain_torch():
            if state["points"] is not None:
                self._use(self._planner.geometry.with_points(state["points"]))
            self._feedback.restore(state)
        order = state["order"]
        self._plan = None if order is None else (state["solve"], order.cpu().numpy())
        self._plan_outdated, self._job = state["outdated"], None
        self._clock.seek(state["epoch"], state["position"])

    def __getstate__(self) -> dict[str, Any]:
        # Datasets often hold lambdas or open files, and only set_features(callable) needs ours.
        return {**vars(self), "_job": None, "_data": None}

    def _identity(self) -> dict[str, Any]:
        names = "batch_size", "drop_last", "seed", "refresh_every", "num_replicas"
        settings = {name: getattr(self, name) for name in names}
        return {"data": self._fingerprint, **settings}

    def _use(self, geometry: Geometry) -> None:
        self._planner = Planner(geometry, self._layout, self._planner.solver, self.seed)
        self._features_replaced, self._job = True, None

    def _team(self) -> Team:
        if group_size() == 1 or self._share_solve is False:
            return Team()
        world = Team.world()
        sharded_over_it = (world.rank, world.size) == (self.rank, self.num_replicas)
        return world if sharded_over_it or self._share_solve else Team()

    def _begin(self) -> Pass:
        epoch, position = self._clock.upcoming()
        solve, since = divmod(epoch, self.refresh_every)
        with plain_torch():
            if (
                self._plan is None
                or self._plan[0] != solve
                or (self._plan_outdated and not position)
            ):
                self._plan, self._plan_outdated = (solve, self._solve(solve)), False
            self._feedback.detach()
        ahead = self._background and self._feedback.table is None and self._team().rank == 0
        if ahead and (self._job is None or self._job[0] != solve + 1):
            self._job = solve + 1, Job(partial(self._planner.plan, solve + 1, None))
        batches = self._layout.shard(self._plan[1], self.rank, self.seed, epoch, reorder=since > 0)
        return self._clock.begin(epoch, position, batches)

    def _peek(self) -> list[Ints]:
        """The next epoch's batches, of all ranks, solved here alone and without moving on."""
        solve = self.epoch // self.refresh_every
        if self._plan is not None and self._plan[0] == solve and not self._plan_outdated:
            return self._layout.split(self._plan[1])
        return self._layout.split(
            self._planner.plan(solve, self._feedback.complete(), Team()).order
        )

    def _solve(self, solve: int) -> Ints:
        team, job, self._job = self._team(), self._job, None
        # Sizes only: the features themselves may differ between machines by rounding.
        check_same_on_all_ranks((self._layout.n, self.batch_size, self.seed, solve), team)
        residuals, solver = self._feedback.complete(), self._planner.solver
        if self._background and residuals is None:
            # Only the first rank solves ahead: a thread's collectives would cross the model's.
            alone = partial(self._planner.plan, solve, None, team.alone())
            finish = job[1].result if job and job[0] == solve else alone
            return team.agree(lambda: finish().checked_order(solver), self._layout.kept)
        return self._planner.plan(solve, residuals, team).checked_order(solver)

    def _expected_batch(self, targets: Tensor) -> Ints:
        walk = self._clock.current
        if self._share_solve is not False and self.num_replicas == 1 and group_size() > 1:
            cause = "several processes are running, and the sampler does not do the sharding"
        elif walk is None or walk.observed >= walk.sent:
            cause = "it was called more often than the sampler has yielded batches"
        elif len(targets) != len(batch := walk.batches[walk.observed]):
            cause = f"it got {len(targets)} rows for a batch of {len(batch)}"
        else:
            walk.lead = walk.lead or walk.sent - walk.observed
            if self._feedback.can_verify(targets):
                cause = "the targets are not the labels of the next batch"
                if self._feedback.matches(batch, targets):
                    return batch
            else:
                cause = "it was not called for an earlier batch"
                if walk.sent - walk.observed <= walk.lead:
                    return batch
        raise RuntimeError(
            f"observe() cannot tell which samples these are: {cause}. Call it once for each "
            "training batch, in order, or pass indices="
        )


class _IndexStream(Sampler[int]):
    def __init__(self, batches: MMDBatchSampler) -> None:
        self._batches = batches

    def __len__(self) -> int:
        return self._batches._layout.samples_per_rank

    def __iter__(self) -> Iterator[int]:
        check_index_stream(caller(), self, self._batches.batch_size)
        return (index for batch in self._batches for index in batch)

    def set_epoch(self, epoch: int) -> None:
        self._batches.set_epoch(epoch)
