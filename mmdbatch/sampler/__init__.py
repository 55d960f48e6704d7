"""The torch protocol: where the loop stands, the planned rounds, and the state."""

from .batch_sampler import MMDBatchSampler

__all__ = ["MMDBatchSampler"]
