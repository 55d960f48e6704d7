"""What selection goes by in a regression, and that it does no harm."""

import itertools

import numpy as np
import pytest
import torch
from helpers.batches import flat
from scipy.spatial import cKDTree
from sklearn.datasets import make_moons
from torch import nn
from torch.optim.swa_utils import update_bn
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch import MMDBatchSampler
from mmdbatch.kernel.neighbours import nearest_neighbours, neighbours_of_some
from mmdbatch.planning.scores import _median
from mmdbatch.planning.selection import favour, visit_rates
from mmdbatch.planning.sharpness import Sharpness


@pytest.mark.parametrize(
    ("n", "columns", "least"), [(5, 2, 1), (90, 3, 1), (5000, 3, 0.9), (5000, 9, 0.6)]
)
def test_neighbours_against_a_kd_tree(n, columns, least):
    points = torch.randn(n, columns)
    found, exact = nearest_neighbours(points).T, cKDTree(points).query(points, min(n, 9))[1]
    assert (found[:, 0] == np.arange(n)).all()
    shared = [len(set(ours) & set(true)) for ours, true in zip(found, exact, strict=True)]
    assert np.mean(shared) >= 0.995 * least * min(n, 9)


@pytest.mark.parametrize(("n", "columns", "least"), [(5, 2, 1), (900, 3, 1), (20_001, 9, 0.55)])
def test_the_neighbours_of_a_sample_against_a_kd_tree(n, columns, least):
    points = torch.randn(n, columns)
    found = neighbours_of_some(points, np.zeros(len(points), int)).T
    nearest, near = cKDTree(points).query(points[found[:, 0]], min(n, 20))[1], min(64, n // 32)
    exact = [
        [own, *others[abs(others - own) > near][:8]]
        for own, others in zip(found[:, 0], nearest, strict=True)
    ]
    shared = [len(set(ours) & set(true)) for ours, true in zip(found, exact, strict=True)]
    assert len(set(found[:, 0])) >= min(n, 999) and np.mean(shared) >= 0.995 * least * min(n, 9)


@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize(("count", "missing"), [(9, 0), (9, 0.3), (4, 0)])
def test_the_median_against_numpys(count, missing):
    rows = np.where(np.random.rand(count, 500) < missing, np.nan, np.random.randn(count, 500))
    assert np.allclose(_median(rows), np.nanmedian(rows, 0), equal_nan=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rounds", [1, 4])
@pytest.mark.parametrize("width", [1, 3])
def test_a_regression_visits_shared_errors_and_not_outliers(width, rounds):
    x, targets = torch.rand(1000, 2), torch.randn(1000, width)
    wrong, outlier = x[:, 0] < 0.2, (torch.arange(1000) % 40 == 0) & (x[:, 0] > 0.4)
    errors = 0.1 * torch.randn(1000, width)
    errors[:, -1] += wrong + 1e4 * outlier
    sampler = MMDBatchSampler(TensorDataset(x, targets), 25, keep=0.5, rounds=rounds)
    visits = np.zeros(1000)
    for step, rows in enumerate(itertools.chain.from_iterable([sampler] * 10)):
        sampler.observe(targets[rows] + errors[rows], targets[rows], loss="mse")
        visits[rows] += step >= 40
    plain = visits[(x[:, 0] > 0.4) & ~outlier].mean()
    assert visits[x[:, 0] < 0.15].mean() > 2.4 * plain and visits[outlier].mean() < 1.5 * plain
    assert sampler.headroom is None


def test_nearly_equal_scores_fade_to_a_shuffle():
    noise = np.random.randn(2000).astype(np.float32)
    spreads = [
        visit_rates(favour(0.6 + size * noise, Sharpness(), 0.1), None, [(slice(None), 500)]).std()
        for size in (0, 0.002, 0.02, 0.2)
    ]
    assert spreads[0] < 1e-6 and spreads[1] < 0.004 and spreads[2] < 0.04 and spreads[3] > 0.12


def moons(seed, n=6000):
    x, y = make_moons(n, noise=0.12, random_state=seed)
    return TensorDataset(torch.tensor(x).float(), torch.tensor(y))


def trained(data, loader, epochs, norm=nn.LayerNorm):
    hidden = nn.Linear(data.tensors[0].shape[1], 64), norm(64), nn.ReLU(), nn.Linear(64, 64)
    model = nn.Sequential(*hidden, nn.ReLU(), nn.Linear(64, 2))
    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, epochs * len(loader))
    for x, y in itertools.chain.from_iterable([loader] * epochs):
        outputs = model(x)
        if isinstance(loader.batch_sampler, MMDBatchSampler):
            loader.batch_sampler.observe(outputs, y)
        optimizer.zero_grad()
        nn.functional.cross_entropy(outputs, y).backward()
        optimizer.step(), schedule.step()
    return model


def test_keep_beats_shuffling_at_equal_steps():
    x = 2 * torch.rand(24_000, 3) - 1
    y = ((4 * x[:, 0]).sin() * (4 * x[:, 1]).sin() > x[:, 2]).long()
    data, errors = TensorDataset(x[:12_000], y[:12_000]), {"shuffle": [], "keep": []}
    for seed, name in itertools.product(range(3), errors):
        torch.manual_seed(seed)
        if name == "keep":
            sampler = MMDBatchSampler(data, 100, keep=0.5, rounds=4, seed=seed)
            model = trained(data, DataLoader(data, batch_sampler=sampler), 10)
        else:
            model = trained(data, DataLoader(data, 100, shuffle=True), 5)
        errors[name].append(float((model(x[12_000:]).argmax(1) != y[12_000:]).float().mean()))
    assert max(errors["keep"]) < min(errors["shuffle"]), errors
    assert np.mean(errors["keep"]) < 0.85 * np.mean(errors["shuffle"]), errors


def test_batchnorm_is_recalibrated_with_the_samplers_own_loader():
    data, held_out = moons(0), moons(1).tensors
    sampler = MMDBatchSampler(data, 50, keep=0.5, rounds=4, features=None)
    loader = DataLoader(data, batch_sampler=sampler)
    model = trained(data, loader, 6, nn.BatchNorm1d)
    variances, upcoming = model[1].running_var.clone(), torch.no_grad()(flat)(sampler)

    def after(recalibrating):
        update_bn(recalibrating, model)
        loss = nn.functional.cross_entropy(model.eval()(held_out[0]), held_out[1])
        return float((model[1].running_var / variances).log().abs().mean()), float(loss.detach())

    (own_drift, own_loss), (plain_drift, plain_loss) = (
        after(loader),
        after(DataLoader(data, 50, True)),
    )
    assert own_drift < plain_drift / 3 and own_loss < plain_loss
    assert flat(sampler) == upcoming
