"""The engine: the ℓ1/2-ADMM places stripes of samples into batches, one stripe after another."""

from .backends import backend_for, place, widest_stripe
from .contract import Backend, Schedule, Stripes

__all__ = ["Backend", "Schedule", "Stripes", "backend_for", "place", "widest_stripe"]
