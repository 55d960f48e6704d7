"""The Transformers Trainer."""

import functools
import itertools
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import BatchSampler, RandomSampler

from ..data.per_sample import read_lengths
from ..feedback.steps import LOSS_NAMES
from ..sampler import MMDBatchSampler
from ..sampler.loader import Consumer
from ..support.arguments import check_name
from ..support.messages import warn
from ..support.storage import atomic_write
from .accelerate import Shard, take_over
from .loaders import habits_of, logged_stats, require_names
from .outputs import Observer

STATE_FILE = "mmdbatch_sampler.pt"
_DEFAULT_SEED = 42  # of TrainingArguments


def for_transformers(
    trainer: Any, sampler: MMDBatchSampler, *, feedback: bool = True, loss: str = "auto"
) -> None:
    """Make a `Trainer`, or a subclass that shuffles as it does, train on the sampler's batches.

    >>> for_transformers(trainer, MMDBatchSampler(dataset, arguments.train_batch_size, keep=0.5))

    The Trainer still builds the loader, with all its options, and each checkpoint includes the
    sampler. The sampler starts afresh whenever the Trainer has a new model. If the Trainer is to
    group by length, the sampler does that.

    Args:
        trainer: The `Trainer`, which is changed in place.
        sampler: A sampler on the Trainer's `train_dataset`, with its `train_batch_size`.
        feedback: Whether to observe the model's outputs in each step. If they cannot be read,
            training goes on without them, and with `keep` there is one warning.
        loss: As for `observe`. It is needed only if you have replaced the model's own loss, and
            the labels are no class numbers.

    Raises:
        TypeError: The trainer makes a sampler of its own, as those for GRPO do.
    """
    if not isinstance(sampler, MMDBatchSampler):
        raise TypeError(f"for_transformers needs an MMDBatchSampler, but got {sampler!r}")
    loss = check_name("loss", loss, LOSS_NAMES)
    arguments, rows = trainer.args, sampler._run.planner.samples.n
    if len(trainer.train_dataset) != rows:
        raise ValueError(
            f"The sampler has {rows:,} samples, but train_dataset has "
            f"{len(trainer.train_dataset):,}. Give both the same dataset"
        )
    if sampler.batch_size != arguments.train_batch_size and not sampler._run.settings.adapted:
        raise ValueError(
            f"The sampler's batch_size is {sampler.batch_size}, but the Trainer's is "
            f"{arguments.train_batch_size}. Give the sampler arguments.train_batch_size"
        )
    strategy = getattr(arguments, "train_sampling_strategy", "random")
    if strategy not in ("random", "group_by_length"):
        raise ValueError(
            f"The Trainer has train_sampling_strategy={strategy!r}, but the sampler decides the "
            'order. Leave it out, or use "group_by_length"'
        )
    require_names(
        "transformers",
        trainer,
        *("_get_train_sampler", "_load_optimizer_and_scheduler", "_save_rng_state"),
        *("_train_batch_size", "is_in_train", "num_examples", "callback_handler.on_epoch_begin"),
    )
    if strategy == "group_by_length" or getattr(arguments, "group_by_length", False):
        _take_over_the_grouping(trainer, sampler)
    _require_a_shuffle(trainer, trainer._get_train_sampler())
    run = _Link(trainer, sampler, feedback)
    _around(trainer, "get_train_dataloader", run.loader)
    _around(trainer, "num_examples", run.examples)
    _around(trainer, "_load_optimizer_and_scheduler", run.load)
    _around(trainer.callback_handler, "on_train_begin", run.start)
    _around(trainer.callback_handler, "on_epoch_begin", run.epoch)
    _around(trainer, "training_step", run.step)
    _around(trainer, "_save_rng_state", run.save)
    _around(trainer, "log", run.log)
    if feedback:
        _around(trainer, "compute_loss", Observer(trainer, sampler, loss).compute_loss)


