"""Balanced batches from any loader."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    Dataset,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
)

from ..data.feature_choice import NAMES
from ..data.fields import Fields
from ..data.targets import locates_labels
from ..kernel.functions import Kernel, as_kernel
from ..support.arguments import check_int, check_name
from ..support.arrays import Ints
from ..support.callers import warn
from ..support.devices import as_device, plain_torch, solving_device
from ..support.modes import ROUNDS
from ..support.randomness import seeded
from ..support.ranks import group_size
from ..support.storage import check_version
from ..support.threads import on_one_core
from .dealer import Dealer, dealt
from .pool import Pool
from .reading import FeatureReader, fields_of, labels_of

STATE_VERSION = 1
_STATEFUL = ("state_dict", "load_state_dict")


class MMDStream:
    """Deals the samples of a loader's batches again, so that each batch looks like the whole.

    >>> for inputs, targets in MMDStream(loader):

    Every sample comes once, and the batches keep their form and sizes. It has `len()`, `set_epoch`,
    `state_dict` and `load_state_dict` where the source has them.

    Args:
        batches: Any iterable of collated batches: tensors, arrays and lists with a row for each
            sample, in tuples or dicts. It may be endless.
        pool: The batches that are dealt together. Twice as many are held in memory.
        features: What makes samples alike: "auto", "pixels", "hog", "standardized", "tokens", or a
            callable or module on batches of inputs. With None, only the classes are balanced.
        labels: "auto", a field's name or position, a function of the sample, or None.
        kernel: "gaussian", "laplacian", "exponential", "linear", or a `Kernel`.
        seed: With the source's batches, it decides the new ones.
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
        seed: int = 0,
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
        features = (
            check_name("features", features, NAMES) if isinstance(features, str) else features
        )
        given = features, labels, as_kernel(kernel), as_device(device)
        self._run = _Run(
            batches, check_int("pool", pool, 1), check_int("seed", seed, -(2**63)), *given
        )
        self._under_way: Iterator[Any] | None = None
        # Frameworks look for these by name, so the stream has them only if they can work.
        if _is_stateful(batches):
            self.state_dict, self.load_state_dict = self._run.state, self._run.load
        if hasattr(batches, "set_epoch"):
            self.set_epoch = self._run.set_epoch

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
        if name in _STATEFUL:
            raise AttributeError(
                f"The source, a {type(self._run.source).__name__}, has no state_dict, so the "
                "stream has none. To resume, use torchdata's StatefulDataLoader as the source"
            )
        raise AttributeError(f"MMDStream has no attribute {name!r}")


@dataclass
class _Place:
    """A pool that has been dealt, and how far it has been served."""

    number: int
    source: Any  # the source's state before the pool's first batch
    sizes: list[int]
    order: Tensor
    served: int = 0


class _Feed:
    """Owns the source's iterator, and any error of it until the held samples have been served."""

    def __init__(self, source: Any) -> None:
        self._source, self._batches, self.ended = source, iter(source), False
        self.error: Exception | None = None

    def state(self) -> Any:
        stateful = not self.ended and _is_stateful(self._source)
        return copy.deepcopy(self._source.state_dict()) if stateful else None

    def read_into(self, pool: Pool) -> None:
        try:
            if not self.ended:
                pool.add(next(self._batches))
        except Exception as error:
            self.ended, self.error = True, None if isinstance(error, StopIteration) else error


