"""The torch protocol: epochs, feedback, state and the background solve."""

from .batch_sampler import MMDBatchSampler

__all__ = ["MMDBatchSampler"]
