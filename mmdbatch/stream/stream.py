"""Balanced batches from any loader."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch.utils.data import (
    Dataset,
    IterableDataset,
)

from ..data.extractors import NAMES
from ..data.labels import locates_labels
from ..kernel.functions import Kernel, as_kernel
from ..support.arguments import check_int, check_name
from ..support.devices import as_device
from ..support.randomness import checked_or_drawn
from .run import STATE_METHODS, Run, is_stateful


class MMDStream:
    """Deals the samples of a loader's batches again, so that each batch looks like the whole.

    >>> for inputs, targets in MMDStream(loader):

    Every sample comes once, and the batches keep their form and sizes. It has `len()`,
    `state_dict` and `load_state_dict` where the source has them.

    Args:
        batches: Any iterable of collated batches: tensors, arrays and lists with a row for each
            sample, in tuples or dicts. It may be endless.
        pool: The batches that are dealt together. Twice as many are held in memory.
        features: What makes samples alike: "auto", "pixels", "hog", "standardized", "tokens", or a
            callable or module on batches of inputs. With None, only the classes are balanced.
        labels: "auto", a field's name or position, a function of the sample, or None.
        kernel: "gaussian", "laplacian", "exponential", "linear", or a `Kernel`.
        seed: With the source's batches, it decides the new ones. By default it is drawn from
            torch's global generator.
        device: Where the solve runs. By default, where the inputs are.
    """

    def __init__(
        self,
        batches: Iterable[Any],
        pool: int = 64,
        *,
        features: Any = "auto",
        labels: Any = "auto",
        kernel: str | Kernel = "gaussian",
        seed: int | None = None,
        device: str | torch.device | None = None,
    ) -> None:
        if not isinstance(batches, Iterable) or (
            isinstance(batches, Dataset) and not isinstance(batches, IterableDataset)
        ):
            raise TypeError(
                f"MMDStream needs an iterable of batches, but got a {type(batches).__name__}. Pass "
                "a DataLoader. For a map-style dataset, MMDBatchSampler gains more"
            )
        if not (features is None or callable(features) or isinstance(features, str)):
            raise TypeError(
                "A stream has no indices for an array of features. Pass a name or a callable"
            )
        if not (labels is None or isinstance(labels, str) or locates_labels(labels)):
            raise TypeError(
                "A stream has no indices for an array of labels. Name their field instead"
            )
        if isinstance(features, str):
            features = check_name("features", features, NAMES)
        settings = features, labels, as_kernel(kernel), as_device(device)
        pool, drawn = check_int("pool", pool, 1), seed is None
        self._run = Run(batches, pool, checked_or_drawn(seed), drawn, *settings)
        self._under_way: Iterator[Any] | None = None
        # Frameworks look for these by name, so the stream has them only if they can work.
        if is_stateful(batches):
            self.state_dict, self.load_state_dict = self._run.state, self._run.load

    def set_epoch(self, epoch: int) -> None:
        """Give the next pass this number, also in the source if that has `set_epoch`."""
        self._run.set_epoch(epoch)

    def __iter__(self) -> Iterator[Any]:
        if not isinstance(self._run.source, Iterator):
            return self._run.batches()
        # Such a source goes on where it stopped, so the samples that are held must not be dropped.
        if self._under_way is None or self._run.place is None or self._run.resumes:
            self._under_way = self._run.batches()
        return self._under_way

    def __len__(self) -> int:
        return len(self._run.source)

    def __bool__(self) -> bool:
        return True  # or Python would ask for the length, which a stream may lack

    def __getattr__(self, name: str) -> Any:
        if name in ("sampler", "batch_sampler"):  # Lightning sets the epoch through them
            return getattr(self._run.source, name)
        if name in STATE_METHODS:
            raise AttributeError(
                f"The source, a {type(self._run.source).__name__}, has no state_dict, so the "
                "stream has none. To resume, use torchdata's StatefulDataLoader as the source"
            )
        raise AttributeError(f"MMDStream has no attribute {name!r}")
