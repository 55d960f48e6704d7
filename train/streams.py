"""Pass shuffled batches through MMDStream or MMDBuffer, as if the data could not be indexed."""

from collections.abc import Iterable, Iterator
from typing import Any

from torch.utils.data import DataLoader, IterableDataset, get_worker_info

from mmdbatch import Kernel, MMDBuffer, MMDStream

from .config import Config
from .loading import make_loader
from .samplers import input_features


class _Shards(IterableDataset[Any]):
    """Yields single samples as (input, label, row). The workers take the batches in turn."""

    def __init__(self, dataset: Any, batches: list[list[int]]) -> None:
        self._dataset, self._batches = dataset, batches

    def __iter__(self) -> Iterator[Any]:
        worker = get_worker_info()
        assert worker is not None
        for batch in make_loader(self._dataset, self._batches[worker.id :: worker.num_workers]):
            yield from zip(*batch, strict=True)


def streamed(loader: Iterable[Any], config: Config, epoch: int) -> Iterable[Any]:
    """Return the loader, with a stream around it if the config has a `pool`."""
    if not config.pool:
        return loader
    stream = MMDStream(loader, config.pool, independent_rows=True, **_settings(config))
    stream.set_epoch(epoch)
    return stream


def buffered(dataset: Any, order: Iterable[list[int]], config: Config, epoch: int) -> Iterator[Any]:
    """Yield the batches of a loader whose workers each have a buffer."""
    samples = _Shards(dataset, list(order))
    buffer = MMDBuffer(samples, config.batch_size, config.pool, **_settings(config))
    buffer.set_epoch(epoch)
    for inputs, labels, rows in DataLoader(buffer, config.batch_size, num_workers=config.buffers):
        yield inputs, labels, rows.tolist()


def _settings(config: Config) -> dict[str, Any]:
    return {
        "features": None if config.features == "none" else input_features(config),
        "labels": 1 if config.labels else None,
        "kernel": Kernel(config.kernel, rank=config.kernel_rank or None),
        "seed": config.seed,
    }
