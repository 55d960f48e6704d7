"""The torch protocol: the position, the schedule of rounds, state and the background plan."""

from .batch_sampler import MMDBatchSampler

__all__ = ["MMDBatchSampler"]
