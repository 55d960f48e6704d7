"""Our threads: one for a job in the background, and one for each core that jobs may share.

A solve is thousands of small operations. If each is spread over torch's threads, each waits for
the slowest of them, which beside busy loader workers takes a whole time slice.
"""

from __future__ import annotations

import atexit
import os
import threading
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import torch

T = TypeVar("T")
_default_count = threading.Lock()  # held while the count that new threads get is not the user's


class _Thread(threading.Thread, Generic[T]):
    """Runs `work` on `cores` cores. Setting `stop` asks the work to end."""

    def __init__(self, work: Callable[[], T], cores: int, stop: threading.Event, ahead: bool):
        super().__init__(name="mmdbatch-solve", daemon=True)
        self.stop, self.ahead, self._done = stop, ahead, threading.Event()
        self._work, self._cores = [work], cores
        self.results, self.errors = list[T](), list[BaseException]()

    def run(self) -> None:
        try:
            use_cores(self._cores)
            self.results.append(self._work.pop()())
        except BaseException as error:
            self.errors.append(error)
        finally:
            self._done.set()

    def wait(self) -> None:
        # Up to Python 3.12, a join() that a signal interrupts marks a running thread as ended.
        if self in threading.enumerate():
            self._done.wait()
            self.join()


class Job(Generic[T]):
    """Owns a thread with the caller's cores. `work` gets an event, which dropping the job sets."""

    def __init__(self, work: Callable[[threading.Event], T]) -> None:
        stop = self._stop = threading.Event()
        self._thread = _Thread(lambda: work(stop), torch.get_num_threads(), stop, ahead=True)
        self._thread.start()

    def result(self) -> T:
        """Wait for the work, and return its result or raise its error."""
        self._thread.wait()
        if self._thread.errors:
            raise self._thread.errors[0]
        return self._thread.results[0]

    def __del__(self) -> None:
        self._stop.set()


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
            for job in waiting:
                results[job] = work(job)
        except BaseException as error:
            errors.append(error)  # before the others are stopped, whose errors only say so
            stop.set()

    # Not a ThreadPoolExecutor: at exit it would finish its jobs before they could be cancelled.
    threads = [_Thread(serve, 1, stop, ahead=False) for _ in jobs[:cores]]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.wait()
    except BaseException:  # such as a KeyboardInterrupt
        stop.set()
        for thread in threads:
            thread.wait()
        raise
    errors += [error for thread in threads for error in thread.errors]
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


def _ours() -> list[_Thread[object]]:
    others = set(threading.enumerate()) - {threading.current_thread()}
    return [thread for thread in others if isinstance(thread, _Thread)]


def wait_for_jobs() -> None:
    for thread in _ours():
        if thread.ahead:
            thread.wait()


@atexit.register
def _stop_all() -> None:
    """A daemon thread that is still inside torch at exit aborts the process."""
    for thread in _ours():
        thread.stop.set()
    for thread in _ours():
        thread.wait()


def _renew_lock() -> None:
    """The thread that held it does not exist in a forked child."""
    global _default_count
    _default_count = threading.Lock()


if hasattr(os, "register_at_fork"):
    # A child would inherit whatever BLAS locks a job held, with nobody to release them.
    os.register_at_fork(before=wait_for_jobs, after_in_child=_renew_lock)
