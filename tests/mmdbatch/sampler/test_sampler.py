"""The promises that a DataLoader and its user rely on."""

import copy
import itertools
import pickle
import random

import numpy as np
import pytest
import torch
from helpers.batches import as_sets, flat, ratio, seeded_sampler
from helpers.sample_data import blobs, digits
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chisquare, spearmanr
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from mmdbatch import Kernel, partition
from mmdbatch.solvers import Sweep

pytestmark = pytest.mark.filterwarnings("ignore:The last batch", "ignore:drop_last=True leaves")


def quick(data=None, batch_size=16, **options):
    return seeded_sampler(blobs()[0] if data is None else data, batch_size, **options)


@settings(max_examples=150)
@given(
    n=st.integers(1, 130),
    batch_size=st.integers(1, 24) | st.just(500),
    classes=st.integers(1, 60),
    drop_last=st.booleans(),
    solver=st.sampled_from(["admm", "sweep"]),
    rank=st.sampled_from([None, 3]),
    feedback=st.booleans(),
)
def test_partition_properties(n, batch_size, classes, drop_last, solver, rank, feedback):
    rng = np.random.default_rng(n)
    labels = (classes * rng.random(n) ** 3).astype(int)  # imbalanced
    options = {"labels": labels, "drop_last": drop_last, "solver": solver}
    sampler = seeded_sampler(
        rng.normal(size=(n, 3)), batch_size, kernel=Kernel(rank=rank), **options
    )
    if feedback:
        sampler.observe(rng.normal(size=(n, classes + 1)), labels, indices=np.arange(n))
    batches = list(sampler)
    sizes = [batch_size] * (n // batch_size) + [n % batch_size] * (
        n % batch_size > 0 and not drop_last
    )
    assert [len(batch) for batch in batches] == sizes and len(sampler) == len(sizes)
    seen = flat(batches)
    assert len(set(seen)) == len(seen) and set(seen) <= set(range(n))
    assert all(type(index) is int for index in seen)
    small = np.bincount(labels)[labels] * batch_size < 2 * n
    for batch in batches if feedback or small.mean() <= 0.5 else ():
        share = np.bincount(labels[seen], minlength=classes) * len(batch) / len(seen)
        assert (abs(np.bincount(labels[batch], minlength=classes) - share) <= 1).all()


@settings(max_examples=80)
@given(st.integers(1, 70), st.integers(1, 9), st.integers(2, 4), st.booleans())
def test_ranks_treat_the_remainder_as_distributed_sampler_does(n, batch_size, replicas, drop_last):
    x, labels = blobs(n)
    shards = []
    for rank in range(replicas):
        shard = {"num_replicas": replicas, "rank": rank, "drop_last": drop_last}
        sampler = quick(x, batch_size, labels=labels, **shard)
        stock = DataLoader(
            x, batch_size, sampler=DistributedSampler(x, **shard), drop_last=drop_last
        )
        shards.append(list(sampler))
        assert [len(batch) for batch in shards[-1]] == [len(batch) for batch in stock]
        assert len(sampler) == len(stock) and len(sampler.sampler) == len(flat(shards[-1]))
        assert len(set(flat(shards[-1]))) == len(flat(shards[-1]))
    seen = flat(flat(shards))
    assert len(set(seen)) == (len(seen) if drop_last else n)


def test_epochs_advance_until_set_epoch_and_depend_on_nothing_else():
    sampler, other = quick(), quick()
    iter(sampler), len(sampler)
    epochs = [list(sampler) for _ in range(2)]
    next(iter(sampler))
    epochs += [None, list(sampler)]
    for epoch in (3, 1, 1, 0):
        other.set_epoch(epoch)
        assert list(other) == list(other) == epochs[epoch]
    assert list(quick(seed=1)) not in epochs


def test_len_and_iter_solve_nothing():
    class Exploding(Sweep):
        def run(self, problem, rng):
            raise ZeroDivisionError

    sampler = seeded_sampler(blobs()[0], 16, solver=Exploding())
    iterator = iter(sampler)
    assert len(sampler) == 8
    with pytest.raises(ZeroDivisionError):
        next(iterator)


def test_batches_are_fresh_lists():
    sampler = quick()
    sampler.set_epoch(0)
    before = copy.deepcopy(list(sampler))
    for batch in sampler:
        batch.append(-1)
    assert list(sampler) == before


def test_global_random_states_are_neither_read_nor_advanced():
    class Noisy(TensorDataset):
        def __getitem__(self, index):
            return (
                super().__getitem__(index)[0] + torch.rand(4) * random.random() * np.random.rand()
            )

    def draws():
        return torch.rand(1).item(), np.random.rand(), random.random()

    results = []
    for seed in (1, 2):
        for use in (False, True):
            torch.manual_seed(seed), np.random.seed(seed), random.seed(seed)
            if use:
                data = Noisy(torch.tensor(blobs()[0]))
                results.append(list(seeded_sampler(data, 16, features=torch.nn.functional.dropout)))
            results.append(draws())
    assert results[0] == results[2] and results[3] == results[5] and results[1] == results[4]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_copies_go_on_alike(clone):
    sampler = quick(features=lambda x: x**2, background=True)
    list(sampler)
    assert list(clone(sampler)) == list(sampler)