@dataclass
class _Run:
    """Owns where the stream stands, and what it has learnt."""

    source: Any
    pool: int
    seed: int
    features: Any
    labels: Any
    kernel: Kernel
    device: torch.device | None
    epoch: int = 0
    place: _Place | None = None
    resumes: bool = False  # the next pass goes on from `place`
    fields: Fields | None = None
    dealer: Dealer | None = None

    def __post_init__(self) -> None:
        self._reader, self._said = FeatureReader(self.features), set[str]()

    def set_epoch(self, epoch: int) -> None:
        self.epoch = check_int("epoch", epoch, 0)
        self.source.set_epoch(epoch)

    def batches(self) -> Iterator[Any]:
        if self.place is not None and not self.resumes:  # the last pass was cut short
            self.place = None
        place, self.resumes = self.place, False
        if group_size() > 1 and _serves_everything(self.source):
            self._say_once(
                "Several processes are running, but the loader is not sharded, so each may train "
                "on all the data. Shard it before MMDStream, by DistributedSampler or by "
                "accelerator.prepare"
            )
        feed, pool = _Feed(self.source), Pool(self.pool, None)
        before, number = feed.state(), 0 if place is None else place.number
        while len(pool.sizes) < self.pool and not feed.ended:
            feed.read_into(pool)
        if place is not None and pool.sizes != place.sizes:
            raise feed.error or ValueError(
                "After its state was loaded, the source gave other batches than before. Resume "
                "with the same data, batch size, workers and epoch"
            )
        while pool.sizes:
            place = place or _Place(
                number, before, pool.sizes, torch.from_numpy(self._deal(pool, number))
            )
            self.place, following, before = place, Pool(self.pool, pool), feed.state()
            for step, rows in enumerate(np.split(place.order.numpy(), np.cumsum(pool.sizes)[:-1])):
                feed.read_into(following)  # one for each that is served, so no worker stands idle
                if step >= place.served:
                    place.served = step + 1
                    yield pool.take(rows)
            pool, place, number = following, None, number + 1
        if feed.error is not None:
            raise feed.error
        self.place, self.epoch = None, self.epoch + 1

    def state(self) -> dict[str, Any]:
        """The source's state at the start of the pool, its order, and what has been learnt."""
        place = self.place or _Place(
            0, self.source.state_dict(), [], torch.empty(0, dtype=torch.long)
        )
        learnt = {} if self.dealer is None else vars(self.dealer)
        return {
            "version": STATE_VERSION,
            "settings": {"pool": self.pool, "seed": self.seed},
            "epoch": self.epoch,
            "place": asdict(place),
            "fields": None if self.fields is None else asdict(self.fields),
            "dealer": _moved(learnt, torch.device("cpu")),
        }

    def load(self, state: Mapping[str, Any]) -> None:
        check_version(
            state.get("version") if "place" in state else None, STATE_VERSION, "a stream's state"
        )
        try:
            settings, epoch, place = state["settings"], state["epoch"], _Place(**state["place"])
            fields = None if state["fields"] is None else Fields(**state["fields"])
            dealer = Dealer(**state["dealer"]) if state["dealer"] else None
            place.order = place.order.cpu()
            if not np.array_equal(np.sort(place.order), np.arange(sum(place.sizes))):
                raise TypeError("its order does not hold each sample once")
        except (KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"This stream's state is damaged: {error}. Use an earlier checkpoint"
            ) from error
        if settings != {"pool": self.pool, "seed": self.seed}:
            raise ValueError(
                f"This state was saved with {settings}. Give the stream the same settings"
            )
        self.source.load_state_dict(copy.deepcopy(place.source))
        self.epoch, self.fields, self.dealer = epoch, fields, dealer
        self.place, self.resumes = place if place.sizes else None, True

    def _deal(self, pool: Pool, number: int) -> Ints:
        sizes, rng = np.array(pool.sizes), seeded(self.seed, self.epoch, number)
        with plain_torch():
            fields = self.fields = self.fields or fields_of(pool, self.features, self.labels)
            targets, names = labels_of(pool, fields, self.labels)
            classes = (
                np.zeros(sizes.sum(), np.int64) if targets.classes is None else targets.classes
            )
            deal = partial(
                dealt,
                classes=classes,
                sizes=sizes,
                rank=self.kernel.rank or ROUNDS.product_rank,
                rng=rng,
            )
            if self.features is None:
                return deal(None, np.empty(0))
            parts = self._reader.read(pool, fields)
        home = solving_device(self.device or parts[0].device)

        @plain_torch()
        def work() -> tuple[Ints, bool]:
            there = [each.to(home) for each in parts]
            dealer = self.dealer or Dealer.fitted(
                there, self.kernel, self.features == "standardized"
            )
            dealer = replace(dealer, **_moved(vars(dealer), home))
            factor = dealer.factor(there, self.kernel)
            self.dealer, residuals, unlike = dealer.after(factor, targets, names)
            return deal(factor, residuals), unlike

        # On one core, so that busy loader workers cannot stall a team of threads.
        order, unlike = on_one_core(work) if home.type == "cpu" else work()
        if unlike:
            self._say_once(
                "The stream's pools differ from each other far more than chance allows, which no "
                "pool can mend. Shuffle the source better, such as its files and shards. It seems "
                "to be sorted, or poorly shuffled"
            )
        return order

    def _say_once(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warn(message)


def _is_stateful(source: Any) -> bool:
    """Accelerate's loaders have the methods even where they cannot work."""
    has_them = all(hasattr(source, name) for name in _STATEFUL)
    return has_them and getattr(source, "use_stateful_dataloader", True)


def _serves_everything(source: Any) -> bool:
    """Whether it is a plain DataLoader over all of a map-style dataset."""
    batcher: Any = getattr(source, "batch_sampler", None)
    return type(batcher) is BatchSampler and type(batcher.sampler) in (
        RandomSampler,
        SequentialSampler,
    )


def _moved(values: Mapping[str, Any], device: torch.device) -> dict[str, Any]:
    return {name: v.to(device) if isinstance(v, Tensor) else v for name, v in values.items()}
