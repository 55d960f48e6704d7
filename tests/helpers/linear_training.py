"""A small problem, and an ordinary loop that trains a linear model on it."""

import itertools

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from helpers.batches import seeded_sampler

N = 800
X = torch.randn(N, 6, generator=torch.Generator().manual_seed(1))
CLASSES = X[:, :4].argmax(1)
_MARGIN = X[:, :4].topk(2).values.diff().abs()[:, 0]
UNSURE, SURE = _MARGIN < 0.2, _MARGIN > 1.2


class Unlisted:
    """A dataset of the user's own, which does not list its labels."""

    def __init__(self, rows):
        self.rows = rows

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        return self.rows[index]


def rows_of(targets=CLASSES):
    return TensorDataset(X, targets, torch.arange(N))


def sampler_of(data, **options):
    return seeded_sampler(data, 20, **{"keep": 0.5, "rounds": 4} | options)


def epochs(data, sampler, count=10, **options):
    loader = DataLoader(data, batch_sampler=sampler, **options)
    return itertools.chain.from_iterable([loader] * count)


def train(batches, sampler, width=4, loss=cross_entropy, observe=None, lr=0.03):
    """Returns the model, and each sample's visits after the first pass."""
    torch.manual_seed(0)
    model, served = nn.Linear(6, width), []
    optimizer = torch.optim.Adam(model.parameters(), lr)
    for x, y, rows in batches:
        outputs = model(x)
        observe(outputs, y, rows) if observe else sampler.observe(outputs, y)
        optimizer.zero_grad()
        loss(outputs, y).backward()
        optimizer.step()
        served += rows.tolist()
    return model.requires_grad_(False), torch.tensor(served[N:]).bincount(minlength=N).float()


def selects(visits, unsure=UNSURE, sure=SURE):
    return visits[unsure].mean() > 1.5 * visits[sure].mean()


def takes_equal_turns(visits):
    return visits.max() - visits.min() <= 1
