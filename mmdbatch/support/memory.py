"""Refuse work that cannot fit, before it starts."""

from contextlib import suppress
from pathlib import Path

import psutil
import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(floats: float, device: torch.device, what: str, fix: str) -> None:
    """Raise if `floats` float32 values would take over half the memory of `device`."""
    limit = _total_bytes(device) / 2
    if 4 * floats > limit:
        raise MemoryError(
            f"{what} would take {4 * floats / 1e9:,.1f} GB. The limit is half the memory of "
            f"{device}, which is {limit / 1e9:,.1f} GB. {fix}"
        )


def _total_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        return float(torch.cuda.get_device_properties(device).total_memory)
    limits = [float(psutil.virtual_memory().total)]
    with suppress(ImportError):  # Windows has no `ulimit -v`
        import resource

        if (most := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(most)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)
