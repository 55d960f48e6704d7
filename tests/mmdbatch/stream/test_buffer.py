"""MMDBuffer on plain iterables. test_buffer_in_frameworks.py has the real libraries."""

import copy
import itertools
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers.batches import flat, ratio
from helpers.states import through_a_file
from torch.utils.data import DataLoader, IterableDataset, TensorDataset, get_worker_info
from torchdata.stateful_dataloader import StatefulDataLoader

from mmdbatch import MMDBatchSampler, MMDBuffer, MMDStream

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:'set_vital'")
N = 1000
X = torch.randn(N, 4, generator=torch.manual_seed(0))
Y = X[:, :3].argmax(1)
LENGTHS = np.ceil(np.random.default_rng(0).lognormal(2.8, 1, 8192)).astype(int)


class Shards(IterableDataset):
    def rows(self):
        worker = get_worker_info()
        return range(N) if worker is None else range(worker.id, N, worker.num_workers)

    def __iter__(self):
        return ({"x": X[k], "label": Y[k], "id": k} for k in self.rows())

    def __len__(self):
        return N


class ShardsWithAState(Shards):
    done = 0

    def __iter__(self):
        for sample in itertools.islice(super().__iter__(), self.done, None):
            self.done += 1
            yield sample
        self.done = 0

    def state_dict(self):
        return {"done": self.done}

    def load_state_dict(self, state):
        self.done = state["done"]


def ids(samples):
    return [sample["id"] for sample in samples]


def rows_of(loader):
    return [batch["id"].tolist() for batch in loader]


@pytest.mark.parametrize("workers", [0, 2])
def test_each_run_of_samples_is_a_balanced_batch_and_each_sample_comes_once(workers):
    buffer = MMDBuffer(Shards(), 24, 10)
    found = rows_of(DataLoader(buffer, 24, num_workers=workers))
    assert sorted(flat(found)) == list(range(N)) and ratio(X, found) < 0.55
    assert list(map(len, found)) == [
        *map(len, rows_of(DataLoader(Shards(), 24, num_workers=workers)))
    ]
    assert "field 'x' → 4 features" in repr(buffer) and "field 'label' → 3 classes" in repr(buffer)
    again = MMDBuffer(Shards(), 24, 10).batches
    assert list(DataLoader(again, None, collate_fn=ids, num_workers=workers)) == found
    assert (len(buffer), len(buffer.batches)) == (N, 42)


def test_it_yields_the_sources_own_objects():
    samples = [SimpleNamespace(point=X[k], kind=int(Y[k]), row=k) for k in range(N)]
    buffer = MMDBuffer(iter(samples), 20, features="point", labels=lambda sample: sample.kind)
    found = list(buffer.batches)
    assert all(sample is samples[sample.row] for sample in flat(found))
    counts = np.array([np.bincount([sample.kind for sample in batch]) for batch in found])
    assert np.ptp(counts, axis=0).max() == 1
    assert ratio(X, [[sample.row for sample in batch] for batch in found]) < 0.45


@pytest.mark.parametrize(
    "options",
    [{}, {"num_workers": 2}, {"num_workers": 2, "persistent_workers": True}],
    ids=["no workers", "workers", "persistent workers"],
)
def test_each_pass_has_other_batches_and_set_epoch_repeats_one(options):
    buffer = copy.deepcopy(MMDBuffer(Shards(), 50, 5))
    loader = DataLoader(buffer, 50, **options)
    first, second = rows_of(loader), rows_of(loader)
    buffer.set_epoch(1)
    assert first != second == rows_of(loader)


def test_a_worker_that_is_spawned_gives_the_same_batches():
    samples = [{"x": X[k].numpy(), "label": int(Y[k]), "id": k} for k in range(200)]
    buffers = [MMDBuffer(iter(samples), 20, 5) for _ in "12"]
    spawned = DataLoader(buffers[0], 20, num_workers=1, multiprocessing_context="spawn")
    assert rows_of(spawned) == rows_of(DataLoader(buffers[1], 20))
    assert "3 classes" in repr(buffers[0])


def test_the_seed_decides_and_set_epoch_reaches_the_source():
    class Source(Shards):
        def set_epoch(self, epoch):
            self.epoch = epoch

    found = [ids(MMDBuffer(Source(), 50, seed=seed)) for seed in (1, 1, 2)]
    assert found[0] == found[1] != found[2]
    MMDBuffer(source := Source(), 50).batches.set_epoch(3)
    assert source.epoch == 3


