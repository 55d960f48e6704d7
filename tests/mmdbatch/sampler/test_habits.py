"""What people do with a loader besides training on it."""

import inspect
import itertools
import logging
import re

import numpy as np
import pytest
import torch
from helpers.batches import flat, seeded_sampler
from helpers.sample_data import blobs
from helpers.states import residuals_of
from torch.utils.data import DataLoader, Subset, TensorDataset

from mmdbatch import MMDBatchSampler

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:This DataLoader will create")
X, Y = map(torch.tensor, blobs(200))
LOGITS = 4 * torch.rand(200, 1, generator=torch.Generator().manual_seed(0)) * torch.eye(3)[Y]


def make(batch_size=10, **options):
    return seeded_sampler(X, batch_size, **{"labels": Y, "keep": 0.5} | options)


def train(sampler, epochs=1, steps=None, workers=0):
    loader, batches = DataLoader(range(200), batch_sampler=sampler, num_workers=workers), []
    for _ in range(epochs):
        for rows in itertools.islice(loader, steps):
            sampler.observe(LOGITS[rows], Y[rows])
            batches.append(rows.tolist())
    return batches


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("looked_at", [1, 10])
@pytest.mark.parametrize("rounds", [1, 2])
def test_a_look_before_training_keeps_no_sample_out_of_the_first_pass(rounds, looked_at, workers):
    sampler = make(rounds=rounds)
    list(itertools.islice(DataLoader(X, batch_sampler=sampler, num_workers=workers), looked_at))
    assert len(set(flat(train(sampler, 2)))) == 200


@pytest.mark.parametrize("by_hand", [False, True])
def test_evaluations_on_the_training_loader_change_nothing(by_hand):
    sampler, batches = make(), []
    for epoch in range(5):
        if by_hand:
            sampler.set_epoch(epoch)
        batches += train(sampler)
        with torch.no_grad():
            list(sampler)
        next(iter(sampler))
    assert batches == train(make(), 5)


@pytest.mark.parametrize("labels", [Y, None], ids=["labels", "none"])
@pytest.mark.parametrize("workers", [0, 1])
def test_an_evaluation_may_come_between_a_batch_and_its_observe(workers, labels):
    sampler, batches = make(labels=labels), []
    loader = DataLoader(range(200), batch_sampler=sampler, num_workers=workers)
    for step, rows in enumerate(itertools.chain.from_iterable([loader] * 4)):
        if step % 13 == 0:
            list(loader), next(iter(loader))
        sampler.observe(LOGITS[rows], Y[rows])
        batches.append(rows.tolist())
    assert batches == train(make(labels=labels), 4)


def test_only_the_batches_that_were_trained_on_count_as_visits():
    assert len(set(flat(train(make(), 2, steps=6, workers=2)))) == 120
    sampler = make()
    first = train(sampler, steps=4, workers=2)
    assert not set(flat(first)) & set(flat(train(sampler)))


def test_persistent_workers_and_indices_count_the_same_visits():
    sampler, batches = make(), []
    loader = DataLoader(range(200), batch_sampler=sampler, num_workers=1, persistent_workers=True)
    for rows in itertools.chain.from_iterable([loader] * 5):
        sampler.observe(LOGITS[rows], Y[rows], indices=rows)
        batches.append(rows.tolist())
    assert batches == train(make(), 5)


def test_a_loop_that_stops_observing_is_told_and_starves_no_sample():
    sampler = make()
    train(sampler, 3)
    with pytest.warns(UserWarning, match="count as training") as caught:
        seen = [flat(sampler) for _ in range(45)]
    assert len(caught) == 1 and len(set(flat(seen))) == 200


def test_reset_starts_afresh():
    sampler = make(background=True)
    first = train(sampler, 4)
    train(sampler, steps=3)
    sampler.reset()
    assert sampler.epoch == 0 and sampler.headroom is None and train(sampler, 4) == first


@pytest.mark.parametrize("size", [50, 200])
def test_a_dataset_that_changes_its_size_is_refused(size):
    pool = Subset(TensorDataset(X, Y), range(100))
    sampler = seeded_sampler(pool, 10)
    pool.indices = range(size)
    with pytest.raises(ValueError, match=f"{size} samples.*new sampler"):
        list(sampler)


@pytest.mark.parametrize(
    "changes", [[{"batch_size": 20}], [{"num_replicas": 2, "rank": rank} for rank in (0, 1)]]
)
def test_a_resume_with_other_batches_keeps_the_feedback_and_the_credits(changes):
    before, rows = make(), []
    train(before, 3), train(before, steps=4)
    for change in changes:
        after = make(**change)
        with pytest.warns(UserWarning, match="start of an epoch") as caught:
            after.load_state_dict(before.state_dict())
        assert len(caught) == 1 and after.epoch == 4 and len(after) == 5
        assert after.headroom == before.headroom
        rows += flat(after)
    assert sorted(rows) == sorted(flat(before))


@pytest.mark.parametrize("name", [*inspect.signature(MMDBatchSampler).parameters][1:])
def test_every_setting_is_a_read_only_attribute(name):
    given = {"weights": Y + 1, "lengths": Y + 2, "kernel": "linear", "solver": "sweep", "seed": 3}
    defaults = {"batch_size": 10, "keep": 0.5, "labels": "an array", "num_replicas": 1, "rank": 0}
    expected = (given | defaults).get(
        name, inspect.signature(MMDBatchSampler).parameters[name].default
    )
    sampler = make(**given)
    assert np.array_equal(getattr(sampler, name), expected)
    with pytest.raises(AttributeError, match=f"new sampler with {name}="):
        setattr(sampler, name, 1)


def test_warnings_point_at_the_users_line():
    with pytest.warns(UserWarning) as caught:
        seeded_sampler(X[:, :3] * torch.tensor([1, 1e6, 1]), 199)
        loader = DataLoader(X, batch_sampler=make())
        for _ in range(3):
            list(loader)
    assert len(caught) == 3 and {each.filename for each in caught} == {__file__}


def test_a_state_never_changes_once_it_is_taken():
    sampler = make()
    train(sampler, 2), train(sampler, steps=2)
    residuals = residuals_of(sampler)
    before = residuals.clone()
    sampler.observe(-LOGITS, Y, indices=range(200))
    assert not torch.equal(residuals_of(sampler), before)
    assert torch.equal(residuals, before)


def test_each_epoch_logs_one_line(caplog):
    sampler = make(20, keep=1, rounds=2)
    with caplog.at_level(logging.INFO, "mmdbatch"):
        epochs = [train(sampler, steps=steps) for steps in (None, None, 3, None, None)]
    epoch_lines = [record for record in caplog.records if record.levelno == logging.INFO]
    lines = [re.findall(r"[\d.]+", record.getMessage())[:3] for record in epoch_lines]
    expected = [[k, len(flat(each)), len(set(flat(each)))] for k, each in enumerate(epochs, 1)]
    assert np.array(lines, float).tolist() == expected and expected[4][2] < 190
    assert re.search(
        "strength 1.00, power 1.00: neighbouring samples share", epoch_lines[-1].getMessage()
    )
