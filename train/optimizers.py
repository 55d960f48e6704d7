"""Optimisers, and the rate at each step."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

# WSGD and WMSGD are as in the paper's code.
_DECAY = {"wsgd": 1e-4, "wmsgd": 1e-4, "nesterov": 5e-4, "adamw": 0.01}
_PEAK = 0.15


def make_optimizer(
    name: str, parameters: Iterable[Tensor], lr: float, weight_decay: float | None = None
) -> torch.optim.Optimizer:
    decay = _DECAY.get(name, 0) if weight_decay is None else weight_decay
    if name in ("adam", "adamw"):
        kind = torch.optim.Adam if name == "adam" else torch.optim.AdamW
        return kind(parameters, lr, weight_decay=decay, fused=True)
    if name == "nesterov":
        return torch.optim.SGD(parameters, lr, 0.9, weight_decay=decay, nesterov=True, fused=True)
    return torch.optim.SGD(parameters, lr, 0.9 if name == "wmsgd" else 0, weight_decay=decay)


def rate_factor(schedule: str, done: float) -> float:
    """The share of the peak rate, once the share `done` of all steps has been taken."""
    if schedule == "cosine":
        return (1 + math.cos(math.pi * done)) / 2
    if schedule == "one-cycle":
        return min(done / _PEAK, (1 - done) / (1 - _PEAK))
    return 0.1 ** ((done >= 0.5) + (done >= 0.75)) if schedule == "step" else 1.0
