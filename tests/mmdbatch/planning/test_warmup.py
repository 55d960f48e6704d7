"""When selection starts, and the scores that it predicts for samples it has not seen."""

import itertools

import numpy as np
import pytest
import torch
from helpers.batches import flat
from sklearn.linear_model import Ridge

from mmdbatch import MMDBatchSampler
from mmdbatch.planning.scores import _regressed

N = 2400
X = torch.randn(N, 3, generator=torch.manual_seed(0))
Y = (X[:, 0] > 0).long()
LOGITS = torch.stack([-X[:, 0], X[:, 0]], 1) * 4 + torch.tensor([0.0, 1.0])
HARD = (X[:, 0] + 0.125).abs() < 0.25  # a fifth of the samples


def make(**options):
    return MMDBatchSampler(X, 50, **{"labels": Y, "keep": 0.5, "rounds": 4} | options)


def steps(sampler):
    while True:
        for rows in sampler:
            sampler.observe(LOGITS[rows], Y[rows])
            yield rows


def first(count, sampler):
    return list(itertools.islice(steps(sampler), count))


@pytest.mark.parametrize(("warmup", "start"), [(0, 12), (0.5, 24), (1, 48), (2, 102)])
@pytest.mark.parametrize("features", ["auto", None])
def test_selection_starts_after_that_many_passes(warmup, start, features):
    sampler = make(warmup=warmup, features=features)
    assert f"until epoch {start // 24 + 1} of the run" in repr(sampler)
    run = steps(sampler)
    before = flat(itertools.islice(run, start))
    assert np.ptp(np.bincount(before, minlength=N)) <= 1 and "no selection" in repr(sampler)
    next(run)
    assert "selection at strength" in repr(sampler)


def test_hard_samples_are_found_before_they_have_been_seen():
    batches = first(30, make(warmup=0))
    new = list(set(flat(batches[12:])) - set(flat(batches[:12])))
    assert HARD[new].float().mean() > 2 * HARD.float().mean()


@pytest.mark.parametrize("features", ["auto", None])
def test_no_sample_starves_for_want_of_a_first_visit(features):
    assert len(set(flat(first(5 * 48, make(warmup=0, features=features))))) == N


def test_the_predictions_are_those_of_a_ridge_regression_for_each_class():
    factor, values = torch.randn(300, 7).double(), np.random.randn(300)
    known, groups = np.arange(300) < 200, np.arange(300) % 3
    found = _regressed(factor, values, known, groups)
    for group in range(3):
        fitted, own = known & (groups == group), groups == group
        ridge = Ridge(0.3, fit_intercept=False).fit(factor[fitted].numpy(), values[fitted])
        assert found[own] == pytest.approx(ridge.predict(factor[own].numpy()))


def test_a_regression_finishes_its_first_pass():
    sampler, served = make(warmup=0, labels=X[:, 1] ** 2), []
    for _ in range(2):
        for rows in sampler:
            sampler.observe(X[rows, 0], X[rows, 1] ** 2, loss="mse")
            served += rows
    assert sorted(served) == list(range(N))


def test_scores_for_all_samples_start_selection_at_once():
    sampler = make()
    sampler.observe(scores=HARD.float(), indices=range(N))
    assert HARD[next(iter(sampler))].float().mean() > 0.7


@pytest.mark.parametrize("warmup", [-1, True, "0", float("nan")])
def test_a_bad_warmup_is_refused(warmup):
    with pytest.raises(ValueError, match="warmup must be 0 or a positive number"):
        make(warmup=warmup)
