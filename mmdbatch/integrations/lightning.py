"""Lightning."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ..sampler import MMDBatchSampler
from ..sampler import state as states
from ..sampler.loader import Consumer
from .loaders import LoaderProxy, habits_of, logged_stats, require_names, sampler_of, served


def for_lightning(trainer: Any, loader: Any) -> Any:
    """Return this from `train_dataloader()`, in place of `loader`.

    >>> self.sampler = MMDBatchSampler(dataset, 128, keep=0.5, rounds=4)
    >>> return for_lightning(self.trainer, DataLoader(dataset, batch_sampler=self.sampler))

    The sampler is sharded over the trainer's ranks, follows its steps, and is saved in its
    checkpoints. Feedback belongs to the module: a new sampler for the same module takes over from
    the last, and a sampler starts afresh for another module, or after `lr_find`.

    Args:
        trainer: The `lightning.Trainer`.
        loader: A plain DataLoader whose `batch_sampler` is an `MMDBatchSampler`.

    Returns:
        A loader of this rank's batches.
    """
    if not hasattr(trainer, "fit_loop"):
        raise TypeError(f"for_lightning needs the lightning.Trainer first, but got {trainer!r}")
    require_names(
        "lightning",
        trainer.fit_loop,
        *("_combined_loader", "_combined_loader_states_to_load", "restarting"),
        *("epoch_progress.current.processed", "epoch_loop.batch_progress.total.ready"),
        "epoch_loop._batches_that_stepped",
    )
    adapted = _Loader(trainer, loader)
    adapted.join_the_modules_run()
    return adapted


@dataclass
class _Fit(Consumer):
    """A pass trains the model if Lightning's count of batches moves on."""

    progress: Any = None
    before: int = 0  # that count when the pass began

    def trains(self) -> bool:
        return bool(self.progress.total.ready != self.before)


@dataclass
class _Link:
    """A sampler that has served a module, and Lightning's count of batches as it last saw it."""

    sampler: MMDBatchSampler
    progress: Any
    batches: int = 0

    @property
    def rewound(self) -> bool:
        """Whether the model is back where it began, as after a search by the Tuner."""
        return self.progress.total.ready == 0 < self.batches


_LINKS: weakref.WeakKeyDictionary[Any, list[_Link]] = weakref.WeakKeyDictionary()  # of each module
_MODULES: weakref.WeakKeyDictionary[MMDBatchSampler, weakref.ref[Any]] = weakref.WeakKeyDictionary()


class _Loader(LoaderProxy):
    """Lightning saves a loader that has a state, and rebuilds none that is not a DataLoader."""

    _trainer: Any

    def __init__(self, trainer: Any, loader: Any) -> None:
        sampler_of(loader)
        vars(self).update(_trainer=trainer, _loader=loader)

    def _sampler(self) -> MMDBatchSampler:
        """Asked anew each time: a loader that is passed to fit() is made before there are ranks."""
        sampler, shard = sampler_of(self._loader), self._trainer.distributed_sampler_kwargs or {}
        sampler._run.adapt(num_replicas=shard.get("num_replicas", 1), rank=shard.get("rank", 0))
        sampler._run.cursor.set_epoch(None)  # Lightning's number is wrong after some resumes
        return sampler

    def join_the_modules_run(self) -> _Link | None:
        """Go on from what this module has trained on, and from nothing else."""
        sampler, module = self._sampler(), self._trainer.lightning_module
        if module is None:
            return None
        progress = self._trainer.fit_loop.epoch_loop.batch_progress
        if sampler in _MODULES and _MODULES[sampler]() is not module:
            sampler.reset()
        _MODULES[sampler] = weakref.ref(module)
        runs, identity = _LINKS.setdefault(module, []), _identity(sampler)
        run = next((each for each in runs if _identity(each.sampler) == identity), None)
        if run is None:
            # Samplers of data that the module has done with would pile up over reloads.
            runs[:] = [
                *(each for each in runs if each.sampler in self._in_use()),
                _Link(sampler, progress),
            ]
            return runs[-1]
        _take_over(sampler, run.sampler)
        if run.rewound:
            sampler.reset()
        if run.rewound or run.progress is not progress:
            run.progress, run.batches = progress, 0
        return run

    def _in_use(self) -> list[Any]:
        loaders = getattr(self._trainer.fit_loop._combined_loader, "flattened", [])
        return [each.batch_sampler for each in loaders if isinstance(each, _Loader)]

    def load_state_dict(self, state: Any) -> None:
        self.join_the_modules_run()
        super().load_state_dict(state)

    def __iter__(self) -> Iterator[Any]:
        # A generator, since Lightning calls iter() before it has worked out where it resumes.
        loop, sampler, run = self._trainer.fit_loop, self._sampler(), self.join_the_modules_run()
        progress = loop.epoch_loop.batch_progress
        _load_leftover_states(loop)
        if loop.restarting and progress.current.ready >= self._trainer.num_training_batches:
            return  # under max_steps, Lightning reopens an epoch that was over, for one batch
        if self._trainer.overfit_batches:
            sampler.reset()  # so that every epoch begins with the same batches
        else:
            sampler._run.cursor.follow(
                loop.epoch_progress.current.processed, progress.current.ready
            )
        consumer = _Fit(**habits_of(self._loader), progress=progress, before=progress.total.ready)
        for batch in served(self._loader, sampler, consumer):
            if run is not None:
                run.batches = progress.total.ready
            _log_stats(self._trainer, sampler)
            yield batch


def _identity(sampler: MMDBatchSampler) -> dict[str, Any]:
    """Return what two samplers must share to be one run. A seed that was drawn does not count."""
    return states.identity(sampler._run) | {"seed": sampler._run.settings.seed}


def _take_over(new: MMDBatchSampler, old: MMDBatchSampler) -> None:
    """Make both samplers one run, on the new one's features unless set_features has given others.

    A copy of the state would not do. A hook that only measures `train_dataloader()` makes a new
    sampler too, which then gets the calls of observe() while the old one serves the batches.
    """
    if new._run is not old._run and old._run.original is None:
        old._run.planner = replace(new._run.planner, seed=old.seed)
    new._run = old._run


def _log_stats(trainer: Any, sampler: MMDBatchSampler) -> None:
    """Log as often as Lightning does, and with the last batch of each epoch."""
    loop, every = trainer.fit_loop.epoch_loop, trainer.log_every_n_steps
    step, batches = loop._batches_that_stepped, loop.batch_progress.current.ready + 1
    is_due = every and (step + 1) % every == 0 and batches % trainer.accumulate_grad_batches == 0
    if is_due or batches == trainer.num_training_batches:
        for logger in trainer.loggers:
            logger.log_metrics(logged_stats(sampler), step=step)  # that of the module's own logs


def _load_leftover_states(loop: Any) -> None:
    """Lightning saves a loader's state at the end of an epoch too, but then does not load it."""
    states, loop._combined_loader_states_to_load = loop._combined_loader_states_to_load, []
    loaders = getattr(loop._combined_loader, "flattened", [])
    stateful = [each for each in loaders if hasattr(each, "load_state_dict")]
    for loader, state in zip(stateful, states, strict=False):
        if isinstance(loader, _Loader):
            loader.load_state_dict(state)
