"""Every prox and projection, against brute force or a general-purpose optimiser."""

import itertools

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize

from mmdbatch.solvers.feasible import Assignments
from mmdbatch.solvers.iteration import half_prox
from mmdbatch.solvers.objectives import OnAffineSet, Quadratic
from mmdbatch.solvers.rivals.shapeak import sharp_peak, sharp_peak_prox

GRID = np.linspace(0, 1, 20001)
LIKE = torch.zeros(1, dtype=torch.float64)
PEAKS = {  # as printed in Section 5.1.2 of the ShaPeak paper
    "g": lambda x: np.where(x <= 0.5, (2 * x + 5) ** 2, (2 * x - 7) ** 2) / 8 - 25 / 8,
    "h": lambda x: 25 / 8 - np.where(x <= 0.5, (2 * x - 5) ** 2, (2 * x + 3) ** 2) / 8,
}


def assert_minimises(prox, penalty, tau):
    r = np.linspace(-1, 2.5 + tau, 301)
    x = prox(torch.tensor(r), tau).numpy()
    least = (0.5 * (GRID - r[:, None]) ** 2 + tau * penalty(GRID)).min(1)
    assert ((x >= 0) & (x <= 1)).all()
    assert (0.5 * (x - r) ** 2 + tau * penalty(x) <= least + 1e-12).all()


@pytest.mark.parametrize("tau", [0, 1e-4, 0.03, 0.3, 0.99, 1, 1.01, 4])
def test_half_prox(tau):
    assert_minimises(half_prox, np.sqrt, tau)


@pytest.mark.parametrize("kind", PEAKS)
@pytest.mark.parametrize("tau", [0.001, 0.1, 0.199, 0.2, 3])
def test_sharp_peak_prox(kind, tau):
    assert np.allclose(sharp_peak(torch.tensor(GRID), kind), PEAKS[kind](GRID))
    assert_minimises(lambda z, t: sharp_peak_prox(z, t, kind), PEAKS[kind], tau)


def constraints(quota):
    """C and d with C·vec(X) = d."""
    n, m = quota.sum(), quota.shape[1]
    groups = np.repeat(np.eye(len(quota)), quota.sum(1), axis=1)
    matrix = np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(groups, np.eye(m))])
    return matrix, np.concatenate([np.ones(n), quota.ravel()])


QUOTAS = [np.array([[3, 1, 2]]), np.array([[1, 1, 0], [2, 0, 3]]), np.ones((1, 4), int)]


@pytest.mark.parametrize("quota", QUOTAS)
def test_affine_projection_is_least_squares(quota):
    feasible = Assignments(quota, 1, LIKE)
    x = torch.randn(feasible.shape, dtype=torch.float64)
    matrix, sums = constraints(quota)
    point = x.numpy().ravel()
    expected = point + np.linalg.lstsq(matrix, sums - matrix @ point, rcond=None)[0]
    assert np.allclose(feasible.project_affine(x).ravel(), expected)


@pytest.mark.parametrize("quota", [QUOTAS[0], QUOTAS[2]])
@pytest.mark.parametrize("scale", [0.3, 5])
def test_polytope_projection_matches_slsqp(quota, scale):
    feasible = Assignments(quota, 1, LIKE)
    x = scale * torch.randn(feasible.shape, dtype=torch.float64)
    point = x.numpy().ravel()
    matrix, sums = (part[:-1] for part in constraints(quota))
    expected = minimize(
        lambda y: (((y - point) ** 2).sum() / 2, y - point),
        feasible.centre().numpy().ravel(),
        jac=True,
        bounds=[(0, None)] * len(point),
        constraints=LinearConstraint(matrix, sums, sums),
        tol=1e-12,
    ).x
    assert np.allclose(feasible.project_polytope(x, 1e-9, 2000).ravel(), expected, atol=1e-5)


def test_row_projection_is_the_nearest_of_all():
    x = torch.randn(1, 4, 3, dtype=torch.float64)
    every = [np.eye(3)[list(columns)] for columns in itertools.product(range(3), repeat=4)]
    nearest = min(every, key=lambda y: np.linalg.norm(y - x[0].numpy()))
    assert np.array_equal(Assignments(np.array([[2, 1, 1]]), 1, x).project_rows(x)[0], nearest)


@pytest.mark.parametrize("fill", [None, 0.0, float("nan")])
def test_rounding_is_always_feasible(fill):
    quota = QUOTAS[1]
    feasible = Assignments(quota, 1, LIKE)
    x = torch.randn(feasible.shape) if fill is None else torch.full(feasible.shape, fill)
    matrix, sums = constraints(quota)
    vertex = feasible.vertex(x)
    assert np.array_equal(matrix @ vertex.numpy().ravel(), sums)
    assert torch.equal(feasible.vertex(vertex), vertex)


@pytest.mark.parametrize("rank", [2, 9])
def test_exact_y_step_solves_its_kkt_system(rank):
    quota, beta = QUOTAS[0], 0.7
    factor, g, v = (torch.randn(1, 6, k, dtype=torch.float64) for k in (rank, 3, 3))
    factor -= factor.mean(1, keepdim=True)
    step = OnAffineSet(Quadratic(factor, g), Assignments(quota, 1, LIKE).project_affine)
    hessian = np.kron((factor[0] @ factor[0].T).numpy() + beta * np.eye(6), np.eye(3))
    matrix, sums = constraints(quota)
    system = np.block([[hessian, matrix.T], [matrix, np.zeros((len(sums),) * 2)]])
    expected = np.linalg.lstsq(system, np.append((beta * v - g).numpy(), sums), rcond=None)[0][:18]
    assert np.allclose(step.resolvent(v, beta).ravel(), expected, atol=1e-4)
