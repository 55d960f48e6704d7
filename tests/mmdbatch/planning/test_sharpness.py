"""Selection is only as hard as the evidence allows."""

import logging

import numpy as np
import pytest
import torch
from helpers.batches import flat, ratio
from scipy.optimize import brentq
from scipy.spatial import cKDTree
from torch.nn.functional import one_hot

from mmdbatch import MMDBatchSampler
from mmdbatch.planning.sharpness import agreement

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N = 2000
X = torch.rand(N, 2, generator=torch.Generator().manual_seed(0))
Y = torch.arange(N) % 2
SCATTERED = torch.rand(N, generator=torch.Generator().manual_seed(1)) < 0.2


def run(sampler, outputs, targets, epochs=8):
    """The batches after the first pass."""
    batches = []
    for epoch in range(epochs):
        for rows in sampler:
            loss = "mse" if targets.is_floating_point() else "auto"
            sampler.observe(outputs[rows], targets[rows], loss=loss)
            batches += [rows] * (epoch > 2)
    return batches


def make(data=X, **options):
    return MMDBatchSampler(data, 50, **{"labels": Y, "keep": 0.5, "rounds": 4} | options)


@pytest.mark.parametrize("share", [0, 0.3, 0.9])
def test_the_agreement_is_the_share_of_the_error_that_has_structure(share):
    smooth = (9 * X).sin().numpy()
    residuals = share**0.5 * smooth / smooth.std() + (1 - share) ** 0.5 * np.random.randn(N, 2)
    means = residuals[cKDTree(X).query(X, 9)[1][:, 1:]].mean(1)
    some = make()._run.planner.geometry.some_neighbours
    found = agreement(residuals[some], some, clip=False)
    assert found == pytest.approx((residuals * means).sum() / np.square(residuals).sum(), abs=0.01)
    assert found == pytest.approx(share, abs=0.04)


def test_outliers_and_unobserved_samples_do_not_hide_the_structure():
    residuals = (9 * X[:, :1]).sin().numpy()
    residuals[::100], residuals[1::3] = 1e4 * np.random.randn(20, 1), np.nan
    some = make()._run.planner.geometry.some_neighbours
    assert agreement(residuals[some], some, clip=True) > 0.8


def test_a_shorter_run_is_advised_once_an_agreement_has_gone(caplog):
    sampler, targets = make(), torch.full([N], 2.0)
    run(sampler, targets + X[:, 0] - X[:, 0].mean(), targets)
    assert not caplog.text
    for _ in range(4):
        run(sampler, targets + torch.randn(N), targets)
    assert caplog.text.count("looks like noise") == caplog.text.count("a shorter run") == 1


@pytest.mark.parametrize("task", ["classes", "regression"])
def test_noise_fades_to_a_shuffle_and_says_so_once(task, caplog):
    outputs, targets = 5.0 * ~SCATTERED[:, None] * one_hot(Y), Y
    if task == "regression":
        outputs, targets = torch.randn(N) * (1 + 3 * X[:, 0]), torch.full([N], 2.0)
        outputs += targets
    with caplog.at_level(logging.INFO, "mmdbatch"):
        batches = run(make(), outputs, targets)
    assert np.ptp(np.bincount(flat(batches), minlength=N)) <= 1
    assert ratio(X[flat(batches[-5:])], np.arange(250).reshape(5, 50)) > 0.3
    assert caplog.text.count("never shared their errors") == 1
    assert "no selection: neighbouring samples share" in caplog.records[-1].getMessage()


def test_selection_comes_back_with_the_structure():
    sampler, region = make(), X[:, 0] < 0.2
    run(sampler, 5.0 * ~SCATTERED[:, None] * one_hot(Y), Y, 4)
    wrong_there = torch.where(region[:, None], torch.tensor([1.5, 0]), 5.0 * one_hot(Y))
    visits = np.bincount(flat(run(sampler, wrong_there, Y)), minlength=N)
    assert visits[region].mean() > 5 * visits[~region].mean()


@pytest.mark.parametrize("features", [None, "pixels"])
@pytest.mark.parametrize(
    ("least", "skew", "power", "floor"),
    [(0.0, 1, 0.5, 0.1), (0.0, 12, 1, 0.03), (0.2, 1, 1, 0.03)],
    ids=["unsure of many", "sure of most", "certain of none"],
)
def test_on_images_and_without_features_the_power_follows_the_scores(
    least, skew, power, floor, features
):
    scores = least + (0.45 - least) * torch.rand(N) ** skew
    chance = (1 + (1 - 2 * scores).sqrt()) / 2  # whose Gini impurity is the score
    outputs = torch.stack([chance, 1 - chance], 1).clamp_min(1e-12).log()
    sampler = make(torch.rand(N, 1, 8, 8), features=features)
    visits = np.bincount(flat(run(sampler, outputs, Y, 13)), minlength=N)
    excess = (scores - scores.quantile(0.1)).clamp_min(0).numpy() ** power
    weights = (1 - floor) * excess / excess.mean() + floor
    scale = brentq(lambda c: np.minimum(1, c * weights).sum() - 250, 0, 99)
    assert abs(visits - 40 * np.minimum(1, scale * weights)).max() < 2
    assert f"power {power:.2f}" in repr(sampler)
