"""What all adapters do with a loader."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from typing import Any

from ..sampler import MMDBatchSampler
from ..sampler.loader import Consumer, size_or_none

_TESTED = {"accelerate": "1.10 to 1.16", "lightning": "2.5 to 2.6", "transformers": "4.50 to 5.27"}


def sampler_of(loader: Any) -> MMDBatchSampler:
    """Return the loader's sampler, which must be on the loader's dataset."""
    sampler = getattr(loader, "batch_sampler", None)
    if not isinstance(sampler, MMDBatchSampler):
        raise TypeError(
            "The adapter needs a plain DataLoader(dataset, batch_sampler=MMDBatchSampler(...)), "
            f"but got a {type(loader).__name__} whose batch_sampler is a {type(sampler).__name__}"
        )
    sampler._check_sizes(size_or_none(loader.dataset))
    return sampler


def habits_of(loader: Any) -> dict[str, Any]:
    """Return what a `Consumer` must know of its loader."""
    return {
        "reorders": not getattr(loader, "in_order", True) and loader.num_workers > 1,
        "fetches_ahead": loader.num_workers * (loader.prefetch_factor or 0),
    }


def logged_stats(sampler: MMDBatchSampler) -> dict[str, float]:
    return {f"mmdbatch/{name}": value for name, value in sampler.stats.items()}


def served(batches: Iterable[Any], sampler: MMDBatchSampler, consumer: Consumer) -> Iterator[Any]:
    """Yield the `batches`, and tell the sampler how many the loop has received."""
    sampler._run.cursor.announced = consumer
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
        """Return the sampler, ready for use."""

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


def require_names(library: str, owner: object, *paths: str) -> None:
    """Raise at once if a framework lacks one of the private names that its adapter needs."""
    for path in paths:
        try:
            reduce(getattr, path.split("."), owner)
        except AttributeError as error:
            raise RuntimeError(
                f"The adapter needs {type(owner).__name__}.{path}, which this version of {library} "
                f"lacks. It is tested with {library} {_TESTED[library]}: install one of those, or "
                "upgrade mmdbatch"
            ) from error
