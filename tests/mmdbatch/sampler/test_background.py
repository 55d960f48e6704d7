import threading

import pytest
from helpers.batches import seeded_sampler
from helpers.processes import run_python
from helpers.sample_data import blobs

from mmdbatch.solvers import ADMM

pytestmark = pytest.mark.usefixtures("three_threads")


class Spy(ADMM):
    def run(self, problem, rng):
        Spy.threads.append(threading.current_thread())
        if len(Spy.threads) == Spy.fail_at:
            raise ZeroDivisionError
        return super().run(problem, rng)


@pytest.mark.parametrize("refresh_every", [1, 2])
def test_same_batches_whatever_the_epochs(refresh_every):
    x, labels = blobs()
    options = {"labels": labels, "refresh_every": refresh_every}
    plain, ahead = (seeded_sampler(x, 16, background=flag, **options) for flag in (False, True))
    for epoch in (0, 1, 2, 7, 8):
        plain.set_epoch(epoch), ahead.set_epoch(epoch)
        assert list(plain) == list(ahead)
        if epoch == 7:
            for sampler in (plain, ahead):
                sampler.observe(x[:, :3], labels, indices=range(120))


def test_solves_off_the_main_thread_and_errors_reach_the_caller():
    Spy.threads, Spy.fail_at = [], 3
    sampler = seeded_sampler(blobs()[0], 16, solver=Spy(), background=True)
    list(sampler), list(sampler)
    with pytest.raises(ZeroDivisionError):
        list(sampler)
    assert [thread is threading.main_thread() for thread in Spy.threads] == [True, False, False]
    assert sampler.epoch == 2 and len(list(sampler)) == 8


def test_fork_and_exit_in_mid_solve_are_clean(tmp_path):
    script = """
import os, torch, mmdbatch
sampler = mmdbatch.MMDBatchSampler(torch.randn(600, 9), 16, background=True)
list(sampler)
if not os.fork():
    os._exit(len(list(sampler)))
print(os.waitstatus_to_exitcode(os.wait()[1]), len(list(sampler)))
"""
    done = run_python(["-c", script], tmp_path)
    assert (done.stdout, done.stderr) == ("38 38\n", "")


@pytest.mark.parametrize("named", [False, True])
def test_under_feedback_it_solves_on_what_was_seen_by_the_middle_of_the_epoch(named):
    x, labels = blobs(128)
    Spy.threads, Spy.fail_at = [], None
    ahead = seeded_sampler(x, 16, labels=labels, solver=Spy(), background=True)
    plain = seeded_sampler(x, 16, labels=labels)
    for step, rows in enumerate(ahead):
        ahead.observe(x[rows, :3], labels[rows], indices=rows if named else None)
        if step < 4:
            plain.observe(x[rows, :3], labels[rows], indices=rows)
    plain.set_epoch(1)
    Spy.threads = [thread for thread in Spy.threads if thread is not threading.main_thread()]
    assert list(ahead) == list(plain)
    assert Spy.threads and threading.main_thread() not in Spy.threads


def test_exit_cancels_a_plan_and_torchs_private_names_are_not_needed(tmp_path):
    script = """
import threading, time, torch
del torch._disable_dynamo
torch.compiler.disable = lambda function: function  # torch's own may need the name
from mmdbatch import MMDBatchSampler
from mmdbatch.solvers import Sweep
from mmdbatch.support.threads import check_cancelled

started = threading.Event()

class Endless(Sweep):
    def run(self, problem, rng):
        while threading.current_thread() is not threading.main_thread():
            started.set(), check_cancelled(), time.sleep(0.01)
        return super().run(problem, rng)

sampler = MMDBatchSampler(torch.randn(600, 6), 16, rounds=4, background=True, solver=Endless())
next(iter(sampler)), print(started.wait())
"""
    assert run_python(["-c", script], tmp_path).stdout == "True\n"
