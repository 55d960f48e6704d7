import copy
import itertools

import numpy as np
import pytest
import torch
from helpers.batches import flat, gaussian_kernel, kernel_ratio, ratio, seeded_sampler
from helpers.sample_data import blobs, digits
from helpers.states import residuals_of
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch import gradient_variance

X, Y = (torch.tensor(part) for part in blobs(240))
LOGITS = torch.randn(240, 3, generator=torch.Generator().manual_seed(0)) * 2
DELTA = LOGITS.softmax(1) - functional.one_hot(Y)


def make(**options):
    return seeded_sampler(TensorDataset(X, Y), 24, **options)


@pytest.mark.parametrize(
    ("loss", "outputs", "targets"),
    [
        (functional.cross_entropy, (6, 4), torch.tensor([0, 3, -100, 1, 1, 2])),
        (functional.cross_entropy, (2, 4, 3), torch.tensor([[0, 3, 2], [1, 1, 0]])),
        (functional.cross_entropy, (2, 2), torch.tensor([[0.3, 0.7], [1, 0]])),
        (functional.binary_cross_entropy_with_logits, (3,), torch.tensor([0.0, 1, 1])),
        (functional.binary_cross_entropy_with_logits, (2, 2), torch.tensor([[1.0, 1], [0, 1]])),
        (lambda *a, **k: functional.mse_loss(*a, **k) / 2, (2, 1), torch.tensor([[0.5], [-2]])),
    ],
)
def test_residuals_are_the_gradient_of_the_loss(loss, outputs, targets):
    outputs = torch.randn(outputs, requires_grad=True)
    loss(outputs, targets, reduction="sum").backward()
    sampler = seeded_sampler(X[: len(outputs)], 1)
    names = {"cross_entropy": "cross_entropy", "binary_cross_entropy_with_logits": "bce"}
    sampler.observe(
        outputs, targets, indices=range(len(outputs)), loss=names.get(loss.__name__, "mse")
    )
    expected = outputs.grad.sum(2) if outputs.ndim == 3 else outputs.grad.reshape(len(outputs), -1)
    assert torch.allclose(residuals_of(sampler), expected, atol=1e-6)


@pytest.mark.parametrize("workers", [0, 2])
def test_next_epoch_balances_the_product_kernel(workers):
    sampler = make()
    for rows in DataLoader(range(240), batch_sampler=sampler, num_workers=workers):
        sampler.observe(LOGITS[rows], Y[rows])
    assert torch.allclose(residuals_of(sampler), DELTA, atol=1e-6)
    kernel = gaussian_kernel(X) * (DELTA @ DELTA.T).numpy()
    assert kernel_ratio(kernel, sampler) < 0.6 * kernel_ratio(kernel, make())


def test_inputs_stay_balanced_when_a_few_samples_carry_the_loss():
    x, labels = digits(1000)
    logits = 12.0 * functional.one_hot(torch.tensor(labels))
    logits[::20] = logits[::20].roll(1, 1)
    logits += 2 * torch.randn(logits.shape, generator=torch.Generator().manual_seed(0))
    sampler = seeded_sampler(x, 100, labels=labels)
    sampler.observe(logits, torch.tensor(labels), indices=np.arange(1000))
    assert ratio(x, sampler) < 0.6


def test_regression():
    targets, outputs = X[:, 0] + (2 * X[:, 1]).sin() + torch.randn(240) / 4, X[:, :1] * 1e4
    sampler = seeded_sampler(TensorDataset(X, targets), 24)
    for rows in sampler:
        sampler.observe(outputs[rows], targets[rows] * 1e4, loss="mse")
    errors = (X[:, 0] - targets).numpy()
    assert kernel_ratio(gaussian_kernel(X) * np.outer(errors, errors), sampler) < 0.3


def test_a_thousand_classes_stay_small():
    labels = torch.arange(2000) % 1000
    sampler = seeded_sampler(torch.randn(2000, 4), 250, labels=labels)
    for rows in sampler:
        sampler.observe(torch.randn(250, 1000), labels[rows])
    table = residuals_of(sampler)
    assert table.shape == (2000, 64) and table.square().sum(1).mean() == pytest.approx(1, abs=0.02)
    assert all(len(set(labels[rows].tolist())) == 250 for rows in sampler)


