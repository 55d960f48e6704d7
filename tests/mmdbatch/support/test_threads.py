"""torch gives a new thread the count that any thread set last. No plan may depend on that."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers.processes import HANGS_AFTER
from helpers.sample_data import blobs

from mmdbatch import MMDBatchSampler
from mmdbatch.solvers import Sweep
from mmdbatch.support.threads import check_cancelled, side_by_side, single_threaded, wait_for_jobs

pytestmark = pytest.mark.usefixtures("three_threads")


def on_a_new_thread(work, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


def test_a_background_plan_has_the_callers_threads_whatever_another_thread_has_set():
    counts = []

    class Spy(Sweep):
        orders_batches = True  # so that the plan starts no thread of its own

        def run(self, problem, rng):
            counts.append(torch.get_num_threads())
            return super().run(problem, rng)

    sampler = MMDBatchSampler(blobs()[0], 16, solver=Spy(), background=True)
    on_a_new_thread(torch.set_num_threads, 1)  # as a loader's thread for pinning memory does
    list(sampler), list(sampler)
    assert counts[:2] == [3, 3]


def test_one_thread_is_used_only_within_the_block():
    with pytest.raises(ZeroDivisionError), single_threaded():
        assert torch.get_num_threads() == 1
        raise ZeroDivisionError
    assert torch.get_num_threads() == on_a_new_thread(torch.get_num_threads) == 3


def test_items_run_side_by_side_on_one_thread_each():
    all_started = threading.Barrier(3)

    def work(item):
        all_started.wait(HANGS_AFTER)
        return item, torch.get_num_threads()

    assert side_by_side(work, "abcdef") == [(item, 1) for item in "abcdef"]
    assert torch.get_num_threads() == on_a_new_thread(torch.get_num_threads) == 3


def test_a_failure_cancels_the_other_items_and_reaches_the_caller():
    def work(item):
        while item:
            check_cancelled(), time.sleep(0.01)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        side_by_side(work, [1, 0, 1])
    wait_for_jobs()
