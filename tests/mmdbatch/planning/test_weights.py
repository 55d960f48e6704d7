"""weights=, against a count of the visits."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from helpers.batches import flat, gaussian_kernel, seeded_sampler
from helpers.sample_data import blobs
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import one_hot

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:The last batch", "ignore:An epoch has only"
)
X = torch.tensor(blobs(600)[0])
Y = torch.bucketize(torch.arange(600), torch.tensor([499, 579]))  # 500, 80 and 20
W = np.random.default_rng(0).lognormal(size=600) * (np.arange(600) % 7 > 0)


def make(batch_size=30, data=X, **options):
    return seeded_sampler(data, batch_size, **{"labels": Y, "weights": W} | options)


def rounds_of(sampler, batches):
    count = min(sampler.rounds, len(batches))
    edges = len(batches) * np.arange(count + 1) // count
    return [batches[first:end] for first, end in itertools.pairwise(edges)]


@settings(max_examples=60)
@given(
    n=st.integers(12, 120),
    batch_size=st.integers(2, 16),
    classes=st.integers(1, 6),
    spread=st.sampled_from([0, 1, 3]),
    keep=st.sampled_from([0.5, 1]),
    rounds=st.integers(1, 3),
    features=st.sampled_from([None, "auto"]),
)
def test_the_guarantees(n, batch_size, classes, spread, keep, rounds, features):
    rng = np.random.default_rng(n)
    labels = (classes * rng.random(n) ** 3).astype(int)
    weights = 7 * rng.lognormal(0, spread, n) * (np.arange(n) % 5 > 0)
    options = {"keep": keep, "rounds": rounds, "features": features}
    sampler, shares = (
        make(batch_size, X[:n], labels=labels, weights=weights, **options),
        weights / weights.sum(),
    )
    visits, of_classes, said = np.zeros(n), np.bincount(labels, shares, classes), repr(sampler)
    for _ in range(8):
        batches = list(sampler)
        assert len(batches) == len(sampler) and len(flat(batches)) == round(keep * n)
        for each in rounds_of(sampler, batches):
            counts = np.bincount(flat(each), minlength=n)
            assert abs(counts - shares * counts.sum()).max() < 1
            visits += counts
            assert abs(visits - shares * visits.sum()).max() < 2 + (spread == 3) / 4
            full = sum(len(rows) == batch_size for rows in each)
            for rows in each:
                found = np.bincount(labels[rows], minlength=classes)
                short = full < len(each)  # its rounding falls on the others
                off = abs(found - of_classes * len(rows)).max()
                assert off <= 1 + short or "shuffled until" in said
                most = -(-counts // max(full, 1)) + (spread == 3)  # where no trade can help
                assert (np.bincount(rows, minlength=n) <= most).all()
    assert not visits[weights == 0].any()


@pytest.mark.parametrize("features", [None, "auto"])
@pytest.mark.parametrize("solver", ["admm", "sweep"])
def test_balanced_gives_every_batch_each_class_equally_and_no_sample_twice(solver, features):
    for rows in make(weights="balanced", solver=solver, features=features):
        assert np.bincount(Y[rows]).tolist() == [10, 10, 10] and len(set(rows)) == 30


@pytest.mark.parametrize("features", [None, "auto"])
def test_a_sample_that_just_fits_comes_once_in_each_batch(features):
    weights = np.append([20, 20, 40], np.full(597, 520 / 597))
    for rows in make(weights=weights, labels=None, features=features):
        assert np.bincount(rows, minlength=600)[:3].tolist() == [1, 1, 2]


@pytest.mark.parametrize("options", [{}, {"solver": "admm"}, {"rounds": 2}], ids=str)
def test_each_batch_looks_like_the_weighted_set(options):
    weights, kernel = np.exp(X[:, 0].numpy() / 2), gaussian_kernel(X)
    weights /= weights.sum()

    def squared_mmd(batches):
        errors = np.array([np.bincount(rows, minlength=600) / 30 - weights for rows in batches])
        return np.mean(np.sum(errors @ kernel * errors, 1))

    drawn = np.random.choice(600, (200, 30), p=weights)
    assert squared_mmd(make(weights=weights, labels=None, **options)) < 0.2 * squared_mmd(drawn)


def observed(sampler, epochs):
    logits = 8.0 * one_hot(Y) * (torch.arange(600) % 4 > 0)[:, None] * (1 + (Y == 2))[:, None]
    while sampler.epoch < epochs:
        for rows in sampler:
            sampler.observe(logits[rows], Y[rows])
            yield rows


def test_scores_act_within_the_weights_and_each_class_keeps_its_share():
    weights = np.where(np.arange(600) % 3, 1.0, 2.0) / np.bincount(Y)[Y] * (np.arange(600) != 4)
    batches = list(observed(make(weights=weights, keep=0.5, rounds=2, features=None), 45))
    shares = np.bincount(Y, weights) / weights.sum()
    assert max(abs(np.bincount(Y[rows], minlength=3) - 30 * shares).max() for rows in batches) < 1
    visits, rows = np.bincount(flat(batches[50:]), minlength=600)[:500], np.arange(500)
    hard, heavy = (rows % 4 == 0) & (rows != 4), rows % 3 == 0
    assert visits[hard & ~heavy].mean() > 5 * visits[~hard & ~heavy].mean() > 0 == visits[4]
    assert visits[hard & heavy].mean() / visits[hard & ~heavy].mean() == pytest.approx(2, abs=0.05)


def test_feedback_alone_does_not_change_the_shares():
    visits = np.bincount(flat(observed(make(), 6)), minlength=600)
    assert abs(visits - 3600 * W / W.sum()).max() < 2


@pytest.mark.parametrize("options", [{}, {"rounds": 3, "background": True}], ids=str)
def test_without_feedback_the_batches_depend_on_the_epoch_alone(options):
    sampler, other = make(**options), make(**options)
    epochs = [list(sampler) for _ in range(5)]
    for epoch in (4, 1, 1, 3):
        other.set_epoch(epoch)
        assert list(other) == epochs[epoch]


def test_ranks_divide_the_visits():
    shards = [flat(make(15, num_replicas=2, rank=rank)) for rank in range(2)]
    assert len(shards[0]) == 300 and sorted(flat(shards)) == sorted(flat(make()))


@pytest.mark.parametrize("features", [None, "auto"])
def test_every_form_of_weights_gives_the_same_batches(features):
    datasets = pytest.importorskip("datasets")
    expected = list(make(features=features))
    for weights in (W.tolist(), torch.tensor(4 * W), pd.Series(W), W[:, None]):
        assert list(make(weights=weights, features=features)) == expected
    frame = pd.DataFrame(X.numpy(), columns=list("abcd")).assign(cost=W)
    for data in (frame, datasets.Dataset.from_dict({"x": X.numpy(), "cost": W})):
        sampler = make(data=data, weights="cost", features=features)
        assert sorted(flat(sampler)) == sorted(flat(expected))
        assert features is None or "→ 4 features" in repr(sampler)


@pytest.mark.parametrize(
    "options", [{}, {"keep": 0.5, "rounds": 4}, {"num_replicas": 2, "rank": 1}]
)
def test_drop_last_may_leave_no_batch_in_any_epoch_as_it_does_in_torch(options):
    with pytest.warns(UserWarning, match="leaves no batches"):
        sampler, resumed = (make(601, drop_last=True, **options) for _ in "12")
    assert len(sampler) == 0 and [list(sampler) for _ in range(3)] == [[], [], []]
    resumed.load_state_dict(sampler.state_dict())
    assert list(resumed) == []


def test_it_takes_more_samples_than_multinomial_does():
    n = 2**24 + 2
    weights = np.zeros(n, np.float32)
    weights[-4:] = 1, 0, 1, 2
    sampler = seeded_sampler(range(n), 8, keep=64 / n, weights=weights, features=None, labels=None)
    assert np.bincount(np.array(flat(sampler)) - (n - 4)).tolist() == [16, 0, 16, 32]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": np.where(np.arange(600) == 41, -1, W)}, "row 41 has -1"),
        ({"weights": np.where(np.arange(600) == 42, np.nan, W)}, "row 42 has nan"),
        ({"weights": 0 * W}, "All 600 weights are 0"),
        ({"weights": W[:599]}, r"599 entries.*600 samples"),
        ({"weights": [1, 5, 20]}, r"for classes, that is weights\[labels\]"),
        ({"weights": "balanced", "labels": None}, "Pass labels="),
        ({"weights": "balanced", "labels": X[:, 0]}, "needs class labels"),
        ({"weights": "cost"}, "names no column"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)
