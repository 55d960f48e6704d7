"""Balanced batches from a source that has no indices, one pool at a time."""

from .buffer import MMDBuffer
from .stream import MMDStream

__all__ = ["MMDBuffer", "MMDStream"]
