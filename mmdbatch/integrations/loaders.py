"""What all adapters ask of a loader."""

from __future__ import annotations

from typing import Any

from ..sampler import MMDBatchSampler


def sampler_of(loader: Any) -> MMDBatchSampler:
    sampler = getattr(loader, "batch_sampler", None)
    if not isinstance(sampler, MMDBatchSampler):
        raise TypeError(
            "The adapter needs a plain DataLoader(dataset, batch_sampler=MMDBatchSampler(...)), "
            f"but got a {type(loader).__name__} whose batch_sampler is a {type(sampler).__name__}"
        )
    return sampler