@pytest.mark.parametrize("labels", ["auto", None])
def test_broken_epochs_half_precision_and_non_finite_outputs(labels):
    sampler, expected = make(labels=labels), torch.full((240, 3), torch.nan)
    for _ in range(3):
        for step, rows in enumerate(DataLoader(range(240), batch_sampler=sampler, num_workers=1)):
            outputs = LOGITS[rows].bfloat16()
            outputs[0, 0], outputs[1, 1] = torch.nan, torch.inf
            sampler.observe(outputs, Y[rows])
            expected[rows[2:]] = DELTA[rows[2:]]
            if step == 1:
                break
    assert torch.allclose(residuals_of(sampler), expected, atol=0.02, equal_nan=True)
    assert sorted(flat(sampler)) == list(range(240))


@pytest.mark.parametrize("ignore_index", [None, 255])
def test_a_class_masked_with_minus_infinity_is_a_class_of_no_chance(ignore_index):
    sampler, logits = make(), LOGITS.clone()
    logits[torch.arange(240), (Y + 1) % 3] = -torch.inf
    for rows in sampler:
        sampler.observe(logits[rows], Y[rows], ignore_index=ignore_index)
    logits.requires_grad_()
    torch.nn.functional.cross_entropy(logits, Y, reduction="sum").backward()
    assert torch.allclose(residuals_of(sampler), logits.grad, atol=1e-6)


def test_indices_serve_any_order():
    in_order, backwards = make(), make()
    for rows in in_order:
        in_order.observe(LOGITS[rows], Y[rows])
    for rows in reversed(list(backwards)):
        backwards.observe(LOGITS[rows], Y[rows], indices=torch.tensor(rows))
    assert list(in_order) == list(backwards)


@pytest.mark.parametrize("labels", ["auto", None])
@pytest.mark.parametrize("fault", ["early", "twice", "part", "skipped"])
def test_raises_rather_than_credit_the_wrong_samples(fault, labels):
    sampler = make(labels=labels)
    iterator, rows = iter(sampler), list(range(24))
    if fault != "early":
        rows = next(iterator)
        sampler.observe(LOGITS[rows], Y[rows])
    for _ in range({"part": 1, "skipped": 2}.get(fault, 0)):
        rows = next(iterator)[: 12 if fault == "part" else 24]
    before = copy.deepcopy(residuals_of(sampler))
    with pytest.raises(RuntimeError, match="indices="):
        sampler.observe(LOGITS[rows], Y[rows])
    torch.testing.assert_close(residuals_of(sampler), before, equal_nan=True)


def test_bad_arguments():
    with pytest.raises(ValueError, match="not the loss"):
        make().observe(torch.tensor(1.0), Y)
    with pytest.raises(ValueError, match="from 0 to 239"):
        make().observe(LOGITS, Y, indices=range(1, 241))
    with pytest.raises(RuntimeError, match="init_process_group"):
        make(num_replicas=2, rank=0).observe(LOGITS, Y, indices=range(240))


def test_gradient_variance_against_a_closed_form():
    model, batches = nn.Linear(4, 1, bias=False).double(), list(make(labels=None))
    dataset = TensorDataset(X, Y.double()[:, None])
    found = gradient_variance(model, functional.mse_loss, dataset, batches)
    each = (2 * (model(X) - Y[:, None]) * X).detach()
    expected = torch.stack([each[rows].mean(0) for rows in batches]).var(0).sum()
    assert found.ours == pytest.approx(float(expected), rel=1e-4)
    shuffles = [
        gradient_variance(model, functional.mse_loss, dataset, batches, seed=k) for k in range(30)
    ]
    assert np.mean([s.shuffled for s in shuffles]) == pytest.approx(
        float(each.var(0).sum() / 24), 0.15
    )


def test_gradient_variance_touches_nothing():
    images, labels = map(torch.tensor, digits())
    dataset = TensorDataset(images.flatten(1).float(), labels)
    model = nn.Sequential(nn.BatchNorm1d(64), nn.Dropout(0.01), nn.Linear(64, 10))
    sampler = seeded_sampler(dataset, 32)
    before, random_state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    with torch.no_grad():
        assert gradient_variance(model, functional.cross_entropy, dataset, sampler).ratio < 0.6
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in model.parameters()) and model.training
    assert sampler.epoch == 0 and torch.equal(torch.get_rng_state(), random_state)


def test_gradient_variance_takes_the_batches_of_several_epochs():
    sampler, model = make(), nn.Linear(4, 3).double()
    given = model, functional.cross_entropy, TensorDataset(X, Y)
    one, three = (gradient_variance(*given, [*itertools.chain(*[sampler] * k)]) for k in (1, 3))
    assert three.shuffled == pytest.approx(one.shuffled, rel=0.6) and three.ratio < 0.6
