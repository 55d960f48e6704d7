"""Plan rounds in a fresh interpreter.

A round's plan is thousands of small operations. On a thread, each of them takes the GIL from the
training loop, and a quick model then loses more time than the thread has saved.

It is a plain subprocess. A fork would hold the user's files, memory and signal handlers, and the
pools of multiprocessing and loky start tracker processes that outlive the sampler.
"""

from __future__ import annotations

import mmap
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection, Pipe
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..feedback.changes import Changes
from ..feedback.ledger import Ledger
from ..planning.planner import Plan, Planner
from ..planning.selection import Visits
from ..support.ranks import Team

FEWEST_SAMPLES = 20_000  # a smaller set's plans take less time than it takes to import torch
_POLL_SECONDS = 0.05  # between two looks at whether the plan has been cancelled
_PROGRAM = "import sys; from mmdbatch.sampler.worker import serve; serve(*map(int, sys.argv[1:]))"


def is_worth_a_process(planner: Planner) -> bool:
    """It needs the factor on the host, shared memory, and a solver that it can import."""
    if not (planner.balances and planner.mode.one_core and planner.samples.n >= FEWEST_SAMPLES):
        return False
    lasting = planner.geometry.points.is_cpu and planner.replaced_points is None
    importable = type(planner.solver).__module__.startswith("mmdbatch.")
    return lasting and importable and hasattr(os, "memfd_create") and not hasattr(sys, "frozen")


class Worker:
    """Owns a child process. Until that is up, and whenever it fails, the caller plans."""

    def __init__(self, planner: Planner) -> None:
        self._planner, self._lock = planner, threading.Lock()
        self._pipe: Connection | None = None
        self._known: Ledger | None = None  # the child's, once it is up
        self._owed = 0  # answers; those to cancelled plans are thrown away
        self._child: subprocess.Popen[bytes] | None = None
        self._parent = os.getpid()
        self.trusted = self._closed = False

    def plan(
        self, solve: int, part: int, ledger: Ledger, visits: Visits | None, team: Team
    ) -> Plan:
        """As `Planner.plan`. What fails there is done again here, where it can raise."""
        with self._lock:
            asked = not self._closed and self._ask(solve, part, ledger, visits)
            if asked and self.trusted and (theirs := self._answer(team)) is not None:
                return theirs
            ours = self._planner.plan(solve, part, ledger, visits, team)
            if asked and not self.trusted:
                # Settings such as the precision of matrix products do not reach a new process.
                theirs = self._answer(team)
                self.trusted = theirs is not None and np.array_equal(theirs.order, ours.order)
                if not self.trusted:
                    self.close()
            return ours

    def _ask(self, solve: int, part: int, ledger: Ledger, visits: Visits | None) -> bool:
        try:
            if self._pipe is None:
                self._pipe = self._start()
            if self._known is None:
                if not self._pipe.poll():
                    return False
                self._pipe.recv_bytes()
                factor, light = self._planner.geometry.make_factor(), self._planner.geometry.light()
                _send(
                    self._pipe, (replace(self._planner, samples=light), factor.shape, factor.dtype)
                )
            while self._owed:  # or both could wait to write
                self._pipe.recv_bytes()
                self._owed -= 1
            _send(self._pipe, (solve, part, Changes.between(self._known, ledger), visits))
        except (OSError, EOFError):
            self.close()
            return False
        self._known, self._owed = ledger, 1
        return True

    def _answer(self, team: Team) -> Plan | None:
        assert self._pipe is not None
        try:
            while not self._pipe.poll(_POLL_SECONDS):
                team.check()
            self._owed = 0
            plan: Plan | None = _receive(self._pipe)
        except (OSError, EOFError):
            self.close()
            return None
        return plan

    def _start(self) -> Connection:
        geometry, (ours, theirs) = self._planner.geometry, Pipe()
        factor = geometry.make_factor()  # the child, on one thread, would round it differently
        with theirs, open(os.memfd_create("mmdbatch"), "w+b") as memory:
            memory.write(factor.contiguous().numpy().data)
            memory.flush()
            geometry.use_factor(_mapped(memory.fileno(), factor.shape, factor.dtype))
            files = theirs.fileno(), memory.fileno()
            paths = os.pathsep.join(map(os.path.abspath, sys.path))
            threads = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS"], "1")
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, *map(str, files)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=files,
                env={**os.environ, **threads, "PYTHONPATH": paths},
                start_new_session=True,  # signals to the job's group are not for it
            )
        if self._closed:  # by another thread, while it was starting
            self.close()
        return ours

    def close(self) -> None:
        self._closed = True
        if self._child is not None and os.getpid() == self._parent:  # not in a loader's worker
            self._child.kill()
            self._child.wait()


def serve(pipe_file: int, memory_file: int) -> None:
    """The child's program. It ends when the other end of the pipe closes."""
    pipe, ledger = Connection(pipe_file), None
    with suppress(EOFError, OSError):
        pipe.send_bytes(b"up")
        planner, shape, dtype = _receive(pipe)
        planner.geometry.use_factor(_mapped(memory_file, shape, dtype))
        while True:
            solve, part, changes, visits = _receive(pipe)
            ledger, plan = changes.applied_to(ledger), None
            with suppress(Exception):
                plan = planner.plan(solve, part, ledger, visits, Team())
            _send(pipe, plan)


def _mapped(file: int, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    return torch.frombuffer(mmap.mmap(file, 0), dtype=dtype).view(shape)


def _send(pipe: Connection, message: object) -> None:
    # Not pipe.send, for which torch would move each tensor to shared memory of its own.
    pipe.send_bytes(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))


def _receive(pipe: Connection) -> Any:
    return pickle.loads(pipe.recv_bytes())
