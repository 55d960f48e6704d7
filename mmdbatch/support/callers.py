"""The only code that looks at the stack.

A plain DataLoader tells a sampler nothing about itself, so the only evidence of how far it has
fetched ahead is who is calling. Warnings look there too, for the user's own line.
"""

from __future__ import annotations

import inspect
import warnings
from types import FrameType
from typing import Any

_ITERATING = {
    "__iter__",
    "__next__",
    "__getitem__",
    "_next_index",
    "_iter_with_split",
    "_iter_with_no_split",
    "reset",
}
_LIBRARIES = {
    *("mmdbatch", "torch", "torchdata", "tqdm", "contextlib", "functools", "dataclasses"),
    *("lightning", "lightning_fabric", "lightning_utilities", "pytorch_lightning"),
    *("accelerate", "transformers", "trl"),
}


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line that belongs neither to us nor to a library that calls us."""
    packages = [_module(frame).partition(".")[0] for frame in _frames()]
    depth = next((k for k, package in enumerate(packages) if package not in _LIBRARIES), 1)
    warnings.warn(message, category, stacklevel=depth + 1)


def calling_modules() -> set[str]:
    return {_module(frame) for frame in _frames()}


def iterating() -> dict[str, Any]:
    """By class name, the objects that are iterating in order to get here."""
    found: dict[str, Any] = {}
    for frame in _frames():
        if frame.f_code.co_name in _ITERATING or _module(frame).endswith(".loops.fit_loop"):
            owner = frame.f_locals.get("self")
            found.setdefault(type(owner).__name__, owner)
    return found


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _frames() -> list[FrameType]:
    """From the function that asks, outwards."""
    frames, frame = [], inspect.currentframe()
    while frame and (frame := frame.f_back):
        frames.append(frame)
    return frames
