"""Progress bars."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm


def progress(items: Iterable[Any], label: str, total: int | None = None) -> Iterable[Any]:
    """A progress bar that appears only once the work has taken a while."""
    bar: Iterable[Any] = tqdm(items, desc=f"mmdbatch: {label}", total=total, delay=5, leave=False)
    return bar
