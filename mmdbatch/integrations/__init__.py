"""Adapters that give a trainer sharding, epochs, feedback and an exact resume.

None imports its framework until it is called.
"""

from ..sampler import MMDBatchSampler
from .accelerate import for_accelerate
from .fabric import for_fabric
from .lightning import for_lightning
from .transformers import for_transformers

__all__ = ["MMDBatchSampler", "for_accelerate", "for_fabric", "for_lightning", "for_transformers"]
