"""Balanced batches from a source of whole batches."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import torch
import torch.distributed as dist
from torch.utils import data as torch_data
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate, default_convert

from ..kernel.functions import Kernel, as_kernel
from ..support.arguments import check_flag, check_int
from ..support.devices import as_device
from ..support.messages import calling_modules, warn
from ..support.randomness import checked_or_drawn
from ..support.ranks import group_size
from .dealing import Dealer
from .passes import STATE_METHODS, Passes, is_stateful
from .pools import BatchPool

_INSIDE = "Use DataLoader(MMDBuffer(dataset, batch_size), batch_size) or MMDBatchSampler instead"


class MMDStream:
    """Deals the rows of a source's batches again, so that each batch looks like the whole.

    >>> for inputs, targets in MMDStream(batches):

    It is for sources that give whole batches of tensors, perhaps on a GPU. For single samples, use
    `MMDBuffer`. Every row comes once, and the batches keep their form and sizes. It has `len()`,
    `state_dict` and `load_state_dict` where the source has them.

    Args:
        batches: Any iterable of collated batches: tensors, arrays and lists with a row for each
            sample, in tuples or dicts. It may be endless.
        pool: The batches that are dealt together. Twice as many are held in memory.
        features: What makes samples alike: "auto", "pixels", "hog", "standardized", "tokens", a
            field's name or a list of names, or a callable or module on batches of inputs. With
            None, only the classes are balanced.
        labels: "auto", a field's name or position, a function of the sample, or None.
        kernel: "gaussian", "laplacian", "exponential", "linear", or a `Kernel`.
        seed: With the source's batches, it decides the new ones. By default it is drawn from
            torch's global generator, or is 0 on several ranks.
        device: Where the solve runs. By default, where the inputs are.
        independent_rows: Your word that each row is a sample, and that any rows may share a batch.
            A DataLoader with a collate function of its own needs it, and so do ragged rows.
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
        independent_rows: bool = False,
    ) -> None:
        is_indexed = isinstance(batches, Dataset) and not isinstance(batches, IterableDataset)
        if is_indexed or not isinstance(batches, Iterable):
            raise TypeError(
                f"MMDStream needs an iterable of batches, but got a {type(batches).__name__}. Pass "
                "a DataLoader. For a map-style dataset, MMDBatchSampler gains more"
            )
        collate, vouched = _collate_of(batches), check_flag("independent_rows", independent_rows)
        if not vouched and collate not in (default_collate, default_convert):
            raise ValueError(
                "The DataLoader has a collate function of its own, which can give a batch a "
                "meaning that new batches would spoil, as with time on the first axis, an image's "
                f"place in the batch, or a budget of tokens. {_INSIDE}. Or pass "
                "independent_rows=True if each row is a sample, and any rows may share a batch"
            )
        shards = getattr(batches, "sampler", None)
        rank, ranks = (dist.get_rank(), group_size()) if group_size() > 1 else (0, 1)
        if isinstance(shards, torch_data.DistributedSampler):
            rank, ranks = shards.rank, shards.num_replicas
        self._passes = Passes(
            batches,
            BatchPool(pool := check_int("pool", pool, 2), collate is default_collate, vouched),
            Dealer(features, labels, as_kernel(kernel), device=as_device(device)),
            settings={"pool": pool},
            # One rank's state may be loaded on all, so each must be able to deal its pool again.
            seed=0 if seed is None and ranks > 1 else checked_or_drawn(seed),
            seed_is_drawn=seed is None,
            goes_on=isinstance(batches, Iterator) or not _has_length(batches),
            rank=rank,
        )
        # Frameworks look for these by name, so the stream has them only if they can work.
        if is_stateful(batches):
            methods = {name: getattr(self._passes, name) for name in STATE_METHODS}
            vars(self).update(methods)
            if hasattr(batches, "use_stateful_dataloader"):  # Accelerate saves its loader itself
                vars(batches).update(methods)

    def set_epoch(self, epoch: int) -> None:
        """Give the next pass this number, also in the source if that has `set_epoch`."""
        self._passes.set_epoch(epoch)

    def __iter__(self) -> Iterator[Any]:
        self._check_the_framework()
        return self._batches()

    def _batches(self) -> Iterator[Any]:
        this = self._passes.next_pass()
        while (batch := this.next_batch()) is not None:
            yield batch

    def __len__(self) -> int:
        if not _has_length(self._passes.source):
            raise TypeError(f"This MMDStream has no len(), and is no dataset. {_INSIDE}")
        return len(self._passes.source)

    def __bool__(self) -> bool:
        return True  # or Python would ask for the length, which a stream may lack

    def __repr__(self) -> str:
        return self._passes.describe("MMDStream")

    @property
    def worker_init_fn(self) -> Any:
        """That of the source, through which Lightning seeds its workers."""
        return self._passes.source.worker_init_fn

    @worker_init_fn.setter
    def worker_init_fn(self, function: Any) -> None:
        self._passes.source.worker_init_fn = function

    def __getattr__(self, name: str) -> Any:
        if name in ("sampler", "batch_sampler"):  # Lightning sets the epoch through them
            return getattr(self._passes.source, name)
        if name in STATE_METHODS:
            raise AttributeError(
                f"The source, a {type(self._passes.source).__name__}, has no state_dict, so the "
                "stream has none. To resume, use torchdata's StatefulDataLoader as the source"
            )
        raise AttributeError(f"MMDStream has no attribute {name!r}")

    def _check_the_framework(self) -> None:
        """Refuse a framework that would have sharded or resumed the source, had it seen it."""
        modules = calling_modules()
        if "transformers.trainer" in modules:
            raise TypeError(
                "The Trainer cannot resume an MMDStream. Give it MMDBuffer(dataset, batch_size) as "
                "its train_dataset instead"
            )
        batcher: Any = getattr(self._passes.source, "batch_sampler", None)
        whole = torch_data.RandomSampler, torch_data.SequentialSampler
        if (
            group_size() > 1
            and type(batcher) is torch_data.BatchSampler
            and type(batcher.sampler) in whole
        ):
            message = (
                "Several processes are running, but the loader inside MMDStream is not sharded, so "
                "each may train on all the data. Shard it first, by DistributedSampler or by "
                "accelerator.prepare. A framework can shard the loader of an MMDBuffer or a sampler"
            )
            if any(each.endswith(".loops.fit_loop") for each in modules):
                raise ValueError(message)
            warn(message)


def _collate_of(source: Any) -> Any:
    """Return the function that makes a loader's batches. litdata's own do as torch's does."""
    collate: Any = source.collate_fn if isinstance(source, DataLoader) else default_convert
    while getattr(collate, "__module__", "").startswith("litdata."):
        collate = getattr(collate, "collate_fn", default_collate)
    return collate


def _has_length(source: Any) -> bool:
    with suppress(TypeError, NotImplementedError):
        return len(source) >= 0
    return False
