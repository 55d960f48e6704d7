"""With no settings at all, the sampler and the stream do no worse than shuffling."""

import numpy as np
import pytest
import torch
import torch.distributed as dist
from helpers.batches import flat, ratio
from helpers.processes import run_forked
from helpers.sample_data import digits
from helpers.states import through_a_file
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset
from torchdata.stateful_dataloader import StatefulDataLoader

from mmdbatch import MMDBatchSampler, MMDStream, partition
from mmdbatch.support.modes import QUICK, THOROUGH

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:'set_vital'")
N = 2000
GENERATOR = torch.Generator().manual_seed(0)
X, NOISE = torch.randn(2, N, 6, generator=GENERATOR)
CHECKERED = (3 * X[:, 0]).sin() * (3 * X[:, 1]).sin()
IDENTITIES = torch.arange(N) // 5
# For each kind of target: a noisy one, and one that has more to it than a smooth model can fit.
TARGETS = {
    "two classes": ((X[:, 0] + 2 * NOISE[:, 0] > 0).long(), (CHECKERED > 0).long()),
    "twenty classes": (torch.arange(N) % 20, (5 * X[:, 0].abs()).long() % 10 * 2 + (CHECKERED > 0)),
    "values": (X[:, 0] + NOISE[:, 0], CHECKERED),
}


def loader_of(kind, x, y, size=100, **settings):
    data = TensorDataset(x, y, torch.arange(len(x)))
    if kind == "stream":
        return MMDStream(DataLoader(data, size, shuffle=True), **settings)
    return DataLoader(data, batch_sampler=MMDBatchSampler(data, size, **settings))


def rows_of(loader):
    return [batch[2].tolist() for batch in loader]


def is_stratified(labels, batches):
    counts = torch.stack([labels[rows].bincount(minlength=labels.max() + 1) for rows in batches])
    return bool((counts.amax(0) - counts.amin(0) <= 1).all())


@pytest.mark.parametrize("kind", ["sampler", "stream"])
@pytest.mark.parametrize("targets", TARGETS)
def test_noise_is_balanced_in_the_first_pass_alone(kind, targets):
    x, (noisy, clean) = X[:, :2], TARGETS[targets]
    loader = loader_of(kind, x, noisy, 200)
    first, second = rows_of(loader), rows_of(loader)
    assert ratio(x, first) < 0.2 and ratio(x, second) > 0.4
    assert noisy.is_floating_point() or is_stratified(noisy, second)
    assert kind == "stream" or "looks like noise" in repr(loader.batch_sampler)
    list(loader := loader_of(kind, x, clean, 200))
    assert ratio(x, rows_of(loader)) < 0.2


@pytest.mark.parametrize("kind", ["sampler", "stream"])
def test_images_stay_balanced_whatever_their_labels(kind):
    images = torch.tensor(digits(600)[0])
    list(loader := loader_of(kind, images, torch.randint(3, (600,)), 50))
    assert ratio(images, rows_of(loader)) < 0.6


def test_with_feedback_the_models_own_errors_decide():
    x, clean = X[:, :2], TARGETS["values"][1]
    sampler, found = MMDBatchSampler(x, 200, labels=clean), []
    for errors in (CHECKERED, NOISE[:, 0], CHECKERED):
        for rows in sampler:
            sampler.observe((clean + errors)[rows], clean[rows], loss="mse")
        (resumed := MMDBatchSampler(x, 200, labels=clean)).load_state_dict(sampler.state_dict())
        found.append(ratio(x, resumed) < 0.2)
    assert found == [True, False, True]


def positive_pairs(batches):
    counts = torch.cat([IDENTITIES[rows].bincount() for rows in batches])
    return int((counts * (counts - 1) // 2).sum())


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        *((kind, each) for kind in ("sampler", "stream") for each in ({}, {"features": None})),
        ("sampler", {"weights": "balanced"}),
        ("sampler", {"rounds": 4}),
    ],
)
def test_small_classes_meet_as_often_as_in_a_shuffle(kind, settings):
    expected = 400 * 10 * 99 / (N - 1)  # pairs, each with the chance of sharing a batch
    found = positive_pairs(rows_of(loader_of(kind, X, IDENTITIES, **settings)))
    assert 0.75 * expected < found < 1.25 * expected


