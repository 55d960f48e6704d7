"""Random streams of our own, and a fence around the global ones."""

import random
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch

from .arguments import check_int


def checked_or_drawn(seed: int | None) -> int:
    """Return the user's seed, or for None draw one as a DataLoader's shuffle does."""
    if seed is None:
        return int(torch.randint(2**31, (), device="cpu"))
    return check_int("seed", seed)


def seeded(seed: int, *path: int) -> np.random.Generator:
    """An independent stream for each (seed, path), so `seed + epoch` cannot collide."""
    return np.random.default_rng(np.random.SeedSequence(seed % 2**64, spawn_key=path))


@contextmanager
def fixed_randomness(seed: int = 0) -> Iterator[None]:
    """Run the user's code on known random states, and put the global ones back afterwards."""
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        restore.callback(torch.set_rng_state, torch.get_rng_state())
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        for gpus in (torch.cuda, torch.xpu):
            if gpus.is_initialized():  # asking any more of them would start them
                restore.callback(gpus.set_rng_state_all, gpus.get_rng_state_all())
                gpus.manual_seed_all(seed)
        if torch.backends.mps.is_available():
            restore.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
            torch.mps.manual_seed(seed)
        yield
