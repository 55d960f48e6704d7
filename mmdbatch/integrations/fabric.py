"""Lightning Fabric."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from ..sampler import MMDBatchSampler
from ..sampler.loader import Consumer
from .loaders import Batches, LoaderProxy, habits_of, sampler_of, served


def for_fabric(fabric: Any, loader: Any, *, move_to_device: bool = True) -> Any:
    """Use this in place of `fabric.setup_dataloaders(loader)`.

    >>> loader = for_fabric(fabric, DataLoader(dataset, batch_sampler=sampler))

    Put the sampler into the state that you give to `fabric.save` and `fabric.load`, and call this
    first. After a load, `sampler.epoch` is the epoch to go on with, and the loader serves the rest
    of it.

    Args:
        fabric: The `Fabric`, after `launch()` if it has several processes.
        loader: A plain DataLoader whose `batch_sampler` is an `MMDBatchSampler`.
        move_to_device: As in `setup_dataloaders`.

    Returns:
        A loader of this rank's batches.
    """
    sampler, own = sampler_of(loader), copy.copy(loader)
    shard = getattr(fabric.strategy, "distributed_sampler_kwargs", None) or {}
    sampler._run.adapt(num_replicas=shard.get("num_replicas", 1), rank=shard.get("rank", 0))
    vars(own)["batch_sampler"] = Batches(sampler)
    options = {"use_distributed_sampler": False, "move_to_device": move_to_device}
    if not isinstance(fabric.load, _Load):
        fabric.load = _Load(fabric.load)
    return _Loader(fabric.setup_dataloaders(own, **options), sampler)


@dataclass
class _Load:
    """`fabric.load`. From a sharded checkpoint, that puts a sampler's state in its place."""

    stock: Callable[..., Any]

    def __call__(self, path: Any, state: Any = None, *more: Any, **options: Any) -> Any:
        given = state.items() if isinstance(state, dict) else ()
        ours = {key: each for key, each in given if isinstance(each, MMDBatchSampler | _Loader)}
        remainder = self.stock(path, state, *more, **options)
        for key, each in ours.items():
            if state[key] is not each:
                each.load_state_dict(state[key])
                state[key] = each
        return remainder


class _Loader(LoaderProxy):
    batch_sampler: MMDBatchSampler

    def __init__(self, loader: Any, sampler: MMDBatchSampler) -> None:
        vars(self).update(_loader=loader, batch_sampler=sampler)

    def _sampler(self) -> MMDBatchSampler:
        return self.batch_sampler

    def __iter__(self) -> Iterator[Any]:
        consumer = Consumer(**habits_of(self._loader), spares_looks=True)
        return served(self._loader, self.batch_sampler, consumer)
