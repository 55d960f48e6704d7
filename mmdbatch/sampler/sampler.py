"""The batch sampler."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data import Sampler

from ..data.copies import size_of
from ..data.extractors import named_fields
from ..data.reading import read_dataset
from ..feedback.steps import Options, step_of_scores, uncompiled
from ..kernel.functions import Kernel, to_unit_bandwidth
from ..planning.cell_layout import CellLayout
from ..planning.scores import headroom, latest_scores
from ..solvers import Solver
from ..support.arguments import check_flag, check_int
from ..support.devices import plain_torch
from ..support.messages import calling_modules
from ..support.storage import Cache
from . import state as states
from .iterators import EpochIterator, IndexStream
from .loader import check_wrappers
from .report import Report, summary
from .rounds import Rounds
from .run import Run
from .settings import Settings, make_planner

Numbers = Tensor | ArrayLike
Tensors = Numbers | Sequence[Tensor] | Mapping[str, Tensor]
_PER_SAMPLE = ("weights", "lengths", "groups")
_SETTINGS = {each.name for each in fields(Settings)} - {"adapted", "dispatched"} | {*_PER_SAMPLE}


class MMDBatchSampler(Sampler[list[int]]):
    """Yields the samples worth training on, in batches that each look like the whole.

    Use it in place of `shuffle=True`:

    >>> sampler = MMDBatchSampler(dataset, batch_size=128, keep=0.5, rounds=4)
    >>> loader = DataLoader(dataset, batch_sampler=sampler)
    >>> for inputs, targets in loader:
    ...     outputs = model(inputs)
    ...     sampler.observe(outputs, targets)

    Each setting can be read as an attribute, and none can be assigned.

    Args:
        data: A map-style dataset, or a tensor, array or frame with one row for each sample.
        batch_size: Samples in each batch, on each rank. With `max_tokens`, it is the most.
        keep: The length of an epoch, as a share of the dataset. Under 1, the samples that the
            model is unsure of come more often, which needs `observe`.
        rounds: How many times in an epoch the samples are chosen. A sample can come in every
            round, but never twice in one.
        warmup: The passes over the dataset that are served in equal turns before selection starts.
            With 0 it starts once a round has been observed, which suits runs of a few epochs.
        weights: Each sample's share of the visits: one number for each sample, a column's name,
            or "balanced" for every class equally often. A sample may then come many times.
        lengths: Each sample's length, so that a batch needs little padding: one number for each
            sample, a column's name, or a function of the sample.
        max_tokens: The most that a batch's count times its longest length may be, on each rank.
            It needs `lengths`. Batches of short samples are then larger.
        groups: Each sample's group, so that a batch holds one group alone: one value for each
            sample, a column's name, or a function of the sample.
        features: What makes samples alike: "auto", "pixels", "hog", "standardized", "tokens", a
            field's name or a list of names, a callable or module on batches of inputs, or an n×d
            array. With None, no sample is read, and samples are selected but not balanced.
        labels: "auto" for the dataset's targets, an array, a column name, a position in the
            sample, a function of the sample, or None to balance the inputs alone.
        kernel: "gaussian", "laplacian", "exponential", "linear", or a `Kernel`.
        solver: "admm", "admm-alone", "sweep", "vector", "lp", "shapeak", "projection", or a solver
            object.
        drop_last: Leave out a random set of samples, so that every batch is full.
        seed: With the data, the settings, the epoch and the feedback, it decides the batches.
            By default it is drawn from torch's global generator, as for `shuffle=True`, and ranks
            that shard the batches take the first rank's.
        refresh_every: Epochs between solves. In between, the same batches come in a new order.
        device: Where the solve runs. By default, where the features are.
        num_replicas, rank: Shard the batches between this many ranks, as this one.
        share_solve: Whether the first rank plans for the process group. By default it does if the
            sampler is sharded, or once `observe` has been called with `indices`.
        background: Plan each round while the one before it trains. With one round in
            an epoch, the plan then sees only what was observed up to the middle of the last epoch.
        cache_dir: A directory that keeps features and kernel factors between runs.

    Raises:
        ValueError, TypeError: An argument or the data is unfit. The message names the fix.
        MemoryError: The features or their kernel factor would take over half the memory.
    """

    def __init__(
        self,
        data: Any,
        batch_size: int,
        *,
        keep: float = 1.0,
        rounds: int = 1,
        warmup: float = 1.0,
        weights: Numbers | str | None = None,
        lengths: Any = None,
        max_tokens: float | None = None,
        groups: Any = None,
        features: Any = "auto",
        labels: Any = "auto",
        kernel: str | Kernel = "gaussian",
        solver: str | Solver = "admm",
        drop_last: bool = False,
        seed: int | None = None,
        refresh_every: int = 1,
        device: str | torch.device | None = None,
        num_replicas: int | None = None,
        rank: int | None = None,
        share_solve: bool | None = None,
        background: bool = False,
        cache_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        given = locals()
        settings = Settings.checked(
            lengths, **{name: given[name] for name in _SETTINGS - {*_PER_SAMPLE}}
        )
        with (report := Report()):
            planner, self._data = make_planner(
                settings, data, features, labels, weights, lengths, groups
            )
        self._run = Run(settings, planner, report)
        self._deferred: states.DeferredState | None = None

    def __getattr__(self, name: str) -> Any:
        if name not in _SETTINGS:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if name in _PER_SAMPLE:
            values = getattr(self._run.planner.samples, name)
            return None if values is None else values.copy()
        return getattr(self._run.planner if name == "seed" else self._run.settings, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SETTINGS:
            raise AttributeError(
                f"Assigning {name} would not change the batches. Make a new sampler with {name}=, "
                "and keep the feedback by new.load_state_dict(old.state_dict(), strict=False)"
            )
        super().__setattr__(name, value)

    def __len__(self) -> int:
        """Count the batches in an epoch, on this rank. That never changes, and solves nothing."""
        return self._run.planner.layout.steps

    def __repr__(self) -> str:
        rounds, steps = self._progress()
        latest = next(reversed(rounds.plans_within(steps)), None) if rounds else None
        found = summary(self._run.planner, self._run.recorder.known(), latest)
        lines = "".join(f"  {name + ':':<12}{text}\n" for name, text in found.items())
        return f"{type(self).__name__}(\n{lines})"

    def __iter__(self) -> Iterator[list[int]]:
        """Yield an epoch's batches, as lists of indices. Nothing happens until one is taken."""
        settings = self._run.settings
        if self._run.cursor.announced is None:
            sharded = settings.num_replicas > 1 and not settings.dispatched
            check_wrappers(self, None, sharded, isinstance(self._run.planner.layout, CellLayout))
        if self._deferred is not None:
            self._deferred.freeze()
            self._deferred = None
        return EpochIterator(self._run, self._check_sizes)

    @property
    def sampler(self) -> Sampler[int]:
        """The indices as one flat stream. Lightning and Accelerate set the epoch through it."""
        return IndexStream(self, self._run)

    @property
    def epoch(self) -> int:
        """The epoch that the next iteration will serve."""
        return self._run.cursor.upcoming().epoch

    @property
    def scores(self) -> Tensor:
        """A copy of each sample's latest score, on the CPU. Higher scores bring more visits.

        It is NaN for a sample that has not been observed, and under a loss that has no score.
        """
        with plain_torch():
            table, geometry = self._run.recorder.read(), self._run.planner.geometry
            return torch.from_numpy(latest_scores(table, geometry))

    @property
    def headroom(self) -> float | None:
        """How unevenly the scores are spread: 0 if all are equal, and 1 if half hold everything.

        Near 0, selection has nothing to go by. A high value does not promise a gain. It is None
        until `observe` has seen nine in ten samples, and for a regression.
        """
        return headroom(self._run.recorder.read())

    @property
    def stats(self) -> dict[str, float]:
        """Numbers for a logger. It never waits for a device, and leaves out what is not known.

        They are `strength`, `power` and `agreement` of the last round; `served`, `distinct`,
        `padding` and `converged` of the epoch so far; and `seconds` since the sampler was made.
        """
        return self._run.report.numbers(self._run.planner, *self._progress())

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch of the next iteration. From now on, epochs change only by this call."""
        self._run.cursor.set_epoch(check_int("epoch", epoch, 0))

    def reset(self) -> None:
        """Start afresh, as for a new model: forget all feedback and visits, and go to epoch 0.

        The features and their kernel factor are kept, so it costs next to nothing.
        """
        self._run.reset()

    def set_features(self, features: Any) -> None:
        """Solve on other features from the next round on, such as the model's own embeddings.

        Args:
            features: A name, a callable or module, or an n×d array, as for the constructor.
        """
        samples, geometry = self._run.planner.samples, self._run.planner.geometry
        if geometry is None:
            raise ValueError("A sampler with features=None has no kernel. Make one with features")
        from_data = isinstance(features, str) or callable(features) or named_fields(features)
        if from_data and self._data is None:
            raise ValueError("A copied sampler has no dataset. Give set_features() an n×d array")
        data, key = (self._data, samples.key) if from_data else (geometry.points, None)
        with plain_torch():
            found, new = read_dataset(data, features, None, Cache(None), key)
            points = to_unit_bandwidth(found.matrix, found.unit, geometry.kernel, geometry.mode)
            described = new.summary | {"labels": samples.summary["labels"]}
            self._run.use_features(geometry.with_points(points), described)

    def observe(
        self,
        outputs: Tensors | None = None,
        targets: Tensors | None = None,
        *,
        scores: Numbers | None = None,
        indices: Numbers | None = None,
        loss: str = "auto",
        ignore_index: int | None = None,
        class_axis: int | None = None,
    ) -> None:
        """Record one training step, which shapes the rounds to come. Call it once for each batch.

        Call it before `backward`, on the tensor that the loss gets. On an accelerator it does not
        wait for the device, so some errors come a round later.

        Args:
            outputs: The logits, probabilities or predictions, with one row for each sample, or a
                tuple or dict of several heads.
            targets: What the loss compares them with. Without them, only the model's uncertainty
                is recorded.
            scores: In place of both, any number for each sample, such as its loss. Samples with
                higher scores come more often. A score that reads the target can bias the model.
            indices: The samples' positions in the dataset. They are needed only if the loader
                reorders, splits or shards batches, or if only some steps are observed.
            loss: "cross_entropy", "bce", "bce_on_probabilities", "mse", or "gradient" for any other
                loss. Under "auto", class numbers mean cross-entropy. With other targets, a sampler
                that selects needs the name, and one that does not goes by the gradient.
            ignore_index: The target that stands for a missing label. NaN always does.
            class_axis: 1 or -1, if the shapes fit both.

        Raises:
            RuntimeError: It cannot tell which samples are meant. Pass `indices`.
            ValueError, TypeError: The arguments do not fit each other, or any loss.
        """
        # The wrapper that hides a call from torch.compile is slow, so it is used only there.
        observe = _observe_uncompiled if torch.compiler.is_compiling() else _observe
        observe(
            self._run, outputs, targets, scores, indices, Options(loss, ignore_index, class_axis)
        )

    def state_dict(self, batches_done: int | None = None) -> dict[str, Any]:
        """Return all that an exact resume needs, as plain values and tensors that never change.

        Args:
            batches_done: How many of this epoch's batches have been trained on. It is needed only
                if your own loop fetches batches ahead of training and does not call `observe`.
        """
        if batches_done is not None and check_int("batches_done", batches_done, 0) > len(self):
            raise ValueError(
                f"batches_done is {batches_done}, but an epoch has {len(self)} batches"
            )
        modules, in_shards = calling_modules(), ("strategies.fsdp", "strategies.model_parallel")
        by_fabric = any("fabric." in each and each.endswith(in_shards) for each in modules)
        if by_fabric and not self._run.settings.adapted:  # it would not load a sharded checkpoint's
            self._run.report.warn_of_no_adapter("for_fabric")
        if any(each.startswith("torchdata.") for each in modules):
            if self._deferred is None:
                self._deferred = states.DeferredState(take=partial(states.save, self._run))
            return self._deferred  # type: ignore[return-value]
        return states.save(self._run, batches_done)

    def load_state_dict(self, state: Mapping[str, Any], *, strict: bool = True) -> None:
        """Go on from where `state_dict` was called. Any rank's state serves every rank.

        With another batch size or number of ranks it keeps the feedback, goes on from the next
        epoch, and warns.

        Args:
            strict: With False, it takes over the feedback of a sampler on the same samples with
                any other settings, such as `keep`, and goes on from the start of an epoch.

        Raises:
            ValueError: The state is damaged, or of other data, other settings or a newer format.
                Nothing has then changed.
        """
        with plain_torch():
            states.load(self._run, state, check_flag("strict", strict))

    def __getstate__(self) -> dict[str, Any]:
        # Datasets often hold lambdas or open files, and only set_features(callable) needs ours.
        return {**vars(self), "_data": None, "_deferred": None}

    def _progress(self) -> tuple[Rounds | None, int]:
        """Return the rounds of the last epoch that was training, and how many steps it has had."""
        if (last := self._run.cursor.last()) is not None:
            return last.rounds, last.delivered
        return self._run.rounds, self._run.rounds.trained if self._run.rounds else 0

    def _check_sizes(self, of_the_loader: int | None) -> None:
        """Compare the dataset's size when the sampler was made, now, and in the loader."""
        then = self._run.planner.samples.n
        if self._data is not None and (now := size_of(self._data)) != then:
            raise ValueError(
                f"The dataset now has {now:,} samples, but had {then:,} when the sampler was made. "
                "Make a new sampler and loader whenever the dataset changes"
            )
        if of_the_loader not in (None, then):
            raise ValueError(
                f"The loader's dataset has {of_the_loader:,} samples, but the sampler's has "
                f"{then:,}, so its indices would mean other rows. Give both the same dataset: for "
                "a fold, that is Subset(dataset, indices)"
            )


def _observe(
    run: Run, outputs: object, targets: object, scores: object, indices: object, options: Options
) -> None:
    if (scores is None) == (outputs is None) or (outputs is None and targets is not None):
        raise TypeError("observe() takes either outputs, with or without targets, or scores=")
    with run.report:
        if scores is not None:
            run.observe(step_of_scores(scores), (), indices)
        else:
            run.observe(*run.reader.step(outputs, targets, options, run.planner.selects), indices)


_observe_uncompiled = uncompiled(_observe)
