"""What stands between the sampler and the training loop."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(kw_only=True)
class Consumer:
    """Holds what is known of one pass through a loader. An adapter tells it."""

    handed: int = 0  # batches that the training loop has received
    reorders: bool = False
    fetches_ahead: int = 0  # batches that the loader's workers are asked for in advance
    dispatches: bool = False  # the first rank fetches for all
    spares_looks: bool = False  # a pass that ends at its first batch costs no epoch
    observes: bool = False  # the adapter calls observe() itself, so the calls need no witness
    released: bool = False  # the sampler's iterator is gone
    # These are known only of a loader that has no adapter:
    dataset_size: int | None = None
    skipped: int = 0  # batches that are thrown away before the loader sees one
    replayed: int = 0  # batches that the loader throws away, to catch up with its last snapshot
    shards: int = 1  # processes between which a wrapper divides the stream

    def delivered(self, length: int) -> int | None:
        """How many of the `length` batches have got past the loader, if that can be told."""
        return min(self.handed, length)

    def miscounts(self, sent: int) -> bool:
        """Whether a wrapper has handed the loader another number of batches than were `sent`."""
        return False

    def release(self) -> None:
        self.released = True

    def gone(self) -> bool:
        """Whether it is known that no more batches will be delivered."""
        return self.released

    def follows(self, earlier: Consumer) -> bool:
        """Whether one iterator of a loader serves both passes, without a break."""
        return False

    def trains(self) -> bool | None:
        """Whether the model trains on this pass, if that is known."""
        return None
