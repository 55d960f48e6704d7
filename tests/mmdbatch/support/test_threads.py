"""torch gives a new thread the count that any thread set last. No plan may depend on that."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers.processes import HANGS_AFTER, run_python
from helpers.sample_data import blobs

from mmdbatch import MMDBatchSampler
from mmdbatch.solvers import Sweep
from mmdbatch.support.threads import Job, on_one_core

pytestmark = pytest.mark.usefixtures("three_threads")


def on_a_new_thread(work, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


def test_a_background_plan_has_the_callers_threads_whatever_another_thread_has_set():
    counts = []

    class Spy(Sweep):
        orders_batches = True  # so that the plan starts no thread of its own

        def run(self, problem, rng, team):
            counts.append(torch.get_num_threads())
            return super().run(problem, rng, team)

    sampler = MMDBatchSampler(blobs()[0], 16, solver=Spy(), background=True)
    on_a_new_thread(torch.set_num_threads, 1)  # as a loader's thread for pinning memory does
    list(sampler), list(sampler)
    assert counts[:2] == [3, 3]


def test_the_count_that_new_threads_get_is_left_as_it_was():
    on_a_new_thread(torch.set_num_threads, 2)
    assert on_one_core(torch.get_num_threads) == 1
    assert Job(lambda _: torch.get_num_threads()).result() == 3
    assert on_a_new_thread(torch.get_num_threads) == 2


def test_a_plan_that_starts_while_another_takes_one_core_keeps_its_threads(monkeypatch):
    lowered, set_num_threads = threading.Event(), torch.set_num_threads

    def slowly(count):
        set_num_threads(count)
        if count == 1:
            lowered.set()
            time.sleep(0.2)

    monkeypatch.setattr(torch, "set_num_threads", slowly)
    first = Job(lambda _: on_one_core(torch.get_num_threads))
    assert lowered.wait(HANGS_AFTER)
    second = Job(lambda _: (torch.get_num_threads(), on_one_core(torch.get_num_threads)))
    assert (first.result(), second.result()) == (1, (3, 1))
    assert on_a_new_thread(torch.get_num_threads) == 3


def test_a_fork_while_another_thread_takes_one_core_can_take_one_too(tmp_path):
    script = """
import os, signal, threading, torch
from mmdbatch.support.threads import on_one_core
torch.set_num_threads(3)
lowering, forked, original = threading.Event(), threading.Event(), torch.set_num_threads
torch.set_num_threads = lambda count: (lowering.set(), forked.wait(), original(count))
other = threading.Thread(target=on_one_core, args=(int,))
other.start(), lowering.wait()
child, torch.set_num_threads = os.fork(), original
if not child:
    signal.alarm(30)
    os._exit(on_one_core(torch.get_num_threads))
forked.set(), other.join()
print(os.waitstatus_to_exitcode(os.wait()[1]))
"""
    assert run_python(["-c", script], tmp_path).stdout == "1\n"
