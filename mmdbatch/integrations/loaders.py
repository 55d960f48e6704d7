"""What all adapters do with a loader."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from ..sampler import MMDBatchSampler
from ..sampler.consumer import Consumer


def sampler_of(loader: Any) -> MMDBatchSampler:
    sampler = getattr(loader, "batch_sampler", None)
    if not isinstance(sampler, MMDBatchSampler):
        raise TypeError(
            "The adapter needs a plain DataLoader(dataset, batch_sampler=MMDBatchSampler(...)), "
            f"but got a {type(loader).__name__} whose batch_sampler is a {type(sampler).__name__}"
        )
    sampler._hooks.check_dataset(loader.dataset)
    return sampler


def habits_of(loader: Any) -> dict[str, Any]:
    """What a `Consumer` must know of its loader."""
    return {
        "reorders": not getattr(loader, "in_order", True) and loader.num_workers > 1,
        "fetches_ahead": loader.num_workers * (loader.prefetch_factor or 0),
    }


def logged_stats(sampler: MMDBatchSampler) -> dict[str, float]:
    return {f"mmdbatch/{name}": value for name, value in sampler.stats.items()}


def served(batches: Iterable[Any], sampler: MMDBatchSampler, consumer: Consumer) -> Iterator[Any]:
    """One pass through `batches`, which tells the sampler how many the loop has received."""
    sampler._hooks.announce(consumer)
    for batch in batches:
        consumer.handed += 1
        yield batch


class Batches:
    """The sampler without its set_epoch, for a framework whose own count knows of no checkpoint."""

    def __init__(self, sampler: MMDBatchSampler) -> None:
        self._sampler = sampler

    def __len__(self) -> int:
        return len(self._sampler)

    def __iter__(self) -> Iterator[list[int]]:
        return iter(self._sampler)


class LoaderProxy(ABC):
    """Stands for a loader, and has the state of its sampler."""

    _loader: Any

    @abstractmethod
    def _sampler(self) -> MMDBatchSampler:
        """The sampler, ready for use."""

    def __len__(self) -> int:
        return len(self._sampler())

    def state_dict(self) -> dict[str, Any]:
        return self._sampler().state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._sampler().load_state_dict(state)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_loader"), name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._loader, name, value)  # such as the workers' seeding
