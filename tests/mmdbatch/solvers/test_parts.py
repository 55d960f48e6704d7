"""Large problems: the relaxation splits, and sweeps fill the parts side by side."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import flat

from mmdbatch import Kernel, MMDBatchSampler, partition
from mmdbatch.solvers.problem import Outcome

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
        lambda *_, quick: fits.append(1) or torch.ones(9000, 2),
    )
    sampler = MMDBatchSampler(X, 900, labels=labels, kernel=Kernel(rank=8), solver="sweep")
    list(sampler)
    if feedback:
        sampler.observe(X[:, :2], labels, indices=range(9000))
    sampler.set_features(X[:, :5])
    list(sampler)
    assert len(fits) == 2 - feedback
