"""Warnings that point at the user's own line, and progress bars."""

import inspect
import sys
import threading
import warnings
from collections.abc import Iterable
from types import FrameType
from typing import Any

from tqdm.auto import tqdm

from .ranks import is_first_rank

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


class _Bar(tqdm):
    monitor_interval = 0  # no thread that outlives the bar


_Bar.set_lock(threading.RLock())  # tqdm's own lock would fix multiprocessing's start method


def progress(items: Iterable[Any], label: str, total: int | None = None) -> Iterable[Any]:
    """A progress bar that appears only once the work has taken a while, and somebody can see it."""
    if not (is_first_rank() and _is_watched()):
        return items
    bar: Iterable[Any] = _Bar(items, desc=f"mmdbatch: {label}", total=total, delay=5, leave=False)
    return bar


def _is_watched() -> bool:
    """On a terminal or in a notebook, and not in a log file."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def calling_modules() -> set[str]:
    return {module_of(frame) for frame in frames()}
