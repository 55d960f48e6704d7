"""Work on other threads, and work on one thread alone.

A solve is thousands of small operations. If each is spread over torch's threads, each waits for
the slowest of them, which beside busy loader workers takes a whole time slice. So a problem is
solved on one thread, and independent problems run side by side.
"""

import atexit
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, Future, wait
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event, Thread
from typing import Generic, TypeVar
from weakref import WeakKeyDictionary

import torch

T = TypeVar("T")
Item = TypeVar("Item")
# The event that cancels this thread's job, and those of the jobs that started it.
_stops: ContextVar[tuple[Event, ...]] = ContextVar("stops", default=())
_started: WeakKeyDictionary[Thread, Event] = WeakKeyDictionary()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run torch on one thread, so that results are the same whatever its thread count is."""
    before = torch.get_num_threads()
    _use_threads(1)
    try:
        yield
    finally:
        _use_threads(before)


def _use_threads(count: int) -> None:
    # Only OpenMP lets the count change. Asking first also keeps a new thread from resetting it.
    if torch.get_num_threads() != count and torch.backends.openmp.is_available():
        torch.set_num_threads(count)


def check_cancelled() -> None:
    """Raise if nobody wants the result of this thread's job any more."""
    if any(stop.is_set() for stop in _stops.get()):
        raise CancelledError


class Job(Generic[T]):
    """Runs `work` on a new thread, with the caller's thread count. Dropping it cancels the work.

    A ThreadPoolExecutor would finish its work at exit, before that could be cancelled.
    """

    def __init__(self, work: Callable[[], T]) -> None:
        self.stop, self.future = Event(), Future[T]()
        given = work, self.future, torch.get_num_threads(), (*_stops.get(), self.stop)
        thread = Thread(target=_run, args=given, name="mmdbatch-solve", daemon=True)
        thread.start()
        _started[thread] = self.stop

    def __del__(self) -> None:
        self.stop.set()


def _run(work: Callable[[], T], future: Future[T], count: int, stops: tuple[Event, ...]) -> None:
    try:
        _stops.set(stops)
        _use_threads(count)
        future.set_result(work())
    except BaseException as error:
        future.set_exception(error)


def side_by_side(work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """Return `work(item)` for each item, on as many cores as torch may use, one for each item."""
    cores, waiting = min(torch.get_num_threads(), len(items)), iter(range(len(items)))

    def serve() -> dict[int, T]:
        return {place: work(items[place]) for place in waiting}

    with single_threaded():
        if cores <= 1:
            return list(serve().values())
        jobs = [Job(serve) for _ in range(cores)]
        try:
            done = wait([job.future for job in jobs], return_when=FIRST_EXCEPTION).done
            results = {place: each for future in done for place, each in future.result().items()}
        finally:  # after an error or an interrupt, the other jobs stop too
            for job in jobs:
                job.stop.set()
    return [results[place] for place in range(len(items))]


def wait_for_jobs() -> None:
    """Return once every thread of ours has ended."""
    for thread in list(_started):
        thread.join()


@atexit.register
def _cancel_jobs() -> None:
    """Stop our threads, since one that is still inside torch at exit aborts the process."""
    for stop in list(_started.values()):
        stop.set()
    wait_for_jobs()


if hasattr(os, "register_at_fork"):
    # A child would inherit whatever BLAS locks a job held, with nobody to release them.
    os.register_at_fork(before=wait_for_jobs)