@pytest.mark.parametrize("lengths", ["input_ids", lambda sample: len(sample["input_ids"])])
def test_lengths_leave_little_padding(lengths):
    texts = ({"input_ids": [k % 50] * n, "id": k} for k, n in enumerate(LENGTHS.tolist()))
    buffer = MMDBuffer(texts, 32, features="tokens", labels=None, lengths=lengths)
    found = list(DataLoader(buffer, 32, collate_fn=ids))
    assert sorted(flat(found)) == list(range(len(LENGTHS)))
    assert sum(32 * LENGTHS[rows].max() for rows in found) < 1.3 * LENGTHS.sum()


def test_it_holds_two_pools_of_samples_however_long_the_stream():
    alive, most = weakref.WeakSet(), 0

    def endless():
        while True:
            alive.add(point := torch.randn(3))
            yield point

    for _ in itertools.islice(MMDBuffer(endless(), 8, 4), 1000):
        most = max(most, len(alive))
    assert 32 < most <= 2 * 32 + 1  # this loop may still hold a sample of the pool before


def test_a_break_or_an_error_loses_no_sample():
    def failing():
        yield from itertools.islice(Shards(), 333)
        raise OSError("the server has gone")

    buffer, found = MMDBuffer(failing(), 10, 5), []
    with pytest.raises(OSError, match="has gone"):
        for _ in range(20):
            for sample in itertools.islice(buffer, 27):
                found.append(sample["id"])
    assert sorted(found) == list(range(333))


@pytest.mark.parametrize("source", [Shards, ShardsWithAState])
@pytest.mark.parametrize("workers", [0, 2])
def test_a_stateful_loader_resumes_exactly(source, workers):
    def make():
        return StatefulDataLoader(MMDBuffer(source(), 50, 4), 50, num_workers=workers)

    loader, whole, states = make(), [], {}
    for _ in range(2):
        for batch in loader:
            whole += rows_of([batch])
            states[len(whole)] = through_a_file(loader.state_dict())
    for done in (1, 8, 11, 19, 21, 33):
        (resumed := make()).load_state_dict(states[done])
        rest = rows_of(resumed) + (rows_of(resumed) if done < 20 else [])
        assert rest == whole[done:], done


def test_a_state_in_the_middle_of_a_batch():
    buffer, resumed = (MMDBuffer(ShardsWithAState(), 50, 4) for _ in "12")
    ids(itertools.islice(rest := iter(buffer), 273))
    resumed.load_state_dict(through_a_file(buffer.state_dict()))
    assert ids(resumed) == ids(rest)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (TensorDataset(X), {}, "MMDBatchSampler"),
        (list(X), {}, "MMDBatchSampler"),
        (DataLoader(Shards(), 4), {}, "inside the DataLoader"),
        (Shards(), {"lengths": LENGTHS}, "array of lengths"),
        (Shards(), {"features": X}, "array of features"),
        (Shards(), {"labels": Y}, "array of labels"),
        (Shards(), {"pool": 1}, "pool"),
    ],
)
def test_bad_arguments_are_explained(source, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MMDBuffer(source, 8, **options)


def batches_of(kind, samples, **options):
    """The rows of each batch, from samples that are dicts with an "id"."""
    if kind == "sampler":
        return list(MMDBatchSampler(samples, 20, **options))
    if kind == "buffer":
        return list(map(ids, MMDBuffer(iter(samples), 20, **options).batches))
    return rows_of(MMDStream(DataLoader(samples, 20), **options))


@pytest.mark.parametrize("kind", ["sampler", "buffer", "stream"])
class TestAllThree:
    @pytest.mark.parametrize("features", ["near", ["near", "far"]])
    def test_features_may_name_fields(self, kind, features):
        noise = 100 * torch.randn(N, 8)
        samples = [{"x": noise[k], "near": X[k, :2], "far": X[k, 2:], "id": k} for k in range(N)]
        found = batches_of(kind, samples, features=features, labels=None)
        assert ratio(X[:, :2], found) < 0.3 < 0.8 < ratio(noise, found)
        assert (ratio(X[:, 2:], found) < 0.3) == ("far" in features)
        with pytest.raises(ValueError, match="near"):
            batches_of(kind, samples, features="naer")

    def test_integer_fields_beside_floats_do_not_decide_the_kernel(self, kind):
        users = torch.randint(10**6, (N, 3))
        samples = [{"dense": X[k], "users": users[k], "id": k} for k in range(N)]
        assert ratio(X, batches_of(kind, samples, labels=None)) < 0.3

    def test_a_target_in_one_row_is_read_as_that_row(self, kind):
        def found(targets):
            samples = [{"x": X[k], "y": targets[k], "id": k} for k in range(N)]
            return batches_of(kind, samples, seed=0)

        targets = X[:, :2].sin()
        assert found(targets[:, None]) == found(targets) != found(targets.flip(0))
