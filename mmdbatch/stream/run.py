"""The passes of a stream, pool by pool, and its state."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    RandomSampler,
    SequentialSampler,
)

from ..data.fields import Fields
from ..kernel.functions import Kernel
from ..kernel.neighbours import neighbours_of_some, searched_columns
from ..kernel.residuals import looks_like_noise
from ..planning.balance import has_small_classes
from ..support.arguments import check_int
from ..support.arrays import Ints
from ..support.devices import CPU, plain_torch, solving_device
from ..support.messages import warn
from ..support.randomness import seeded
from ..support.ranks import group_size
from ..support.storage import check_version
from ..support.threads import single_threaded
from .dealer import Dealer, dealt
from .pool import Pool
from .reading import FeatureReader, fields_of, labels_of

STATE_VERSION = 1
STATE_METHODS = ("state_dict", "load_state_dict")
_UNSHARDED = (RandomSampler, SequentialSampler)


@dataclass
class _Place:
    """A pool that has been dealt, and how far it has been served."""

    epoch: int
    number: int  # of the pool, within its pass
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
        stateful = not self.ended and is_stateful(self._source)
        return copy.deepcopy(self._source.state_dict()) if stateful else None

    def read_into(self, pool: Pool) -> None:
        try:
            if not self.ended:
                pool.add(next(self._batches))
        except Exception as error:
            self.ended, self.error = True, None if isinstance(error, StopIteration) else error


@dataclass
class Run:
    """Owns where the stream stands, and what it has learnt."""

    source: Any
    pool: int
    seed: int
    seed_is_drawn: bool  # so that a state's seed takes its place
    features: Any
    labels: Any
    kernel: Kernel
    device: torch.device | None
    epoch: int = 0  # of the next pass that begins
    place: _Place | None = None
    resumes: bool = False  # the next pass goes on from `place`
    fields: Fields | None = None
    dealer: Dealer | None = None

    def __post_init__(self) -> None:
        self._reader, self._said = FeatureReader(self.features), set[str]()

    def set_epoch(self, epoch: int) -> None:
        self.epoch = check_int("epoch", epoch, 0)
        if hasattr(self.source, "set_epoch"):
            self.source.set_epoch(epoch)

    def batches(self) -> Iterator[Any]:
        place = self.place = self.place if self.resumes else None
        self.resumes = False
        if group_size() > 1 and _serves_everything(self.source):
            self._say_once(
                "Several processes are running, but the loader is not sharded, so each may train "
                "on all the data. Shard it before MMDStream, by DistributedSampler or by "
                "accelerator.prepare"
            )
        feed, pool = _Feed(self.source), Pool(self.pool, None)
        epoch, number = (self.epoch, 0) if place is None else (place.epoch, place.number)
        before, self.epoch = feed.state(), epoch + 1
        while len(pool.sizes) < self.pool and not feed.ended:
            feed.read_into(pool)
        if place is not None and pool.sizes != place.sizes:
            raise feed.error or ValueError(
                "After its state was loaded, the source gave other batches than before. Resume "
                "with the same data, batch size, workers and epoch"
            )
        while pool.sizes:
            if place is None:
                order = torch.from_numpy(self._deal(pool, epoch, number))
                place = _Place(epoch, number, before, pool.sizes, order)
            self.place, following, before = place, Pool(self.pool, pool), feed.state()
            for step, rows in enumerate(np.split(place.order.numpy(), np.cumsum(pool.sizes)[:-1])):
                feed.read_into(following)  # one for each that is served, so no worker stands idle
                if step >= place.served:
                    place.served = step + 1
                    yield pool.take(rows)
            pool, place, number = following, None, number + 1
        if feed.error is not None:
            raise feed.error
        self.place = None

    def state(self) -> dict[str, Any]:
        """The source's state at the start of the pool, its order, and what has been learnt."""
        place = self.place or _Place(
            0, 0, self.source.state_dict(), [], torch.empty(0, dtype=torch.long)
        )
        learnt = {} if self.dealer is None else vars(self.dealer)
        return {
            "version": STATE_VERSION,
            "settings": {"pool": self.pool, "seed": self.seed},
            "epoch": self.epoch,
            "place": asdict(place),
            "fields": None if self.fields is None else asdict(self.fields),
            "dealer": _moved(learnt, CPU),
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
        seed = settings.get("seed") if self.seed_is_drawn else self.seed
        if settings != {"pool": self.pool, "seed": seed}:
            raise ValueError(
                f"This state was saved with {settings}. Give the stream the same settings"
            )
        self.source.load_state_dict(copy.deepcopy(place.source))
        self.seed, self.epoch, self.fields, self.dealer = seed, epoch, fields, dealer
        self.place, self.resumes = place if place.sizes else None, True

    def _deal(self, pool: Pool, epoch: int, number: int) -> Ints:
        sizes, rng = np.array(pool.sizes), seeded(self.seed, epoch, number)
        with plain_torch():
            fields = self.fields = self.fields or fields_of(pool, self.features, self.labels)
            targets, names = labels_of(pool, fields, self.labels)
            classes = targets.classes
            if has_small_classes(classes, sizes.max()):
                return rng.permutation(sizes.sum())
            if classes is None:
                classes = np.zeros(sizes.sum(), np.int64)
            if self.features is None:
                return dealt(None, np.empty(0), classes, sizes, rng)
            parts = self._reader.read(pool, fields)
        home = solving_device(self.device or parts[0].device)

        @plain_torch()
        @single_threaded()
        def work() -> tuple[Ints, bool]:
            there = [each.to(home) for each in parts]
            dealer = self.dealer or Dealer.fitted(
                there, self.kernel, self.features == "standardized"
            )
            dealer = replace(dealer, **_moved(vars(dealer), home))
            factor = dealer.factor(there, self.kernel)
            self.dealer, residuals, unlike = dealer.after(factor, targets, names)
            if epoch and not number and targets.width > 0 and not self._reader.signals:
                some = neighbours_of_some(searched_columns(dealer.points(there), factor), classes)
                self.dealer = replace(self.dealer, noisy=looks_like_noise(factor, targets, some))
            return dealt(
                None if self.dealer.noisy else factor, residuals, classes, sizes, rng
            ), unlike

        order, unlike = work()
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


def is_stateful(source: Any) -> bool:
    """Accelerate's loaders have the methods even where they cannot work."""
    has_them = all(hasattr(source, name) for name in STATE_METHODS)
    return has_them and getattr(source, "use_stateful_dataloader", True)


def _serves_everything(source: Any) -> bool:
    """Whether it is a plain DataLoader over all of a map-style dataset."""
    batcher: Any = getattr(source, "batch_sampler", None)
    return type(batcher) is BatchSampler and type(batcher.sampler) in _UNSHARDED


def _moved(values: Mapping[str, Any], device: torch.device) -> dict[str, Any]:
    return {name: v.to(device) if isinstance(v, Tensor) else v for name, v in values.items()}
