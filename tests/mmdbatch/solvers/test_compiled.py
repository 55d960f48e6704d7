"""The compiled wave, against the one in torch and against SciPy."""

import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

from mmdbatch.kernel.factors import Factor
from mmdbatch.solvers import ADMM, compiled
from mmdbatch.solvers.problem import Problem
from mmdbatch.solvers.waves import Waves
from mmdbatch.support.modes import WHOLE_EPOCHS
from mmdbatch.support.ranks import Team

pytestmark = pytest.mark.skipif(
    not (compiled.AVAILABLE or os.environ.get("CI")), reason="there was no C compiler"
)


@pytest.fixture(params=[4, 8, 16])
def lanes(request, monkeypatch):
    monkeypatch.setattr(compiled, "_LANES", request.param)


def built(points, sizes, in_c, steps=64, tie=0.0, rank=None, width=256):
    """Each sample's batch, and how far rounding moved the iterates."""
    rng, mode = np.random.default_rng(0), replace(WHOLE_EPOCHS, stripe_width=width)
    problem = replace(Problem.plain(Factor(points), np.array(sizes), rng), mode=mode)
    waves = Waves(problem, rng, Team(), rank)
    admm = ADMM()._wave_admm(waves, steps)
    compiled.build(waves, admm, tie) if in_c else waves.build(admm, 0, tie)
    return waves.slots.assignment(), float(admm.gap())


@pytest.mark.parametrize("tie", [0, 0.25])
@pytest.mark.parametrize(("count", "rank"), [(1, 1), (2, 3), (17, 50), (33, 100), (256, 64)])
def test_a_few_iterations_give_the_batches_that_torch_gives(count, rank, tie, lanes):
    """Over many, the prox's jump makes the last bit count."""
    points, sizes = torch.randn(2 * count - count // 4, rank + 2), [2] * count
    sizes[: count // 4] = [1] * (count // 4)
    (ours, gap), (theirs, their_gap) = (
        built(points, sizes, c, 3, tie, rank) for c in (True, False)
    )
    assert (ours == theirs).float().mean() >= 0.9
    assert gap == pytest.approx(their_gap, rel=0.05, abs=0.01)


@pytest.mark.parametrize("width", [256, 24])
def test_all_iterations_balance_as_well_as_in_torch(width, lanes):
    points, errors = torch.randn(1800, 40), []
    points -= points.mean(0)
    for in_c in (True, False):
        batches = built(points, [30] * 60, in_c, tie=0.1, width=width)[0]
        errors.append(torch.zeros(60, 40).index_add_(0, batches, points).square().sum().item())
    assert errors[0] == pytest.approx(errors[1], rel=0.12)


@pytest.mark.parametrize("in_c", [True, False])
@pytest.mark.parametrize(("count", "rank"), [(40, 30), (200, 64), (200, 8)])
def test_the_second_stripe_is_nearly_an_optimal_assignment(count, rank, in_c):
    first, second = torch.randn(2, count, rank)
    first *= 100 / first.norm(dim=1, keepdim=True)

    def excess(steps):
        batches = built(torch.cat([first, second]), [2] * count, in_c, steps)[0]
        cost = first[batches[:count].argsort()] @ second[batches[count:].argsort()].T
        return 1 - cost.trace() / cost[linear_sum_assignment(cost)].sum()

    assert excess(64) < 0.01 and excess(1) > 0.02


@pytest.mark.parametrize("in_c", [True, False])
@pytest.mark.parametrize("value", [0, np.nan, np.inf, 1e30])
def test_broken_costs_still_give_an_assignment(value, in_c):
    points = torch.randn(117, 8)
    points[::3] = value
    assert built(points, [3] * 37 + [2] * 3, in_c, 4)[0].bincount().tolist() == [3] * 37 + [2] * 3


@pytest.mark.parametrize("spoil", [lambda a: a.astype(np.float64), lambda a: a.ravel()[:-1], bytes])
@pytest.mark.parametrize("place", range(6))
def test_a_wrong_table_is_refused(place, spoil, monkeypatch):
    build = compiled._wave.build

    def spoilt(batches, tables, *rest):
        build(batches, (*tables[:place], spoil(tables[place]), *tables[place + 1 :]), *rest)

    monkeypatch.setattr(compiled._wave, "build", spoilt)
    with pytest.raises((TypeError, ValueError)):
        built(torch.randn(12, 3), [3] * 4, True)
