"""Catch wrappers that would silently spoil the batches.

They tell a sampler nothing about themselves, so the only evidence is who calls `iter()`.
"""

from __future__ import annotations

import inspect
from typing import Any


def caller() -> Any:
    """The object whose method called the function that calls this."""
    frame = inspect.currentframe()
    for _ in range(2):
        frame = frame.f_back if frame else None
    return frame.f_locals.get("self") if frame else None


def _rebatches(wrapper: Any, sampler: object) -> bool:
    is_batcher = "BatchSampler" in type(wrapper).__name__
    return is_batcher and getattr(wrapper, "sampler", None) is sampler


def check_batch_stream(wrapper: Any, sampler: object, num_replicas: int) -> None:
    if _rebatches(wrapper, sampler):
        raise ValueError(
            "MMDBatchSampler yields whole batches, but it was passed as sampler=. "
            "Use DataLoader(dataset, batch_sampler=sampler), without batch_size or shuffle"
        )
    shards_again = type(wrapper).__name__ == "BatchSamplerShard" and wrapper.num_processes > 1
    if shards_again and num_replicas > 1:
        raise ValueError(
            "Accelerate shards the batches itself, so most samples would never be seen. "
            "Create MMDBatchSampler without num_replicas and rank"
        )


def check_index_stream(wrapper: Any, stream: object, batch_size: int) -> None:
    if _rebatches(wrapper, stream) and wrapper.batch_size != batch_size:
        raise ValueError(
            f"The loader cuts batches of {wrapper.batch_size}, but the sampler balanced batches "
            f"of {batch_size}. Give both the same batch_size"
        )
