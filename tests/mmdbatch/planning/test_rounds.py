"""rounds: several choices in an epoch."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from helpers.batches import flat, ratio, seeded_sampler
from helpers.sample_data import blobs
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import one_hot
from torch.utils.data import DataLoader

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:This DataLoader will create")
X, Y = map(torch.tensor, blobs(480))
HARD = torch.arange(480) < 30
APART = X + 20 * HARD[:, None]  # so that the neighbours of the hard samples are hard too
LOGITS = torch.where(HARD[:, None], 0, 9.0 * one_hot(Y))


def make(data=X, batch_size=10, **options):
    return seeded_sampler(data, batch_size, **{"labels": Y, "keep": 0.5, "rounds": 4} | options)


def changing(rows, epoch):
    return 3 * torch.sin(X[rows, :3] * (epoch + 1))


def steps(sampler, epochs, logits=changing, **loader):
    while (epoch := sampler.epoch) < epochs:
        for rows in DataLoader(range(480), batch_sampler=sampler, **loader):
            sampler.observe(logits(rows, epoch), Y[rows])
            yield rows.tolist()


@settings(max_examples=50)
@given(
    st.integers(8, 90),
    st.integers(1, 12),
    st.integers(2, 6),
    st.sampled_from([0.3, 0.5, 1]),
    st.booleans(),
)
def test_any_sizes_give_whole_epochs_and_no_sample_twice_in_a_round(
    n, size, rounds, keep, drop_last
):
    with warnings.catch_warnings(action="ignore"):  # of the sizes
        sampler = make(X[:n], size, labels=Y[:n], keep=keep, rounds=rounds, drop_last=drop_last)
    plain = DataLoader(range(round(keep * n)), size, drop_last=drop_last)
    count, seen = max(1, min(rounds, len(plain))), set()
    for epoch in range(int(1 / keep) + 3):
        batches = []
        for rows in sampler:
            sampler.observe(changing(rows, epoch), Y[rows])
            batches.append(rows)
        assert list(map(len, batches)) == list(map(len, plain)) and len(sampler) == len(plain)
        for first, end in itertools.pairwise(len(plain) * np.arange(count + 1) // count):
            assert len(set(flat(batches[first:end]))) == len(flat(batches[first:end]))
        seen |= set(flat(batches))
    assert drop_last or len(seen) == n


def test_a_hard_sample_comes_in_every_round_and_none_starves():
    batches = list(steps(make(APART), 45, lambda rows, _: LOGITS[rows]))
    table = np.array([np.isin(range(480), flat(batches[k : k + 6])) for k in range(0, 45 * 24, 6)])
    assert table[:8].sum(0).tolist() == [1] * 480 and table[10:, :30].all()
    by_epoch = table.reshape(45, 4, 480).any(1)
    assert max(np.diff(np.flatnonzero([True, *each, True])).max() for each in by_epoch.T) <= 40


def test_a_round_is_planned_from_what_was_observed_before_the_last_one_began():
    def run(changed_at):
        calls = itertools.count()

        def logits(rows, epoch):
            return (next(calls) != changed_at) * (5 + X[rows, :1].sin()) * one_hot(Y[rows], 3)

        return list(steps(make(), 4, logits))

    plain = run(None)
    for changed_at, first_affected in ((59, 66), (60, 72), (65, 72), (66, 78)):
        other = run(changed_at)
        assert other[:first_affected] == plain[:first_affected]
        assert other[first_affected:][:6] != plain[first_affected:][:6]


def test_batches_depend_on_neither_workers_nor_the_background():
    plain = list(steps(make(), 4))
    assert list(steps(make(), 4, num_workers=2)) == plain
    assert list(steps(make(background=True), 4, num_workers=1)) == plain


def test_a_loader_that_fetches_over_a_round_ahead_still_trains_and_is_told():
    with pytest.warns(UserWarning, match="more than a round ahead") as caught:
        batches = list(
            steps(make(APART), 6, lambda rows, _: LOGITS[rows], num_workers=1, prefetch_factor=14)
        )
    assert len(caught) == 1 and np.bincount(flat(batches[72:]))[:30].min() == 12


def test_too_many_rounds_are_cut_down_and_bad_ones_refused():
    with pytest.warns(UserWarning, match="only 3 steps"):
        assert len(list(steps(make(batch_size=80), 4))) == 12
    for options in ({"rounds": 0}, {"rounds": 2.5}, {"refresh_every": 2}):
        with pytest.raises(ValueError, match="rounds"):
            make(**options)


def test_each_round_is_balanced():
    batches = list(steps(make(batch_size=20, rounds=2), 4))
    for first in (0, 42):
        assert ratio(X[flat(batches[first:][:6])], np.arange(120).reshape(6, 20)) < 0.5
