"""Progress bars."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm


class _Bar(tqdm):
    monitor_interval = 0  # no thread that outlives the bar


_Bar.set_lock(threading.RLock())  # tqdm's own lock would fix multiprocessing's start method


def progress(items: Iterable[Any], label: str, total: int | None = None) -> Iterable[Any]:
    """A progress bar that appears only once the work has taken a while."""
    bar: Iterable[Any] = _Bar(items, desc=f"mmdbatch: {label}", total=total, delay=5, leave=False)
    return bar
