"""Random streams of our own, and a fence around the global ones."""

from __future__ import annotations

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def seeded(seed: int, *path: int) -> np.random.Generator:
    """An independent stream for each (seed, path), so `seed + epoch` cannot collide."""
    return np.random.default_rng(np.random.SeedSequence(seed % 2**64, spawn_key=path))


@contextmanager
def fixed_randomness(seed: int = 0) -> Iterator[None]:
    """Run the user's code on known random states, and put the global ones back afterwards."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    gpus = [torch.cuda.current_device()] if torch.cuda.is_initialized() else []
    try:
        with torch.random.fork_rng(gpus):
            random.seed(seed)
            np.random.seed(seed % 2**32)
            torch.default_generator.manual_seed(seed)
            if gpus:
                torch.cuda.manual_seed(seed)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
