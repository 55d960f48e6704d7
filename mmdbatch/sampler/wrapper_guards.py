"""Catch wrappers that would silently spoil the batches, or a resume."""

from __future__ import annotations

import warnings
from typing import Any

from .consumer import callers


def _rebatcher(found: dict[str, Any], sampler: object) -> Any:
    batchers = (wrapper for name, wrapper in found.items() if "BatchSampler" in name)
    return next((each for each in batchers if getattr(each, "sampler", None) is sampler), None)


def check_batch_stream(sampler: object, num_replicas: int, dispatched: bool) -> None:
    found = callers()
    if _rebatcher(found, sampler) is not None:
        raise ValueError(
            "MMDBatchSampler yields whole batches, but it was passed as sampler=. "
            "Use DataLoader(dataset, batch_sampler=sampler), without batch_size or shuffle"
        )
    shards_again = getattr(found.get("BatchSamplerShard"), "num_processes", 1) > 1
    if num_replicas > 1 and (shards_again or ("DataLoaderDispatcher" in found and not dispatched)):
        raise ValueError(
            "Accelerate shards the batches itself, so most samples would never be seen. Create "
            "MMDBatchSampler without num_replicas and rank, or use "
            "mmdbatch.integrations.for_accelerate"
        )
    if "_DatasetSamplerWrapper" in found:
        fix = "Use mmdbatch.integrations.for_lightning, or use_distributed_sampler=False"
        if num_replicas > 1:
            raise ValueError(
                f"Lightning shards the samples again, and most would never be seen. {fix}"
            )
        warnings.warn(
            f"Lightning deals out single samples, which undoes the batches. {fix}", stacklevel=3
        )


def check_index_stream(stream: object, batch_size: int) -> None:
    wrapper = _rebatcher(callers(), stream)
    if wrapper is not None and wrapper.batch_size != batch_size:
        raise ValueError(
            f"The loader cuts batches of {wrapper.batch_size}, but the sampler balanced batches "
            f"of {batch_size}. Give both the same batch_size"
        )


def warn_of_inexact_resume(cause: str, adapter: str | None) -> None:
    warnings.warn(
        f"{cause}. For an exact resume, use mmdbatch.integrations.{adapter}", stacklevel=4
    )
