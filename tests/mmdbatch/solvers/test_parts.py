"""Large problems: the relaxation splits, and sweeps fill the parts side by side."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import flat

from mmdbatch import Kernel, MMDBatchSampler, partition
from mmdbatch.planning.planner import Planner
from mmdbatch.solvers import ADMM
from mmdbatch.solvers.problem import Outcome
from mmdbatch.solvers.prox import half_prox

X = np.random.default_rng(0).normal(size=(9000, 24)) / np.sqrt(np.arange(1, 25))


def error(batches):
    return sum(np.square((X[batch] - X.mean(0)).sum(0)).sum() for batch in batches)


def test_the_admms_split_beats_a_random_one(monkeypatch):
    ours = partition(X, 60, kernel="linear")
    monkeypatch.setattr("mmdbatch.solvers.base.split", lambda problem, *_: Outcome(problem.start))
    assert error(ours) < 0.95 * error(partition(X, 60, kernel="linear"))


@pytest.mark.parametrize("batch_size", [5, 64])
def test_parts_keep_each_batchs_size_and_share_of_each_class(batch_size):
    labels = (12 * np.random.rand(9000) ** 4).astype(int)
    batches = partition(X, batch_size, labels=labels, kernel=Kernel(rank=32)).batches
    assert sorted(flat(batches)) == list(range(9000))
    assert {len(batch) for batch in batches[:-1]} == {batch_size}
    for batch in batches:
        share = np.bincount(labels) * len(batch) / 9000
        assert (abs(np.bincount(labels[batch], minlength=12) - share) <= 1).all()


def test_threads_change_neither_the_batches_nor_the_users_settings():
    sampler, before, epochs = MMDBatchSampler(X, 60, kernel="linear"), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            sampler.set_epoch(7), list(sampler), sampler.set_epoch(0)
            epochs.append({frozenset(batch) for batch in sampler})
            with ThreadPoolExecutor(1) as later:
                assert later.submit(torch.get_num_threads).result() == threads
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert epochs[0] == epochs[1]


@pytest.mark.parametrize("feedback", [False, True])
def test_the_probe_is_fitted_only_if_it_is_read(feedback, monkeypatch):
    fits, labels = [], (X[:, 0] > 0).astype(int)
    monkeypatch.setattr(
        "mmdbatch.kernel.geometry.probe_residuals",
        lambda *_: fits.append(1) or torch.ones(9000, 2),
    )
    sampler = MMDBatchSampler(X, 900, labels=labels, kernel=Kernel(rank=8), solver="sweep")
    list(sampler)
    if feedback:
        sampler.observe(X[:, :2], labels, indices=range(9000))
    sampler.set_features(X[:, :5])
    list(sampler)
    assert len(fits) == 2 - feedback


@pytest.mark.parametrize("solver", ["admm", "sweep"])
@pytest.mark.parametrize(
    ("n", "batch_size", "options"),
    [
        (300, 30, {}),
        (2500, 1250, {}),
        (2500, 100, {}),
        (2500, 10, {}),
        (2500, 50, {"keep": 0.5}),
        (2500, 50, {"keep": 0.5, "rounds": 4}),
        (300, 10, {"rounds": 3}),
    ],
    ids=str,
)
def test_admm_runs_the_admm_in_every_solve_and_sweep_in_none(
    n, batch_size, options, solver, monkeypatch
):
    iterations, plan = [], Planner.plan

    def counted(*arguments):
        iterations[-1] += 1
        return half_prox(*arguments)

    monkeypatch.setattr("mmdbatch.solvers.iteration.half_prox", counted)
    monkeypatch.setattr(Planner, "plan", lambda *a: iterations.append(0) or plan(*a))
    labels = X[:n, :3].argmax(1)
    sampler = MMDBatchSampler(X[:n, :4], batch_size, labels=labels, solver=solver, **options)
    for _ in range(3):
        for rows in sampler:
            sampler.observe(X[rows, :3], labels[rows])
    assert len(iterations) == 3 * sampler.rounds
    assert min(iterations) >= 8 if solver == "admm" else not any(iterations)


@pytest.mark.parametrize("batch_size", [900, 200, 60])
def test_asking_for_the_history_changes_no_batch(batch_size):
    plain, logged = (
        partition(X, batch_size, kernel="linear", solver=ADMM(history=flag))
        for flag in (False, True)
    )
    assert plain.batches == logged.batches and len(logged.history.h) == 20
