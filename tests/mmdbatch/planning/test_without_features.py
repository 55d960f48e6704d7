"""features=None: selection without a kernel."""

import itertools
import tracemalloc

import numpy as np
import pytest
import torch
from helpers.batches import flat, seeded_sampler
from helpers.sample_data import digits, write_mnist
from helpers.states import residuals_of
from torch.utils.data import ConcatDataset, Subset, TensorDataset
from torchvision.datasets import MNIST

Y = np.arange(240) % 3
HARD = torch.arange(240) < 40


class Unreadable:
    def __len__(self):
        return 240

    def __getitem__(self, index):
        pytest.fail("a sample was read")


def make(data=None, **options):
    data = Unreadable() if data is None else data
    return seeded_sampler(data, 12, **{"keep": 0.5, "rounds": 2, "features": None} | options)


def steps(sampler, epochs):
    while sampler.epoch < epochs:
        for rows in sampler:
            sampler.observe(scores=HARD[rows] + 0.001 * torch.tensor(rows))
            yield rows


def test_it_selects_without_reading_and_keeps_each_batchs_share_of_each_class():
    batches = list(steps(make(labels=Y), 12))
    assert len(set(flat(batches[:20]))) == 240
    visits = np.bincount(flat(batches[20:]), minlength=240)
    assert visits[:40].min() > 4 * visits[40:].mean()
    for first in range(0, 120, 5):
        share = np.bincount(Y[flat(batches[first : first + 5])]) / 5
        assert all(
            abs(np.bincount(Y[rows], minlength=3) - share).max() < 1 for rows in batches[first:][:5]
        )


def test_outputs_select_too():
    logits, targets = torch.where(HARD[:, None], 0, 9 * torch.eye(3)[Y]), torch.tensor(Y)
    sampler, visits = make(), np.zeros(240)
    for rows in itertools.chain.from_iterable([sampler] * 12):
        sampler.observe(logits[rows], targets[rows])
        visits[rows] += 1
    assert visits[:40].min() > 3 * np.median(visits) and residuals_of(sampler) is None


def mnist(root):
    write_mnist(root, digits(240)[0], Y)
    return MNIST(root, transform=lambda _: pytest.fail("a sample was read"))


LISTED = {
    "tensors": lambda _: {"data": TensorDataset(torch.zeros(240, 2), torch.tensor(Y))},
    "torchvision": lambda root: {"data": mnist(root)},
    "nested": lambda root: {"data": Subset(ConcatDataset([mnist(root)] * 2), range(120, 360))},
    "hugging face": lambda _: {
        "data": pytest.importorskip("datasets").Dataset.from_dict({"text": ["a"] * 240, "label": Y})
    },
    "frame": lambda _: {
        "data": pytest.importorskip("pandas").DataFrame({"text": "a", "kind": Y}),
        "labels": "kind",
    },
}


@pytest.mark.parametrize("form", LISTED)
def test_listed_labels_are_used(form, tmp_path):
    assert list(make(**LISTED[form](tmp_path))) == list(make(labels=Y)) != list(make())


def test_what_would_need_reading_is_refused():
    with pytest.raises(ValueError, match="labels= as an array"):
        make(labels=lambda sample: sample[1])
    with pytest.raises(ValueError, match="features=None"):
        make().set_features(np.zeros((240, 2)))
    with pytest.raises(TypeError, match="map-style"):
        make(iter(range(240)))


def test_it_holds_under_100_bytes_for_each_sample():
    n, scores = 400_000, torch.rand(400_000)
    tracemalloc.start()
    sampler, held = seeded_sampler(range(n), 4096, keep=0.5, rounds=4, features=None), []
    for rows in itertools.chain.from_iterable([sampler] * 4):
        sampler.observe(scores=scores[rows])
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert 8 < max(held) / n < 100
