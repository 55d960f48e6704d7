"""The compiled sweep, against SciPy and against the sweep in Python."""

import os

import numpy as np
import pytest
import torch
from helpers import blobs, ratio
from scipy.optimize import linear_sum_assignment

from mmdbatch import Kernel, partition

if os.environ.get("CI"):
    from mmdbatch.solvers import _stripes
else:
    _stripes = pytest.importorskip("mmdbatch.solvers._stripes", reason="there was no C compiler")


def one_stripe(points, sums, lanes):
    """The batch of each point."""
    (count, rank), batches = points.shape, np.arange(len(points))
    given = points, np.ones(rank, "f4"), np.ones(count, "f4"), np.arange(count), np.full(count, -1)
    changed = batches, sums, np.ones(count), np.empty(0, np.int32)
    _stripes.build(*given, np.array([0, count]), *changed, 0, lanes)
    return batches


@pytest.mark.parametrize("lanes", [4, 8, 16])
@pytest.mark.parametrize(("count", "rank"), [(1, 1), (2, 3), (17, 5), (33, 100), (256, 64)])
def test_a_stripe_is_an_optimal_assignment(count, rank, lanes):
    points, sums = np.random.randn(2, count, rank).astype("f4")
    cost, before = points @ sums.T, sums.copy()
    batches = one_stripe(points, sums, lanes)
    assert sorted(batches) == list(range(count))
    assert cost[range(count), batches].sum() == pytest.approx(
        cost[linear_sum_assignment(cost)].sum(), 1e-4
    )
    assert np.allclose(sums[batches], before[batches] + points)


@pytest.mark.parametrize("value", [0, np.nan, np.inf, 1e30])
def test_broken_costs_still_give_an_assignment(value):
    points, sums = np.random.randn(2, 40, 8).astype("f4")
    points[::3], sums[::2] = value, value
    assert sorted(one_stripe(points, sums, 16)) == list(range(40))


@pytest.mark.parametrize("classes", [1, 3, 200])
def test_it_balances_as_well_as_the_sweep_in_python(classes, monkeypatch):
    x, labels, ratios = torch.tensor(blobs(3000)[0]), np.arange(3000) % classes, []
    for compiled in (True, False):
        monkeypatch.setattr("mmdbatch.solvers.sweep.COMPILED", compiled)
        found = partition(x, 30, labels=labels, kernel=Kernel(rank=64), solver="sweep")
        assert max(np.ptp(np.bincount(labels[rows], minlength=classes)) for rows in found) <= 1
        ratios.append(ratio(x, found))
    assert ratios[0] == pytest.approx(ratios[1], rel=0.15)
