"""Batches as lists and sets, and their MMD ratio by its definition."""

from functools import partial

import numpy as np
from scipy.spatial.distance import pdist
from sklearn.metrics.pairwise import rbf_kernel

from mmdbatch import MMDBatchSampler

# For tests that compare the batches of several samplers, each of which would draw its own seed.
seeded_sampler = partial(MMDBatchSampler, seed=0)


def gaussian_kernel(x):
    x = np.asarray(x, float).reshape(len(x), -1)
    squared = pdist(x, "sqeuclidean")
    return rbf_kernel(x, gamma=0.5 / np.median(squared[squared > 0]))


def kernel_ratio(kernel, batches):
    """The MMD ratio from its definition, with nothing from the package."""
    n = len(kernel)
    centred = kernel - kernel.mean(0) - kernel.mean(1, keepdims=True) + kernel.mean()
    batches = list(batches)
    found = sum(centred[np.ix_(batch, batch)].sum() / len(batch) for batch in batches)
    return found / sum(np.trace(centred) / n * (n - len(batch)) / (n - 1) for batch in batches)


def ratio(x, batches):
    return kernel_ratio(gaussian_kernel(x), batches)


def flat(batches):
    return [index for batch in batches for index in batch]


def as_sets(batches):
    return {frozenset(batch) for batch in batches}
