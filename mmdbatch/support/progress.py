"""Progress bars."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm

from .ranks import is_first_rank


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
