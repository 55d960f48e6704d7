"""Samples made from known values Z and classes Y, so that batches can be judged on those."""

import numpy as np
import torch
from torch.utils.data import Dataset

from helpers.batches import ratio, seeded_sampler

N = 300
_rng = np.random.default_rng(0)
Z, Y = _rng.normal(size=(N, 4)).astype("f4"), _rng.choice(4, N, p=[0.5, 0.3, 0.15, 0.05])
TZ, TY = torch.tensor(Z), torch.tensor(Y)
_grid = np.linspace(0, np.pi, 12)
_waves = [
    np.outer(np.cos(a * _grid), np.cos(b * _grid)) for a, b in [(0, 1), (1, 0), (1, 1), (2, 0)]
]
PICTURES = (128 + 20 * np.tensordot(Z, np.stack(_waves), 1)).clip(0, 255).astype("u1")


class Rows(Dataset):
    """Sample i is `get(self, i)`."""

    def __init__(self, get, **attributes):
        vars(self).update(attributes, get=get)

    def __len__(self):
        return N

    def __getitem__(self, i):
        return self.get(self, i)


def make(data, **options):
    return seeded_sampler(data, 30, **options)


def balanced(values, batches):
    return ratio(values, batches) < 0.35


def stratified(labels, batches):
    codes = np.unique(labels, return_inverse=True)[1]
    shares = np.bincount(codes) * 30 / N
    return all(
        abs(np.bincount(codes[b], minlength=len(shares)) - shares).max() <= 1 for b in batches
    )
