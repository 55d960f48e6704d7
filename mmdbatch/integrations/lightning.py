"""Lightning."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ..sampler import MMDBatchSampler
from .loaders import sampler_of


def for_lightning(trainer: Any, loader: Any) -> Any:
    """Return this from `train_dataloader()`, in place of `loader`.

    >>> self.sampler = MMDBatchSampler(dataset, 128, keep=0.5)
    >>> return for_lightning(self.trainer, DataLoader(dataset, batch_sampler=self.sampler))

    The sampler is sharded over the trainer's ranks, follows its epoch and step, and is saved in
    its checkpoints. If loaders are reloaded, a new sampler takes over from the last.
    """
    if not hasattr(trainer, "fit_loop"):
        raise TypeError(f"for_lightning needs the lightning.Trainer first, but got {trainer!r}")
    adapted = _Loader(trainer, loader)
    for last in getattr(trainer.fit_loop._combined_loader, "flattened", []):
        if (
            isinstance(last, _Loader)
            and last.adapted()._identity() == adapted.adapted()._identity()
        ):
            if last.batch_sampler is not loader.batch_sampler:
                adapted.load_state_dict(last.state_dict())
            break
    return adapted


class _Loader:
    """Lightning saves a loader that has a state, and rebuilds none that is not a DataLoader."""

    _trainer: Any
    _loader: Any

    def __init__(self, trainer: Any, loader: Any) -> None:
        sampler_of(loader)
        vars(self).update(_trainer=trainer, _loader=loader)

    def adapted(self) -> MMDBatchSampler:
        """Asked anew each time: a loader that is passed to fit() is made before there are ranks."""
        sampler, shard = sampler_of(self._loader), self._trainer.distributed_sampler_kwargs or {}
        sampler._engine.adapt(shard.get("num_replicas", 1), shard.get("rank", 0))
        return sampler

    def __len__(self) -> int:
        return len(self.adapted())

    def __iter__(self) -> Iterator[Any]:
        # A generator, since Lightning calls iter() before it has worked out where it resumes.
        loop, sampler = self._trainer.fit_loop, self.adapted()
        _load_leftover_states(loop)
        step = loop.epoch_loop.batch_progress.current.ready % max(len(sampler), 1)
        sampler._engine.clock.jump(loop.epoch_progress.current.processed, step)
        yield from self._loader

    def state_dict(self) -> dict[str, Any]:
        return self.adapted().state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.adapted().load_state_dict(state)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_loader"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._loader, name, value)  # such as the workers' seeding


def _load_leftover_states(loop: Any) -> None:
    """Lightning saves a loader's state at the end of an epoch too, but then does not load it."""
    states, loop._combined_loader_states_to_load = loop._combined_loader_states_to_load, []
    loaders = getattr(loop._combined_loader, "flattened", [])
    stateful = [each for each in loaders if hasattr(each, "load_state_dict")]
    for loader, state in zip(stateful, states, strict=False):
        if isinstance(loader, _Loader):
            loader.load_state_dict(state)
