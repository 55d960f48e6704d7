"""The background process plans what the caller would, and leaves the user's job alone."""

import gc
import itertools
import os
import select
import signal
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers import children, run_python

from mmdbatch import MMDBatchSampler
from mmdbatch.planning.planner import Planner

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a thread plans")
X = torch.randn(20_000, 70, generator=torch.Generator().manual_seed(0))


def make(background=True):
    return MMDBatchSampler(X, 250, labels=X[:, 0], keep=0.5, rounds=4, background=background)


def steps(sampler):
    for rows in itertools.chain.from_iterable(itertools.repeat(sampler)):
        sampler.observe(X[rows, 0] + X[rows, 1].sin(), X[rows, 0])
        yield rows


def until_it_is_up(sampler):
    worker = sampler._record._ahead.planning(sampler._record.planner).__self__
    while worker._pipe is None:
        time.sleep(0.01)
    assert worker._known is not None or worker._pipe.poll(120)


def test_it_plans_the_callers_batches_holds_nothing_of_the_job_and_may_die(tmp_path, monkeypatch):
    import h5py

    expected, here, plan = list(itertools.islice(steps(make(False)), 200)), [], Planner.plan
    monkeypatch.setattr(Planner, "plan", lambda *a: here.append(a[1:3]) or plan(*a))
    before, (reader, writer), sampler = children(), os.pipe(), make()
    os.set_inheritable(writer, True)
    run = steps(sampler)
    with h5py.File(tmp_path / "log.h5", "w"):
        batches = [next(run)]
        until_it_is_up(sampler)
    batches += itertools.islice(run, 149)
    assert len(here) <= 4 and sampler.state_dict()
    (child,) = children() - before
    h5py.File(tmp_path / "log.h5", "r").close()
    os.close(writer)
    assert select.select([reader], [], [], 0)[0] and os.getpgid(child) != os.getpgid(0)
    assert "memfd:mmdbatch" in Path(f"/proc/{child}/maps").read_text()
    resumed = make(False)
    resumed.load_state_dict(sampler.state_dict())
    os.kill(child, signal.SIGKILL)
    assert batches + list(itertools.islice(run, 50)) == expected
    assert list(itertools.islice(steps(resumed), 50)) == expected[150:]
    os.close(reader)


def test_a_process_that_plans_otherwise_is_never_believed(monkeypatch):
    monkeypatch.setattr("mmdbatch.solvers.waves.LOOKAHEAD", 0.0)  # which does not reach the child
    before, sampler = children(), make()
    run = steps(sampler)
    batches = [next(run)]
    until_it_is_up(sampler)
    assert batches + list(itertools.islice(run, 59)) == list(
        itertools.islice(steps(make(False)), 60)
    )
    assert children() <= before


def test_a_dropped_sampler_ends_its_process_without_the_collector():
    gc.collect(), gc.disable()
    try:
        before, sampler = children(), make()
        for _ in torch.utils.data.DataLoader(X, batch_sampler=sampler):
            pass
        assert len(children() - before) == 1
        del sampler
        deadline = time.monotonic() + 60  # a plan that is under way must first see that
        while children() - before and time.monotonic() < deadline:
            time.sleep(0.05)
        assert children() <= before
    finally:
        gc.enable()


def test_signals_run_the_handler_once_and_the_process_ends_with_a_killed_parent(tmp_path):
    script = """
import contextlib, glob, os, signal, torch, mmdbatch
os.setpgid(0, 0)
signal.signal(signal.SIGUSR1, lambda *_: open("handled", "a").write("x"))
os.fork = None
sampler = mmdbatch.MMDBatchSampler(torch.randn(20_000, 9), 500, rounds=2, background=True)
children = []
while not children:  # a thread starts the process, which a quick epoch can outrun
    list(sampler)
    for path in glob.glob("/proc/self/task/*/children"):
        with contextlib.suppress(OSError):
            children += open(path).read().split()
os.killpg(0, signal.SIGUSR1)
print(*children, flush=True)
os.kill(os.getpid(), 9)
"""
    (child,) = set(run_python(["-c", script], tmp_path, check=False).stdout.split())

    def runs():
        try:
            return Path(f"/proc/{child}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    deadline = time.monotonic() + 120
    while runs() and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not runs() and (tmp_path / "handled").read_text() == "x"


def test_exit_cancels_a_plan_and_torchs_private_names_are_not_needed(tmp_path):
    script = """
import threading, time, torch
del torch._disable_dynamo
torch.compiler.disable = lambda function: function  # torch's own may need the name
from mmdbatch import MMDBatchSampler
from mmdbatch.solvers import Sweep

started = threading.Event()

class Endless(Sweep):
    def run(self, problem, rng, team):
        while threading.current_thread() is not threading.main_thread():
            started.set(), team.check(), time.sleep(0.01)
        return super().run(problem, rng, team)

sampler = MMDBatchSampler(torch.randn(600, 6), 16, rounds=4, background=True, solver=Endless())
next(iter(sampler)), print(started.wait(60))
"""
    assert run_python(["-c", script], tmp_path).stdout == "True\n"
