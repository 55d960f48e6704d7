"""Make one plan while the current round trains, on a thread or in a process behind it."""

from __future__ import annotations

import atexit
import os
import threading
import weakref
from collections.abc import Callable
from typing import Generic, TypeVar

import torch

from ..feedback.ledger import Ledger
from ..planning.planner import Plan, Planner
from ..planning.selection import Visits
from ..support.ranks import Team
from ..support.threads import use_cores
from .worker import Worker, is_worth_a_process

T = TypeVar("T")
Planning = Callable[[int, int, Ledger, Visits | None, Team], Plan]
_running: dict[threading.Thread, threading.Event] = {}


class Ahead:
    """Owns the choice of where plans are made ahead of their time. A copy starts with none."""

    def __init__(self) -> None:
        self._chosen: tuple[Planner, int, Planning] | None = None
        self._close: Callable[[], object] = lambda: None

    def planning(self, planner: Planner) -> Planning:
        chosen = self._chosen
        if chosen is None or chosen[0] is not planner or chosen[1] != os.getpid():
            self._close()
            plan: Planning = planner.plan
            if is_worth_a_process(planner):
                # Not left to the worker's own end: a cancelled plan's traceback can hold that.
                worker = Worker(planner)
                plan, self._close = worker.plan, weakref.finalize(self, worker.close)
            chosen = self._chosen = planner, os.getpid(), plan
        return chosen[2]

    def __reduce__(self) -> tuple[type[Ahead], tuple[()]]:
        return Ahead, ()


class Job(Generic[T]):
    """Owns a thread, which it cancels when it is dropped. The work gets the caller's cores."""

    def __init__(self, work: Callable[[Team], T]) -> None:
        self._stop = threading.Event()
        self._result: list[T] = []
        self._errors: list[BaseException] = []
        # The thread holds no reference to the job, so a dropped job cancels itself.
        self._thread = threading.Thread(
            target=_run,
            args=(work, torch.get_num_threads(), self._stop, self._result, self._errors),
            name="mmdbatch-solve",
            daemon=True,
        )
        _running[self._thread] = self._stop
        self._thread.start()

    def result(self) -> T:
        """Wait for the work, and return its result or raise its error."""
        self._thread.join()
        if self._errors:
            raise self._errors[0]
        return self._result[0]

    def __del__(self) -> None:
        self._stop.set()


def _run(
    work: Callable[[Team], T],
    cores: int,
    stop: threading.Event,
    result: list[T],
    errors: list[BaseException],
) -> None:
    try:
        use_cores(cores)
        result.append(work(Team(stops=(stop,))))
    except BaseException as error:
        errors.append(error)
    finally:
        del _running[threading.current_thread()]


def _wait_for_all() -> None:
    for thread in list(_running):
        if thread.is_alive() and thread is not threading.current_thread():
            thread.join()


@atexit.register
def _stop_all() -> None:
    """A daemon thread that is still inside torch at exit aborts the process."""
    for stop in list(_running.values()):
        stop.set()
    _wait_for_all()


if hasattr(os, "register_at_fork"):
    # A child would inherit whatever BLAS locks the thread held, with nobody to release them.
    os.register_at_fork(before=_wait_for_all)
