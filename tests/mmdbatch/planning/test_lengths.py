"""`lengths=`: little padding, balance within buckets, and runs that look like the whole."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
import torch
from helpers.batches import flat, gaussian_kernel, kernel_ratio, seeded_sampler
from torch.utils.data import Subset

from mmdbatch import MMDBatchSampler, partition

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N, SELECTING = 4803, {"keep": 0.5, "rounds": 4}
RNG = np.random.default_rng(0)
LENGTHS = np.ceil(RNG.lognormal(2.8, 1.0, N))  # about as those of a play's speeches, in words
X = RNG.normal(size=(N, 4)).astype(np.float32)
Y = X[:, :3].argmax(1)


def make(**options):
    return seeded_sampler(X, 32, **{"labels": Y, "lengths": LENGTHS} | options)


def padding(batches, lengths=LENGTHS):
    return sum(lengths[b].max() * len(b) for b in batches) / lengths[flat(batches)].sum()


def steps(sampler):
    for rows in itertools.chain.from_iterable(itertools.repeat(sampler)):
        sampler.observe(3 * X[rows, :3], Y[rows])
        yield rows


@pytest.mark.parametrize("features", ["auto", None])
@pytest.mark.parametrize(
    ("options", "most"),
    [
        ({}, 1.3),
        ({"drop_last": True}, 1.3),
        ({"weights": "balanced"}, 1.3),
        (SELECTING, 1.6),
        ({**SELECTING, "weights": 1 + (LENGTHS > 30), "background": True}, 1.6),
    ],
)
def test_little_padding_in_batches_of_the_usual_sizes(options, most, features):
    sampler, plain = (
        make(features=features, **options),
        make(features=None, **options, lengths=None),
    )
    batches = list(itertools.islice(steps(sampler), 4 * len(sampler)))
    assert list(map(len, batches)) == 4 * list(map(len, plain))
    assert padding(batches) < most and padding(list(plain)) > 4
    assert LENGTHS[batches[0]].max() == LENGTHS.max()
    if "weights" not in options and not sampler.drop_last:
        assert len(set(flat(batches))) == N


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("options", [{"drop_last": True}, {"keep": 0.3}, {"weights": [1] * 47}])
def test_the_longest_sample_opens_the_run(options, seed):
    lengths = 1.5 ** np.arange(47)
    sampler = seeded_sampler(X[:47], 8, lengths=lengths, features=None, seed=seed, **options)
    assert 46 in next(iter(sampler))


@pytest.mark.parametrize("n", [1200, N])
def test_each_bucket_is_balanced_and_holds_its_classes(n):
    lengths = np.where(X[:n, 0] > 0, 100, 10)  # so that no bucket looks like the whole
    batches = partition(X[:n], 24, labels=Y[:n], lengths=lengths, drop_last=True).batches
    assert sum(len(set(lengths[batch])) > 1 for batch in batches) <= 1
    short = [batch for batch in batches if lengths[batch].max() == 10]
    rows = flat(short)
    assert kernel_ratio(gaussian_kernel(X[rows]), np.arange(len(rows)).reshape(-1, 24)) < 0.5
    assert np.ptp([np.bincount(Y[batch], minlength=3) for batch in short], axis=0).max() <= 1


@pytest.mark.parametrize("features", ["auto", None])
def test_runs_of_steps_look_like_the_whole_where_length_goes_with_the_class(features):
    classes = np.searchsorted([2.3, 3.3], np.log(LENGTHS) + X[:, 3] / 2)
    x = X + 3 * np.eye(4, dtype=np.float32)[classes]
    sampler = seeded_sampler(x, 32, labels=classes, lengths=LENGTHS, features=features)
    kernel, epochs = gaussian_kernel(x), [list(sampler) for _ in range(5)]  # one varies by 0.2
    mixed = [epochs[0][j] for j in np.random.permutation(len(sampler))]

    def ratio(order):
        return kernel_ratio(kernel, [flat(order[k : k + 16]) for k in range(0, 144, 16)])

    assert np.mean(list(map(ratio, epochs))) < 1.4 and ratio(mixed) > 3  # shuffled samples have 1


@pytest.mark.parametrize("refresh_every", [1, 2])
def test_the_ranks_of_one_step_have_like_lengths(refresh_every):
    options = {"features": None, "num_replicas": 4, "refresh_every": refresh_every}
    samplers = [make(rank=rank, **options) for rank in range(4)]
    for _ in range(2):
        epochs = [list(sampler) for sampler in samplers]
        longest = np.array([[LENGTHS[batch].max() for batch in epoch] for epoch in epochs])
        assert longest.max(0).sum() < 1.15 * longest.mean(0).sum()
        assert len(set(flat(flat(epochs)))) == N


def test_every_way_to_give_them_is_the_same_and_equal_ones_are_none():
    Dataset = pytest.importorskip("datasets").Dataset
    lengths = LENGTHS[:200].astype(int)
    rows = [{"input_ids": [1] * length, "length": length} for length in lengths.tolist()]

    def batches(data, lengths):
        return list(seeded_sampler(data, 8, lengths=lengths, features=None))

    expected = batches(rows, lengths)
    for data in (rows, pd.DataFrame(rows), Dataset.from_list(rows), Subset(rows, range(200))):
        for given in ("length", "input_ids", lambda sample: len(sample["input_ids"])):
            assert batches(data, given) == expected
    for given in (lengths.tolist(), torch.tensor(lengths), pd.Series(lengths), lengths / 16):
        assert batches(rows, given) == expected
    assert batches(X[:200], [7] * 200) == batches(X[:200], None) != expected
    assert partition(X, 32, labels=Y, lengths=LENGTHS).batches == list(make())


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        ([1, 2, 3], "3 entries, but the dataset has 4"),
        ([1, -2, -3, 4], "row 1 has -2"),
        ([1, 2, np.nan, 4], "row 2 has nan"),
        ([1, 2, 3, "4"], "row 3 has '4'"),
        ([1, None, 3, 4], "row 1 has None"),
        (np.ones((4, 2)), r"row 0 has \[1.0, 1.0\]"),
        ("size", "'size' is not a column"),
        (lambda sample: "long", "row 0 has 'long'"),
        (5, "type int"),
    ],
)
def test_bad_lengths_are_named(lengths, message):
    for maker in (MMDBatchSampler, partition):
        with pytest.raises((ValueError, TypeError), match=message):
            maker(X[:4], 2, lengths=lengths)


def test_the_summary_estimates_the_padding():
    sampler = make(features=None)
    shown = float(re.search(r"padding: +about ([\d.]+)", repr(sampler))[1])
    assert shown == pytest.approx(padding(list(sampler)), rel=0.15)


@pytest.mark.parametrize("features", [None, "auto"])
def test_the_repeats_of_a_heavy_sample_do_not_fill_its_batches(features):
    rng = np.random.default_rng(0)
    labels, lengths = (rng.random(3000) < 0.01).astype(int), np.ceil(rng.lognormal(3, 1, 3000))
    options = {"labels": labels, "weights": "balanced", "lengths": lengths, "features": features}
    batches = list(seeded_sampler(rng.normal(size=(3000, 2)), 32, **options))
    assert max(np.bincount(batch).max() for batch in batches) <= 4
    assert lengths[batches[0]].max() == lengths.max()
    shuffled = rng.permutation(np.concatenate(batches))[:2976].reshape(-1, 32)
    ours, theirs = (sum(lengths[b].max() for b in each) for each in (batches, shuffled))
    assert ours < 0.6 * theirs


def test_the_first_step_holds_the_longest_also_if_lengths_are_alike_and_the_last_step_short():
    for seed in range(40):
        lengths = np.random.default_rng(seed).normal(300, 15, 130 + 9 * seed).round()
        options = {"lengths": lengths, "seed": seed, "features": None, "labels": None}
        first = next(iter(seeded_sampler(lengths, 128, **options)))
        assert len(first) == 128 and lengths[first].max() == lengths.max()
