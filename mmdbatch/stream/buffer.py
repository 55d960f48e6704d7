"""A shuffle buffer that balances."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch.utils.data import DataLoader, IterableDataset

from ..data.per_sample import check_budget
from ..kernel.functions import Kernel, as_kernel
from ..support.arguments import check_int
from ..support.randomness import checked_or_drawn
from .dealing import Dealer
from .passes import Passes
from .pools import SamplePool


class _Buffered(IterableDataset[Any]):
    """What a buffer and its `batches` have in common."""

    _passes: Passes

    def set_epoch(self, epoch: int) -> None:
        """Give the next pass this number, also in the source if that has `set_epoch`."""
        self._passes.set_epoch(epoch)

    def state_dict(self) -> dict[str, Any]:
        """Return where this process stands, as torchdata's StatefulDataLoader asks each worker."""
        return self._passes.state_dict()

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from where `state_dict` was called. A source that has no state is replayed."""
        self._passes.load_state_dict(state)

    def __bool__(self) -> bool:
        return True  # or Python would ask for the length, which a stream may lack

    def __repr__(self) -> str:
        return self._passes.describe("MMDBuffer")


class MMDBuffer(_Buffered):
    """Yields a stream's own samples, in an order in which each run of `batch_size` is balanced.

    It goes where a shuffle buffer goes, before the collate function and inside the loader:

    >>> loader = DataLoader(MMDBuffer(dataset, 32), batch_size=32, collate_fn=pad, num_workers=4)

    Every sample comes once. Each of the loader's workers deals its own part of the source.

    Args:
        samples: Any iterable of single samples, such as an IterableDataset. It may be endless, and
            it sees to its own sharding.
        batch_size: That of the loader. With `max_tokens`, it is the most samples in a batch.
        pool: The batches that are dealt together. Twice as many are held, in each worker.
        features: What makes samples alike: "auto", "pixels", "hog", "standardized", "tokens", a
            field's name or a list of names, or a callable or module on batches of inputs. With
            None, only the classes are balanced.
        labels: "auto", a field's name or position, a function of the sample, or None.
        lengths: So that a batch needs little padding: the name of a field that holds a length or a
            sequence, or a function of the sample.
        max_tokens: The most that a batch's count times its longest length may be. It needs
            `lengths`, and `batches` in place of the buffer itself.
        groups: So that a batch holds one group alone: a field's name, or a function of the sample.
            It too needs `batches`.
        kernel: "gaussian", "laplacian", "exponential", "linear", or a `Kernel`.
        seed: With the source's order and the number of the pass, it decides the batches. It is
            fixed by default, since frameworks that resume or shard a stream by reading it again
            need the same order in every process. None draws it from torch's global generator.
    """

    def __init__(
        self,
        samples: Iterable[Any],
        batch_size: int,
        pool: int = 64,
        *,
        features: Any = "auto",
        labels: Any = "auto",
        lengths: Any = None,
        max_tokens: float | None = None,
        groups: Any = None,
        kernel: str | Kernel = "gaussian",
        seed: int | None = 0,
    ) -> None:
        kind = type(samples)
        indexed = hasattr(kind, "__getitem__") and hasattr(kind, "__len__")
        if isinstance(samples, DataLoader):
            raise TypeError(
                "MMDBuffer goes inside the DataLoader: pass it loader.dataset. For a source of "
                "whole batches, use MMDStream"
            )
        if not isinstance(samples, IterableDataset) and (
            indexed or not isinstance(samples, Iterable)
        ):
            raise TypeError(
                f"MMDBuffer needs a stream of samples, but got a {kind.__name__}. For a map-style "
                "dataset, use DataLoader(dataset, batch_sampler=MMDBatchSampler(dataset, "
                "batch_size)), which gains more"
            )
        for name, given in (("lengths", lengths), ("groups", groups)):
            if not (given is None or isinstance(given, str) or callable(given)):
                raise TypeError(
                    f"A stream has no indices for an array of {name}. Name their field instead"
                )
        budget = check_budget(max_tokens, lengths)
        pool, batch_size = check_int("pool", pool, 2), check_int("batch_size", batch_size, 2)
        self._passes = Passes(
            samples,
            SamplePool(pool, batch_size),
            Dealer(features, labels, as_kernel(kernel), lengths, groups, budget),
            settings={"pool": pool, "batch_size": batch_size}
            | ({"max_tokens": budget} if budget else {}),
            seed=checked_or_drawn(seed),
            seed_is_drawn=seed is None,
            goes_on=isinstance(samples, Iterator),
        )

    @property
    def batches(self) -> "IterableDataset[list[Any]]":
        """The same samples as one list for each batch, for a DataLoader with `batch_size=None`."""
        return _Batches(self._passes)

    def __iter__(self) -> Iterator[Any]:
        if self._passes.dealer.in_cells:
            raise ValueError(
                "With groups= or max_tokens=, the batches vary in size, so single samples would be "
                "cut in the wrong places. Use DataLoader(buffer.batches, batch_size=None)"
            )
        return self._samples()

    def _samples(self) -> Iterator[Any]:
        this = self._passes.next_pass()
        while (batch := this.next_batch()) is not None and (place := this.place) is not None:
            place.served -= len(batch)  # a state counts only the samples that have been taken
            for sample in batch:
                place.served += 1
                yield sample

    def __len__(self) -> int:
        return len(self._passes.source)


class _Batches(_Buffered):
    def __init__(self, passes: Passes) -> None:
        self._passes = passes

    def __iter__(self) -> Iterator[list[Any]]:
        this = self._passes.next_pass()
        while (batch := this.next_batch()) is not None:
            yield batch

    def __len__(self) -> int:
        if self._passes.dealer.in_cells:
            raise TypeError("With groups= or max_tokens=, a buffer's batches have no len()")
        return -(-len(self._passes.source) // self._passes.settings["batch_size"])