@pytest.mark.parametrize("solver", ["admm", "sweep"])
def test_few_pairs_meet_again(solver):
    sampler = seeded_sampler(digits(1024)[0], 32, solver=solver, kernel=Kernel(rank=192))
    first, second = (
        {p for b in sampler for p in itertools.combinations(sorted(b), 2)} for _ in "12"
    )
    assert len(first & second) / len(first) < 0.05


def test_order_carries_no_trend():
    x, labels = digits(624)
    x = x.reshape(624, -1)
    norms, sampler = np.linalg.norm(x - x.mean(0), axis=1), quick(x, 32, labels=labels)
    epochs = [list(sampler) for _ in range(12)]
    for value in (norms, labels, np.arange(624)):
        within = np.array([value[batch] for epoch in epochs for batch in epoch[:-1]])
        assert abs(spearmanr(np.tile(range(32), len(within)), within.ravel())[0]) < 0.04
    errors = np.array([[np.linalg.norm(x[b].mean(0) - x.mean(0)) for b in e[:-1]] for e in epochs])
    assert abs(spearmanr(np.tile(range(19), 12), errors.ravel())[0]) < 0.2


def test_the_short_batch_is_as_good_as_a_full_one_of_its_size():
    x, _ = digits(624)
    sampler = quick(x, 32)
    assert ratio(x, [list(sampler)[-1] for _ in range(12)]) < 1.25 * ratio(x, quick(x, 16))


def test_order_keeps_running_sums_small():
    x, _ = blobs(1024)
    batches = list(quick(x, 8, kernel="linear"))
    errors = np.array([(x[batch] - x.mean(0)).sum(0) for batch in batches])
    shuffled = [np.square(np.random.permutation(errors).cumsum(0)).sum() for _ in range(20)]
    assert np.square(errors.cumsum(0)).sum() < 0.5 * np.mean(shuffled)


def test_drop_last_drops_uniformly():
    x = np.random.randn(23, 2) * np.random.lognormal(size=(23, 1))
    sampler = quick(x, 9, drop_last=True, labels=np.arange(23) < 3)
    dropped = 300 - np.bincount(flat(flat(sampler) for _ in range(300)))
    assert chisquare(dropped).pvalue > 0.01


def test_order_cancels_errors_across_hundreds_of_tiny_batches():
    groups = np.repeat(range(4), [280, 320, 300, 300])
    x = np.eye(4)[groups] + 0.01 * np.random.default_rng(0).normal(size=(1200, 4))
    for seed in range(3):
        counts = np.eye(4)[groups[partition(x, 4, seed=seed).batches]].sum(1)
        assert (counts - counts.mean(0)).cumsum(0).std(0).max() < 1  # shuffling gives about 6


def test_refresh_every_reorders_the_same_batches():
    sampler = quick(refresh_every=2)
    first, second, third = (list(sampler) for _ in range(3))
    assert as_sets(first) == as_sets(second) != as_sets(third)
    assert list(map(set, first)) != list(map(set, second))


def test_partition_balances_rare_classes_too():
    x, _ = blobs(600)
    assert ratio(x, partition(x, 20, labels=np.arange(600) % 150)) < 0.3


def test_set_features_takes_over_at_the_next_epoch():
    x, other = blobs(160)[0], blobs(160, seed=1)[0]
    sampler = quick(np.hstack([x, other]), features=x, refresh_every=10)
    assert ratio(other, sampler) > 0.5
    sampler.set_features(lambda batch: batch[:, 4:])
    assert ratio(other, sampler) < 0.3
    with pytest.raises(ValueError, match="5 rows"):
        sampler.set_features(other[:5])


@pytest.mark.parametrize(
    "mode", [lambda: torch.autocast("cpu"), torch.no_grad, torch.inference_mode]
)
def test_torch_modes_change_nothing(mode):
    x, labels = blobs()
    module, logits = torch.nn.Linear(4, 3), torch.randn(120, 3)

    def two_epochs():
        sampler = seeded_sampler(torch.tensor(x), 16, features=module, labels=labels)
        first = list(sampler)
        sampler.observe(logits.clone(), labels, indices=range(120))
        return first, list(sampler)

    with mode():
        inside = two_epochs()
    assert inside == two_epochs()


@pytest.mark.parametrize(
    ("workers", "persistent", "context"),
    [(0, False, None), (2, False, "fork"), (2, True, "fork"), (2, True, "spawn")],
)
def test_dataloader_sees_the_samplers_epochs(workers, persistent, context):
    options = {"persistent_workers": persistent, "multiprocessing_context": context}
    batches = quick(background=True)
    loader = DataLoader(range(120), batch_sampler=batches, num_workers=workers, **options)
    plain = quick()
    for _ in range(3):
        assert [batch.tolist() for batch in loader] == list(plain)


def test_wrong_loader_arguments_are_explained():
    with pytest.raises(ValueError, match="batch_sampler="):
        list(DataLoader(range(120), sampler=quick()))
    with pytest.raises(ValueError, match="same batch_size"):
        list(DataLoader(range(120), 10, sampler=quick().sampler))
    loader = DataLoader(range(120), 16, sampler=quick().sampler)
    assert [batch.tolist() for batch in loader] == list(quick())