def _take_over_the_grouping(trainer: Any, sampler: MMDBatchSampler) -> None:
    """Give the sampler the lengths that the Trainer finds, unless it has its own."""
    try:
        order = trainer._get_train_sampler()
    except ValueError as error:
        if sampler.lengths is None:
            raise ValueError(
                "The Trainer is to group by length, but finds neither a column of lengths nor "
                "tokens. Give the sampler the lengths, as in MMDBatchSampler(dataset, "
                f'{sampler.batch_size}, lengths=lambda sample: len(sample["input_values"]))'
            ) from error
    else:
        if type(order).__name__ != "LengthGroupedSampler":
            return
        if sampler.lengths is None:
            run = sampler._run
            lengths = read_lengths(trainer.train_dataset, order.lengths)
            run.planner = replace(
                run.planner, samples=replace(run.planner.samples, lengths=lengths)
            )
    # Its own sampler would be thrown away, after another pass over all the tokens.
    trainer._get_train_sampler = lambda *_: RandomSampler(trainer.train_dataset)


def _require_a_shuffle(trainer: Any, order: Any) -> None:
    """Raise unless `order`, the trainer's sampler or batch sampler, is a plain shuffle."""
    while type(order).__name__ == "BatchSamplerShard" or type(order) is BatchSampler:
        order = order.sampler if type(order) is BatchSampler else order.batch_sampler
    shuffles = isinstance(order, RandomSampler) and not order.replacement
    if not (shuffles or isinstance(order, Shard)):
        raise TypeError(
            f"{type(trainer).__name__} makes its own sampler, a {type(order).__name__}, and its "
            "training may rest on that order. MMDBatchSampler would replace it, so leave out "
            "for_transformers. For weighted draws, use a plain Trainer and the sampler's weights="
        )


def _around(owner: Any, method: str, hook: Callable[..., Any]) -> None:
    """Replace a method by `hook`, which gets the original as its first argument."""
    stock = getattr(owner, method)
    setattr(owner, method, functools.update_wrapper(functools.partial(hook, stock), stock))


@dataclass
class _History:
    """What a sampler has had to do with Trainers."""

    seed: int  # its own, or 0 if it was given none, since the Trainer's is then to decide
    model: Callable[[], Any] | None = None  # a weak reference to the last one that it trained


_HISTORIES: weakref.WeakKeyDictionary[MMDBatchSampler, _History] = weakref.WeakKeyDictionary()


