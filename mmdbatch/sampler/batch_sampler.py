"""The batch sampler."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Sampler

from ..kernel.functions import Kernel
from ..kernel.geometry import Geometry
from ..planning.layout import Layout
from ..planning.selection import headroom
from ..solvers import Solver, as_solver
from ..support.arguments import check_flag, check_int, check_share
from ..support.devices import plain_torch
from ..support.storage import Digest
from .engine import Engine
from .epochs import EpochIterator
from .residuals import step_tensors
from .sharing import Sharing
from .state import STATE_VERSION, check_identity, upgraded
from .wrapper_guards import check_batch_stream, check_index_stream


class MMDBatchSampler(Sampler[list[int]]):
    """Yields batches that each look like the whole dataset. Use it in place of `shuffle=True`.

    >>> sampler = MMDBatchSampler(dataset, batch_size=256, keep=0.5)
    >>> loader = DataLoader(dataset, batch_sampler=sampler)
    >>> for inputs, targets in loader:
    ...     outputs = model(inputs)
    ...     sampler.observe(outputs, targets)

    Args:
        data: A map-style dataset, or a tensor, array or frame with one row for each sample.
        batch_size: Samples in each batch, on each rank.
        keep: The share of the samples in each epoch. Under 1, those that the model is unsure of
            come more often, which needs `observe`.
        features: "auto", "pixels", "hog", "standardized", "tokens", a callable or module on
            batches of inputs, or an n×d array.
        labels: "auto" for the dataset's targets, an array, a column name, a position in the
            sample, a function of the sample, or None to balance the inputs alone.
        kernel: "gaussian", "laplacian", "linear", or a `Kernel`.
        solver: "admm", "sweep", "vector", "lp", "shapeak", "projection", or a solver object.
        drop_last: Leave out a random set of samples, so that every batch is full.
        seed: With the data, the settings and the epoch, it decides the batches.
        refresh_every: Epochs between solves. In between, the same batches come in a new order.
        device: Where the solve runs. By default, where the features are.
        num_replicas, rank: Shard the batches between this many ranks, as this one.
        share_solve: Whether the process group solves together. By default it does when the
            sampler is sharded over it, or once `observe` has been called with `indices`.
        background: Solve the next epoch on a thread during this one. With `observe`, it
            sees only what was observed up to the middle of this one.
        cache_dir: A directory that keeps features and kernel factors between runs.
    """

    def __init__(
        self,
        data: Any,
        batch_size: int,
        *,
        keep: float = 1.0,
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
        batch_size, seed = check_int("batch_size", batch_size, 1), check_int("seed", seed, -(2**63))
        drop_last, background = (
            check_flag("drop_last", drop_last),
            check_flag("background", background),
        )
        self.refresh_every = check_int("refresh_every", refresh_every, 1)
        self.keep = check_share("keep", keep)
        sharing, solver = Sharing(num_replicas, rank, share_solve), as_solver(solver)
        with plain_torch():
            geometry = Geometry.of(
                data, features, labels, kernel, device, cache_dir, batch_size, self.keep
            )
        if not (size := round(self.keep * geometry.n)):
            raise ValueError(f"keep={keep} leaves none of the {geometry.n} samples. Raise it")
        self._data, targets = data, geometry.targets
        values = targets.values if targets.tokens is None else targets.tokens
        self._fingerprint = Digest(geometry.fingerprint, targets.classes, values).hex()
        layout = Layout(size, batch_size, drop_last, sharing.replicas)
        self._engine = Engine(
            geometry,
            layout,
            solver,
            sharing,
            seed=seed,
            refresh_every=self.refresh_every,
            background=background,
        )

    def __len__(self) -> int:
        return self._engine.layout.steps

    def __repr__(self) -> str:
        geometry, layout = self._engine.plans.planner.geometry, self._engine.layout
        ranks = f" on each of {layout.replicas} ranks" * (layout.replicas > 1)
        return (
            f"{type(self).__name__}(\n"
            f"  input:      {geometry.summary.input}\n"
            f"  transforms: {geometry.summary.transforms}\n"
            f"  labels:     {geometry.summary.labels}\n"
            f"  each epoch: {len(self):,} batches of {self.batch_size}{ranks}, "
            f"with {layout.kept:,} of {geometry.n:,} samples\n)"
        )

    def __iter__(self) -> Iterator[list[int]]:
        check_batch_stream(self, self.num_replicas, self._engine.sharing.dispatched)
        return EpochIterator(self._engine.clock, self._engine.begin)

    @property
    def batch_size(self) -> int:
        return self._engine.layout.batch_size

    @property
    def drop_last(self) -> bool:
        return self._engine.layout.drop_last

    @property
    def seed(self) -> int:
        return self._engine.seed

    @property
    def num_replicas(self) -> int:
        return self._engine.sharing.replicas

    @property
    def rank(self) -> int:
        return self._engine.sharing.rank

    @property
    def sampler(self) -> Sampler[int]:
        """The indices as one flat stream. Lightning and Accelerate set the epoch through it."""
        return _IndexStream(self)

    @property
    def epoch(self) -> int:
        """The epoch that the next iteration will serve."""
        return self._engine.clock.upcoming()[0]

    @property
    def headroom(self) -> float | None:
        """From 0 to 1: how unevenly the model's uncertainty is spread, and so what `keep` can gain.

        None until `observe` has seen nine in ten samples, and for a regression.
        """
        table = self._engine.feedback.settled().table()
        if table is None or table[:, -1].isnan().float().mean() > 0.1:
            return None
        return headroom(table[:, -1].numpy())

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch of the next iteration. From now on, epochs change only by this call."""
        self._engine.clock.request(check_int("epoch", epoch, 0))

    def set_features(self, features: Any) -> None:
        """Solve on other features from the next epoch on, such as the model's own embeddings."""
        plans = self._engine.plans
        with plain_torch():
            plans.replace_features(plans.planner.geometry.with_features(self._data, features))

    @torch._disable_dynamo  # unlike torch.compiler.disable, it imports Dynamo only when called
    def observe(
        self,
        outputs: Tensor,
        targets: Any,
        *,
        indices: Any = None,
        loss: str = "auto",
        ignore_index: int | None = None,
        class_axis: int | None = None,
    ) -> None:
        """Record this step's residuals and uncertainties, which shape the next epoch.

        Call it once for each batch, in order, with the logits or predictions and the targets that
        the loss gets. Where the loader reorders, splits or shards batches, name the samples with
        `indices`. `loss` is "cross_entropy", "bce" (on logits), "mse", or "auto" to go by the
        shapes and the targets. Give `ignore_index` if the loss's is also a class number, and
        `class_axis` (1 or -1) if the shapes fit both.

        On an accelerator it does not wait for the device, so some errors come at the epoch's end.
        """
        with plain_torch():
            outputs, targets = step_tensors(outputs, targets)
            reading = self._engine.feedback.read(outputs, targets, loss, ignore_index, class_axis)
            self._engine.observe(reading, indices)

    def state_dict(self, batches_done: int | None = None) -> dict[str, Any]:
        """All that an exact resume needs, as plain values and tensors. Nothing is copied.

        If your loop fetches batches ahead of training and does not call `observe`, give
        `batches_done`, the number of this epoch's batches that have been trained on.
        """
        if batches_done is not None and check_int("batches_done", batches_done, 0) > len(self):
            raise ValueError(
                f"batches_done is {batches_done}, but an epoch has {len(self)} batches"
            )
        epoch, position = self._engine.clock.place(batches_done)
        with plain_torch():
            return {
                "version": STATE_VERSION,
                "identity": self._identity(),
                "epoch": epoch,
                "position": position,
                **self._engine.plans.state(),
                **self._engine.feedback.state(),
            }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from where `state_dict` was called. Any rank's state serves every rank."""
        with plain_torch():
            state = upgraded(state)
            check_identity(state["identity"], self._identity())
            self._engine.plans.restore(state)
            self._engine.feedback.restore(state)
        self._engine.clock.seek(state["epoch"], state["position"])

    def __getstate__(self) -> dict[str, Any]:
        # Datasets often hold lambdas or open files, and only set_features(callable) needs ours.
        return {**vars(self), "_data": None}

    def _identity(self) -> dict[str, Any]:
        names = "batch_size", "keep", "drop_last", "seed", "refresh_every", "num_replicas"
        return {"data": self._fingerprint, **{name: getattr(self, name) for name in names}}


class _IndexStream(Sampler[int]):
    def __init__(self, batches: MMDBatchSampler) -> None:
        self.batches = batches

    def __len__(self) -> int:
        return self.batches._engine.layout.samples_per_rank

    def __iter__(self) -> Iterator[int]:
        check_index_stream(self, self.batches.batch_size)
        return (index for batch in self.batches for index in batch)

    def set_epoch(self, epoch: int) -> None:
        self.batches.set_epoch(epoch)
