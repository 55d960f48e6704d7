"""The torch protocol: where the loop stands, the planned rounds, and the state."""

from .sampler import MMDBatchSampler

__all__ = ["MMDBatchSampler"]
