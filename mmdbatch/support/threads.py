"""Run independent jobs side by side, each on one core.

A solve is thousands of small operations. If each is spread over torch's threads, each waits for
the slowest of them, which beside busy loader workers takes a whole time slice.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

T = TypeVar("T")
_default_count = threading.Lock()  # held while the count that new threads get is not the user's


def side_by_side(work: Callable[[int], T], jobs: Sequence[int], stop: threading.Event) -> list[T]:
    """`work(job)` for each job, on as many cores as torch may use. A failure sets `stop`."""
    cores = torch.get_num_threads()
    if cores == 1 or not torch.backends.openmp.is_available():
        return [work(job) for job in jobs]
    waiting = iter(jobs)
    results: dict[int, T] = {}
    errors: list[BaseException] = []

    def serve() -> None:
        try:
            use_cores(1)
            for job in waiting:
                results[job] = work(job)
        except BaseException as error:
            errors.append(error)
            stop.set()

    # Not a ThreadPoolExecutor: at exit it would finish its jobs before they could be cancelled.
    threads = [threading.Thread(target=serve, daemon=True) for _ in jobs[:cores]]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        for thread in filter(threading.Thread.is_alive, threads):  # after a KeyboardInterrupt
            stop.set()
            thread.join()
    if errors:
        raise errors[0]
    return [results[job] for job in jobs]


def on_one_core(work: Callable[[], T]) -> T:
    """`work()`, with the same result to the last bit however many threads torch has."""
    return side_by_side(lambda _: work(), [0], threading.Event())[0]


def use_cores(count: int) -> None:
    """Each new thread of ours calls this before it uses torch, since rounding depends on the count.

    A count belongs to the thread that sets it, but torch also makes it the default of later
    threads. So no default can be relied on, and the one that we replace is put back.
    """
    with _default_count:
        default = torch.get_num_threads()  # else the first operation would apply it again
        if default != count:
            torch.set_num_threads(count)
            restorer = threading.Thread(target=torch.set_num_threads, args=(default,))
            restorer.start()
            restorer.join()


def _renew_lock() -> None:
    """The thread that held it does not exist in a forked child."""
    global _default_count
    _default_count = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)