@pytest.mark.parametrize("classifies", [False, True])
def test_small_classes_are_balanced_once_a_classifier_is_observed(classifies):
    sampler = MMDBatchSampler(X, 100, labels=IDENTITIES)
    assert "shuffled until observe() shows a classifier" in repr(sampler)
    for rows in sampler:
        outputs = torch.randn(100, 400 if classifies else 512, requires_grad=True)
        if classifies:
            sampler.observe(outputs, IDENTITIES[rows])
            F.cross_entropy(outputs, IDENTITIES[rows]).backward()
        else:  # an embedding that is wide enough to be taken for logits
            sampler.observe(outputs, IDENTITIES[rows])
            torch.pdist(outputs).sum().backward()
    assert ("shuffled until" in repr(sampler)) != classifies
    assert (positive_pairs(sampler) == 0) == classifies


@pytest.mark.parametrize("kind", ["sampler", "stream"])
def test_a_rare_class_among_large_ones_is_still_spread(kind):
    labels = torch.where(torch.arange(N) < 20, 2, torch.arange(N) % 2)
    assert is_stratified(labels, rows_of(loader_of(kind, X, labels)))


def test_partition_balances_small_classes_since_it_is_asked_to():
    assert positive_pairs(partition(X, 100, labels=IDENTITIES)) == 0


@pytest.mark.parametrize("kind", ["sampler", "stream"])
def test_torchs_seed_decides_the_batches(kind):
    def batches(seed):
        torch.manual_seed(seed)
        data = TensorDataset(X[:200], torch.arange(200) % 2, torch.arange(200))
        sampler = MMDBatchSampler(data, 20) if kind == "sampler" else None
        return list(sampler or rows_of(MMDStream(DataLoader(data, 20))))

    assert batches(1) == batches(1) != batches(2)


def test_samplers_that_are_made_anew_reach_every_sample():
    made = (MMDBatchSampler(range(320), 20, keep=0.5, features=None) for _ in range(20))
    assert len({row for sampler in made for row in flat(sampler)}) == 320


def test_a_streams_state_brings_its_seed():
    first, second = (
        MMDStream(
            StatefulDataLoader([*zip(X, range(N), range(N), strict=True)], 50), 8, labels=None
        )
        for _ in "12"
    )
    next(batches := iter(first))
    second.load_state_dict(through_a_file(first.state_dict()))
    assert rows_of(second) == rows_of(batches)


def test_ranks_that_cannot_talk_take_the_seed_0():
    shards = [MMDBatchSampler(X[:200], 10, num_replicas=2, rank=rank) for rank in range(2)]
    assert sorted(flat(shards[0]) + flat(shards[1])) == list(range(200))
    assert [each.seed for each in shards] == [0, 0]


def ranks_with_seeds_of_their_own():
    from accelerate.data_loader import BatchSamplerShard

    def of_both(value):
        dist.all_gather_object(both := [None, None], value)
        return both

    dist.init_process_group("gloo")
    torch.manual_seed(rank := dist.get_rank())
    data, options = range(200), {"features": None, "keep": 0.5, "rounds": 2}
    sharded = MMDBatchSampler(data, 10, rank=rank, **options)
    drawn, wrapped = of_both(sharded.seed), MMDBatchSampler(data, 10, **options)
    for batches in (sharded, BatchSamplerShard(wrapped, 2, rank)):
        assert sorted(flat(of_both(flat(batches) + flat(batches)))) == list(data)
    assert drawn[0] != drawn[1] and sharded.seed == drawn[0]
    first, second = of_both(list(MMDBatchSampler(data, 10, **options)))
    assert first != second


def test_ranks_share_a_seed_only_if_they_shard(tmp_path):
    run_forked([__file__], tmp_path, processes=2)


@pytest.mark.parametrize(
    ("shape", "settings", "mode"),
    [
        ((700, 160), {}, QUICK),
        ((700, 161), {}, THOROUGH),
        ((640, 4), {}, THOROUGH),
        ((700, 8, 8), {}, THOROUGH),
        ((700, 28, 28), {"rounds": 2}, QUICK),
    ],
)
def test_the_effort_follows_the_width_of_the_features(shape, settings, mode):
    sampler = MMDBatchSampler(np.random.rand(*shape), 50, **settings)
    assert sampler._run.planner.geometry.mode == mode


if __name__ == "__main__":
    ranks_with_seeds_of_their_own()
