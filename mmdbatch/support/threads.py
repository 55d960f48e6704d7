"""Run independent jobs side by side, each on one core.

A solve is thousands of small operations. If each is spread over torch's threads, each waits for
the slowest of them, which beside busy loader workers takes a whole time slice.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

T = TypeVar("T")


def side_by_side(work: Callable[[int], T], jobs: Sequence[int], stop: threading.Event) -> list[T]:
    """`work(job)` for each job, on as many cores as torch may use. A failure sets `stop`."""
    cores = torch.get_num_threads()
    if cores == 1 or not jobs or not torch.backends.openmp.is_available():
        return [work(job) for job in jobs]
    lock = threading.Lock()
    with ThreadPoolExecutor(cores, "mmdbatch-job", _use_one_core, (lock, cores)) as pool:
        try:
            return list(pool.map(work, jobs))
        except BaseException:
            stop.set()
            raise


def _use_one_core(lock: threading.Lock, cores: int) -> None:
    """The count belongs to this thread, but torch also makes it the default of later threads."""
    with lock:
        torch.get_num_threads()  # else the first operation would apply the default again
        torch.set_num_threads(1)
        restorer = threading.Thread(target=torch.set_num_threads, args=(cores,))
        restorer.start()
        restorer.join()