class _Link(Shard):
    """Owns what the Trainer has told of its loop, and is its loader's batch sampler."""

    def __init__(self, trainer: Any, sampler: MMDBatchSampler, feedback: bool) -> None:
        super().__init__(sampler)
        self._trainer, self._feedback = trainer, feedback
        self._history = _HISTORIES.setdefault(sampler, _History(sampler._run.settings.seed or 0))
        self._epoch = Consumer()
        self._due = self._first_epoch = False
        self._habits: dict[str, Any] = {}
        self._to_skip = 0
        self._opening = (0, 0)  # of the epoch: the batches that were skipped, and the global step
        self._checkpoint: str | None = None

    def loader(self, stock: Callable[[], Any]) -> Any:
        prepared = stock()
        _require_a_shuffle(self._trainer, getattr(prepared, "batch_sampler", prepared))
        drop_last = self._sampler.drop_last or self._trainer.args.dataloader_drop_last
        seed = None if self._trainer.is_in_train else self._seed()  # train() settles it in start()
        take_over(prepared, self, self._trainer._train_batch_size, drop_last=drop_last, seed=seed)
        if habits_of(prepared)["reorders"] and self._feedback:
            warn(
                "The sampler must know which samples each step has, so the loader keeps its order. "
                "Leave out dataloader_in_order=False, or pass feedback=False"
            )
            prepared.base_dataloader.in_order = True
        self._habits = habits_of(prepared)
        return prepared

    def examples(self, stock: Callable[[Any], int], loader: Any) -> int:
        """Count an epoch's samples, from which the Trainer works out its speed."""
        ours = getattr(loader, "batch_sampler", None) is self
        return self._sampler._run.planner.layout.kept if ours else stock(loader)

    def load(self, stock: Callable[[str | None], None], folder: str | None) -> None:
        stock(folder)
        self._checkpoint = folder

    def start(self, stock: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Begin a call of train(), which has loaded any checkpoint by now."""
        sampler, folder, self._checkpoint = self._sampler, self._checkpoint, None
        if self._history.model is not None and (folder is not None or not self._same_model()):
            sampler.reset()
        self._history.model, self._first_epoch = weakref.ref(self._model()), True
        state, path = None, Path(folder or "") / STATE_FILE
        if folder is not None and path.exists():
            state = torch.load(path, map_location="cpu", weights_only=True)
        elif folder is not None:
            warn(f"{folder} has no {STATE_FILE}, so the sampler resumes without its feedback")
        sampler._run.adapt(self._seed() if state is None else state["identity"]["seed"])
        if state is not None:
            sampler.load_state_dict(state)
        return stock(*arguments, **options)

    def epoch(self, stock: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        control, settings = stock(*arguments, **options), self._trainer.args
        self._sampler._run.cursor.set_epoch(None)
        if self._first_epoch:
            together = settings.gradient_accumulation_steps
            updates = max(-(-len(self) // together), 1)
            epoch, update = divmod(self._trainer.state.global_step, updates)
            self._to_skip = 0 if settings.ignore_data_skip else update * together
            self._sampler._run.cursor.follow(epoch, self._to_skip)
        self._opening = self._to_skip, self._trainer.state.global_step
        self._epoch = Consumer(
            **self._habits, dispatches=self.dispatched, observes=self._feedback, training=True
        )
        self._due, self._first_epoch = True, False
        return control

    def __iter__(self) -> Iterator[list[int]]:
        # A generator, since a DataLoader makes iterators that it never uses.
        consumer = self._epoch
        if not self._due:
            training = False if self._trainer.is_in_train else None
            consumer = Consumer(
                **self._habits, dispatches=self.dispatched, spares_looks=True, training=training
            )
        skipped, self._to_skip, self._due = self._to_skip, 0, False
        yield from itertools.repeat([], skipped)  # for the Trainer to throw away
        if self.fetches:
            self._sampler._run.cursor.announced = consumer
            yield from self._sampler

    def step(self, stock: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        self._epoch.handed += 1
        return stock(*arguments, **options)

    def save(self, stock: Callable[[str], None], folder: str) -> None:
        stock(folder)
        if self._trainer.args.should_save:
            with atomic_write(Path(folder) / STATE_FILE) as file:
                torch.save(self._sampler.state_dict(self._batches_if_in_mid_step()), file)

    def log(self, stock: Callable[..., Any], logs: Any, *more: Any, **options: Any) -> Any:
        """Log the stats beside the training loss, and in the summary at the end."""
        if "loss" in logs or "train_loss" in logs:
            logs.update(logged_stats(self._sampler))  # in place: train() returns this very dict
        return stock(logs, *more, **options)

    def _batches_if_in_mid_step(self) -> int | None:
        """Count the batches up to the optimizer's last step, if a checkpoint comes after more."""
        (skipped, first_step), trainer = self._opening, self._trainer
        done = (trainer.state.global_step - first_step) * trainer.args.gradient_accumulation_steps
        return skipped + done if 0 <= done < self._epoch.handed else None

    def _seed(self) -> int:
        """Return the seed for the batches. The Trainer's default leaves the sampler its own."""
        arguments = self._trainer.args
        if arguments.data_seed is not None:
            return int(arguments.data_seed)
        return int(self._history.seed + arguments.seed - _DEFAULT_SEED)

    def _model(self) -> Any:
        return self._trainer.accelerator.unwrap_model(self._trainer.model)

    def _same_model(self) -> bool:
        return self._history.model is not None and self._history.model() is self._model()
