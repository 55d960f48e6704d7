"""Plan rounds in a forked process.

A round's plan is thousands of small operations. On a thread, each of them takes the GIL from the
training loop, and a quick model then loses more time than the thread has saved.
"""

from __future__ import annotations

import gc
import os
import signal
import sys
import threading
import weakref
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, NoReturn

import torch

from ..planning.planner import Plan, Planner
from ..support.ranks import Team


def can_fork_for(planner: Planner) -> bool:
    """A child cannot use an accelerator, and forking is safe only on Linux."""
    in_rounds = planner.balances and planner.mode.one_core
    return in_rounds and planner.geometry.points.is_cpu and sys.platform == "linux"


class Worker:
    """Owns a child process, which shares the planner's memory as a DataLoader's workers do."""

    def __init__(self, planner: Planner) -> None:
        self.planner, self._lock, self._parent = planner, threading.Lock(), os.getpid()
        planner.geometry.make_factor()  # the child, on one thread, would round it differently
        self._pipe, theirs = Pipe()
        with theirs, suppress(OSError):  # without a child the pipe is dead, and we plan here
            if not (child := os.fork()):
                self._pipe.close()
                _serve(planner, theirs)
            weakref.finalize(self, _end, child, self._parent)

    def serves(self, planner: Planner) -> bool:
        return planner is self.planner and os.getpid() == self._parent

    def plan(self, *arguments: Any) -> Plan:
        """As `Planner.plan`. What fails there is done again here, where it can raise."""
        with self._lock, suppress(OSError, EOFError):
            self._pipe.send(arguments[:-1])
            if isinstance(plan := self._pipe.recv(), Plan):
                return plan
        return self.planner.plan(*arguments)


def _serve(planner: Planner, pipe: Connection) -> NoReturn:
    try:
        gc.freeze()  # or it would run the finalisers of the parent's objects
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        torch.set_num_threads(1)
        while True:
            arguments, plan = pipe.recv(), None
            with suppress(Exception):
                plan = planner.plan(*arguments, Team())  # type: ignore[call-arg]
            pipe.send(plan)
    finally:
        os._exit(0)


def _end(child: int, parent: int) -> None:
    if os.getpid() == parent:
        with suppress(OSError):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
