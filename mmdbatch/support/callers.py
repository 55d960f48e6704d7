"""Who is calling, so that a warning can point at the user's own line."""

from __future__ import annotations

import inspect
import warnings
from types import FrameType

LIBRARIES = {
    *("mmdbatch", "torch", "torchdata", "tqdm", "contextlib", "functools", "dataclasses"),
    *("lightning", "lightning_fabric", "lightning_utilities", "pytorch_lightning"),
    *("accelerate", "transformers", "trl"),
}


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest line that belongs neither to us nor to a library that calls us."""
    packages = [module_of(frame).partition(".")[0] for frame in frames()]
    depth = next((k for k, package in enumerate(packages) if package not in LIBRARIES), 1)
    warnings.warn(message, category, stacklevel=depth + 1)


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def frames() -> list[FrameType]:
    """From the function that asks, outwards."""
    found, frame = [], inspect.currentframe()
    while frame and (frame := frame.f_back):
        found.append(frame)
    return found
