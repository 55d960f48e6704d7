"""The batch sampler."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.data import Sampler

from ..data.lengths import read_lengths
from ..data.readers import size_of
from ..data.reading import Listing, list_dataset
from ..data.samples import NotNumeric
from ..data.weights import sample_weights, split_off_column
from ..feedback.calls import with_outputs, with_scores
from ..feedback.detection.shapes import UNKNOWN
from ..feedback.forms import Form, Hints
from ..feedback.losses import SCORES
from ..kernel.functions import Kernel, as_kernel
from ..kernel.geometry import Geometry
from ..planning.layout import Layout
from ..planning.planner import Planner
from ..planning.sample_weights import SampleWeights
from ..planning.scores import headroom, latest_scores
from ..solvers import Solver, as_solver
from ..support.arguments import check_flag, check_int, check_positive, check_share
from ..support.autograd import uncompiled
from ..support.devices import check_device_name, plain_torch
from ..support.randomness import checked_or_drawn
from . import state as states
from . import words
from .hooks import Hooks
from .inspection import asked_by_torchdata, check_batch_stream, saved_by_fabric_in_shards
from .iterators import EpochIterator, IndexStream
from .rounds import Settings
from .run import Run
from .sharding import Sharding
from .statistics import Statistics

Numbers = Tensor | ArrayLike
Tensors = Numbers | Sequence[Tensor] | Mapping[str, Tensor]
_OF_SCORES = Form((SCORES,))


class MMDBatchSampler(Sampler[list[int]]):
    """Yields the samples worth training on, in batches that each look like the whole.

    Use it in place of `shuffle=True`:

    >>> sampler = MMDBatchSampler(dataset, batch_size=128, keep=0.5, rounds=4)
    >>> loader = DataLoader(dataset, batch_sampler=sampler)
    >>> for inputs, targets in loader:
    ...     outputs = model(inputs)
    ...     sampler.observe(outputs, targets)

    Args:
        data: A map-style dataset, or a tensor, array or frame with one row for each sample.
        batch_size: Samples in each batch, on each rank.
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
        features: What makes samples alike: "auto", "pixels", "hog", "standardized", "tokens", a
            callable or module on batches of inputs, or an n×d array. With None, no sample is
            read, and samples are selected but batches are not balanced.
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
        share_solve: Whether the process group solves together. By default it does when the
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
        batch_size = check_int("batch_size", batch_size, 1)
        drop_last, rounds = check_flag("drop_last", drop_last), check_int("rounds", rounds, 1)
        settings = Settings(
            check_share("keep", keep),
            check_int("refresh_every", refresh_every, 1),
            check_flag("background", background),
            seed_is_drawn=seed is None,
        )
        if rounds > 1 and refresh_every > 1:
            raise ValueError(
                f"rounds={rounds} solves several times in an epoch, but refresh_every="
                f"{refresh_every} asks for fewer solves than epochs. Leave one of them out"
            )
        warmup = check_positive("warmup", warmup, or_zero=True)
        sharding, solver = Sharding(num_replicas, rank, share_solve), as_solver(solver)
        seed = checked_or_drawn(seed)
        samples: Geometry | Listing
        with (statistics := Statistics()), plain_torch():
            known = read_lengths(data, lengths)
            data, given_weights, labels = split_off_column(data, weights, labels)
            if features is None:
                as_kernel(kernel)  # kernel and device have no effect here, but typos should show
                check_device_name(device)
                samples = list_dataset(data, labels)
            else:
                given = data, features, labels, kernel, device, cache_dir, batch_size
                with _or_without_features():
                    samples = Geometry.of(*given, rounds=rounds)
        if not (size := round(settings.keep * samples.n)):
            raise ValueError(f"keep={keep} leaves none of the {samples.n} samples. Raise it")
        layout, weighted = Layout(size, batch_size, drop_last, sharding.replicas, rounds), None
        layout.warn_if_too_small()
        if given_weights is not None:
            values = sample_weights(given_weights, samples.n, samples.targets)
            weighted = SampleWeights.of(values, samples.targets.classes)
        with _or_without_features():
            planner = Planner(samples, layout, solver, seed, weighted, warmup, known)
        self._data, self._run = data, Run(planner, settings, sharding, statistics)
        self._deferred: states.DeferredState | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weights":  # as for WeightedRandomSampler
            raise AttributeError(
                "Assigning weights would not change the batches. Make a new sampler with weights=, "
                "and keep the feedback by new.load_state_dict(old.state_dict(), strict=False)"
            )
        super().__setattr__(name, value)

    def __len__(self) -> int:
        """The batches in an epoch, on this rank. It never changes, and solves nothing."""
        return self._run.planner.layout.steps

    def __repr__(self) -> str:
        run = self._run
        summary = words.summary(
            run.planner,
            run.feedback.recorder.known(),
            run.statistics.sharpness,
            run.statistics.restraint,
        )
        lines = "".join(f"  {name + ':':<12}{text}\n" for name, text in summary.items())
        return f"{type(self).__name__}(\n{lines})"

    def __iter__(self) -> Iterator[list[int]]:
        """One epoch's batches, as lists of indices. Nothing happens until the first is taken."""
        if self._run.position.announced is None:
            check_batch_stream(self, self.num_replicas, self._run.sharding.dispatched)
        if self._deferred is not None:
            self._deferred.freeze()
            self._deferred = None
        return EpochIterator(self._run, self._check_sizes)

    @property
    def batch_size(self) -> int:
        """The samples in a full batch, on each rank. Like all settings, it is read-only."""
        return self._run.planner.layout.batch_size

    @property
    def keep(self) -> float:
        """The length of an epoch, as a share of the dataset."""
        return self._run.rounds.settings.keep

    @property
    def rounds(self) -> int:
        """The rounds in an epoch that were asked for. An epoch of fewer batches has fewer."""
        return self._run.planner.layout.rounds

    @property
    def warmup(self) -> float:
        """The passes that are served in equal turns before selection starts."""
        return self._run.planner.warmup

    @property
    def refresh_every(self) -> int:
        """The epochs between solves."""
        return self._run.rounds.settings.refresh_every

    @property
    def drop_last(self) -> bool:
        """Whether every batch is full."""
        return self._run.planner.layout.drop_last

    @property
    def seed(self) -> int:
        """The seed of all the sampler's random choices."""
        return self._run.planner.seed

    @property
    def num_replicas(self) -> int:
        """The ranks between which the batches are sharded."""
        return self._run.sharding.replicas

    @property
    def rank(self) -> int:
        """The rank whose batches this sampler yields."""
        return self._run.sharding.rank

    @property
    def sampler(self) -> Sampler[int]:
        """The indices as one flat stream. Lightning and Accelerate set the epoch through it."""
        return IndexStream(self, self._run)

    @property
    def epoch(self) -> int:
        """The epoch that the next iteration will serve."""
        return self._run.position.upcoming().epoch

    @property
    def scores(self) -> Tensor:
        """A copy of each sample's latest score, on the CPU. Higher scores bring more visits.

        It is NaN for a sample that has not been observed, and under a loss that has no score.
        """
        planner = self._run.planner
        with plain_torch():
            observed = self._run.feedback.recorder.read()
            geometry = planner.geometry if planner.balances else None
            return torch.from_numpy(latest_scores(observed, geometry))

    @property
    def headroom(self) -> float | None:
        """How unevenly the scores are spread: 0 if all are equal, and 1 if half hold everything.

        Near 0, selection has nothing to go by. A high value does not promise a gain. It is None
        until `observe` has seen nine in ten samples, and for a regression.
        """
        return headroom(self._run.feedback.recorder.read())

    @property
    def stats(self) -> dict[str, float]:
        """Numbers for a logger. It never waits for a device, and leaves out what is not known.

        They are `strength`, `power` and `agreement` of the last round; `served`, `distinct`,
        `padding` and `converged` of the epoch so far; and `seconds` since the sampler was made.
        """
        return self._run.numbers()

    def set_epoch(self, epoch: int) -> None:
        """Choose the epoch of the next iteration. From now on, epochs change only by this call."""
        self._run.position.request(check_int("epoch", epoch, 0))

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
        planner = self._run.planner
        with plain_torch():
            geometry = planner.geometry.with_features(self._data, features)
        self._run.replace_features(replace(planner, samples=geometry))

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

        Call it before `backward`, on the tensor that the loss gets: its gradient then shows which
        loss it is. On an accelerator it does not wait for the device, so some errors come a
        round later.

        Args:
            outputs: The logits, probabilities or predictions, with one row for each sample, or a
                tuple or dict of several heads.
            targets: What the loss compares them with. Without them, only the model's uncertainty
                is recorded.
            scores: In place of both, any number for each sample, such as its loss. Samples with
                higher scores come more often. A score that reads the target can bias the model.
            indices: The samples' positions in the dataset. They are needed only if the loader
                reorders, splits or shards batches, or if only some steps are observed.
            loss: "cross_entropy", "bce", "mse", or "auto" to go by the gradient and the targets.
            ignore_index: The target that stands for a missing label. NaN always does.
            class_axis: 1 or -1, if the shapes fit both.

        Raises:
            RuntimeError: It cannot tell which samples are meant. Pass `indices`.
            ValueError, TypeError: The arguments do not fit each other, or any loss.
        """
        # The wrapper that hides a call from torch.compile is slow, so it is used only there.
        observe = _observe_uncompiled if torch.compiler.is_compiling() else _observe
        hints = Hints(loss, ignore_index, class_axis)
        observe(self._run, outputs, targets, scores, indices, hints)

    def state_dict(self, batches_done: int | None = None) -> dict[str, Any]:
        """All that an exact resume needs, as plain values and tensors that never change.

        Args:
            batches_done: How many of this epoch's batches have been trained on. It is needed only
                if your own loop fetches batches ahead of training and does not call `observe`.
        """
        if batches_done is not None and check_int("batches_done", batches_done, 0) > len(self):
            raise ValueError(
                f"batches_done is {batches_done}, but an epoch has {len(self)} batches"
            )
        if not self._run.sharding.adapted and saved_by_fabric_in_shards():
            cause = "Fabric does not load a sampler from a sharded checkpoint"
            self._run.advice.inexact(cause, "for_fabric")
        if asked_by_torchdata():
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

    @property
    def _hooks(self) -> Hooks:
        """For the adapters of `mmdbatch.integrations`."""
        return Hooks(self)

    def _join(self, run: Run) -> None:
        self._run = run

    def _check_sizes(self, of_the_loader: int | None) -> None:
        then = self._run.planner.samples.n
        now = then if self._data is None else size_of(self._data)
        self._run.advice.on_sizes(then, now, of_the_loader)


@contextmanager
def _or_without_features() -> Iterator[None]:
    """Names one more way out, which only the sampler has, of features that cannot be had."""
    try:
        yield
    except (NotNumeric, MemoryError) as error:
        way_out = "Or pass features=None, which selects and groups by length but does not balance"
        error.args = (f"{error}. {way_out}",)
        raise


def _observe(
    run: Run,
    outputs: Tensors | None,
    targets: Tensors | None,
    scores: Numbers | None,
    indices: Numbers | None,
    hints: Hints,
) -> None:
    if (scores is None) == (outputs is None) or (outputs is None and targets is not None):
        raise TypeError("observe() takes either outputs, with or without targets, or scores=")
    with run.statistics:
        if scores is not None:
            call, form = with_scores(scores), _OF_SCORES
        elif (call := with_outputs(outputs, targets)).several_heads:
            form = UNKNOWN
        else:
            form = run.feedback.head.form(call.outputs, call.targets, hints, bool(call.attached))
        run.observe(call, form, indices)


_observe_uncompiled = uncompiled(_observe)
