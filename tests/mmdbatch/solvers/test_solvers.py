"""One suite for every solver, then what is particular to some."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers.batches import flat, gaussian_kernel, kernel_ratio, ratio
from helpers.sample_data import blobs, digits
from scipy.optimize import linear_sum_assignment
from torch.overrides import TorchFunctionMode

from mmdbatch import ConvergenceWarning, Kernel, MMDBatchSampler, mmd_ratio, partition, solve
from mmdbatch.kernel.factors import Factor
from mmdbatch.solvers import ADMM, NAMED, Lp, PaperADMM, Sweep
from mmdbatch.solvers.feasible import Assignments
from mmdbatch.solvers.objectives import Quadratic, at_unit_scale
from mmdbatch.solvers.problem import Problem
from mmdbatch.solvers.sweep import swap, sweep

ITERATIVE = [name for name in NAMED if name != "sweep"]


def objective(a, g, columns):
    x = np.eye(g.shape[1])[np.asarray(columns)]
    return 0.5 * np.sum(a * (x @ x.T)) + np.sum(g * x)


@pytest.mark.parametrize("name", NAMED)
def test_feasible_and_deterministic_by_seed(name, three_threads):
    x, labels = blobs(83)
    first, again, other = (partition(x, 9, labels=labels, solver=name, seed=s) for s in (1, 1, 2))
    assert sorted(flat(first)) == list(range(83))
    assert [len(batch) for batch in first] == [9] * 9 + [2]
    for batch in first:
        share = np.bincount(labels) * len(batch) / 83
        assert (abs(np.bincount(labels[batch], minlength=3) - share) < 1).all()
    assert first.batches == again.batches != other.batches
    assert first.batches == list(MMDBatchSampler(x, 9, labels=labels, solver=name, seed=1))


@pytest.mark.parametrize("name", ITERATIVE)
@pytest.mark.parametrize("kernel", [Kernel(), Kernel(rank=96)], ids=["exact", "nystrom"])
def test_far_better_than_shuffling_before_refinement(name, kernel):
    x, _ = digits(640)
    found = partition(x, 32, kernel=kernel, solver=replace(NAMED[name], refine=False))
    assert found.converged
    assert ratio(x, found) < 0.45


@pytest.mark.parametrize("name", ["admm", "lp", "shapeak", "projection"])
def test_each_relaxation_alone_follows_both_terms(name):
    """Nothing but rounding comes after it, since refinement would rebuild a spoilt answer."""
    kernel, rng = gaussian_kernel(digits(96)[0]), np.random.default_rng(0)
    wanted = rng.permutation(np.arange(96) % 4)

    def columns(g):
        points = torch.tensor(np.linalg.cholesky(kernel))[None]
        feasible = Assignments(np.full((1, 4), 24), 1, points)
        relaxed = NAMED[name].relax(at_unit_scale(points, g, feasible), feasible, rng, 200)
        return feasible.round(relaxed.point)

    assert kernel_ratio(kernel, np.argsort(columns(None)).reshape(4, 24)) < 0.45
    assert (columns(torch.tensor(-2 * np.eye(4)[wanted])) == wanted).mean() > 0.95


def test_admm_converges_on_few_large_batches():
    x = np.random.default_rng(0).normal(size=(40_000, 32)) / np.sqrt(np.arange(1, 33))
    assert partition(x, 2500, solver=ADMM(iterations=64), kernel=Kernel(rank=128)).converged


@pytest.mark.parametrize("solver", [*(NAMED[name] for name in ITERATIVE), PaperADMM()], ids=repr)
def test_warns_when_it_does_not_converge(solver):
    x, _ = digits()
    advice = "β and η" if isinstance(solver, PaperADMM) else "more iterations"
    with pytest.warns(ConvergenceWarning, match=advice):
        found = partition(x, 32, solver=replace(solver, iterations=1))
    assert not found.converged
    assert sorted(flat(found)) == list(range(len(x)))


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("sizes", [(4, 4), (3, 2, 2), (1, 0, 5)])
def test_tiny_problems_against_enumeration(seed, sizes):
    rng, n = np.random.default_rng(seed), sum(sizes)
    root, g = rng.normal(size=(n, n)), rng.normal(size=(n, len(sizes))) * (seed % 4)
    a = root if seed % 2 else root @ root.T  # also asymmetric and indefinite
    every = set(itertools.permutations(np.repeat(range(len(sizes)), sizes)))
    found = solve(a, g, sizes)
    assert tuple(found.assignment.tolist()) in every
    assert found.objective == pytest.approx(objective(a, g, found.assignment))
    assert found.objective == pytest.approx(min(objective(a, g, each) for each in every))


@pytest.mark.parametrize("m", [20, 50])  # the second has more samples than Vector's pool
@pytest.mark.parametrize("name", NAMED)
def test_linear_term_is_followed(name, m):
    wanted = np.random.default_rng(0).permutation(np.arange(3 * m) % m)
    found = solve(gaussian_kernel(blobs(3 * m)[0]), -50 * np.eye(m)[wanted], [3] * m, solver=name)
    assert (found.assignment.numpy() == wanted).mean() >= (1 if name != "sweep" else 0.95)


@pytest.mark.parametrize(
    ("x", "kernel"),
    [
        (digits(120)[0], "exponential"),
        (np.random.default_rng(0).normal(size=(120, 80)), "gaussian"),
    ],
)
def test_the_admm_alone_on_a_kernel_that_is_nearly_diagonal(x, kernel):
    alone, exact = (
        mmd_ratio(x, partition(x, 20, kernel=kernel, solver=name), kernel=kernel)
        for name in ("admm-alone", "sweep")
    )
    assert alone < 1.05 * exact < 0.8


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_defaults_follow_the_scale(scale):
    a = gaussian_kernel(digits(96)[0])
    plain, scaled = (solve(a * s, None, [12] * 8, solver=ADMM(refine=False)) for s in (1, scale))
    assert scaled.objective / scale == pytest.approx(plain.objective, rel=1e-3)


def test_algorithm_as_printed_matches_a_transcription():
    n, m, beta, eta = 12, 3, 9.0, 0.4
    rng = np.random.default_rng(0)
    root, g, y = rng.normal(size=(n, 4)) / 2, rng.normal(size=(n, m)), rng.random((n, m))
    solver = PaperADMM(beta=beta, eta=eta, iterations=4, history=True)
    factor, linear, start = (torch.tensor(each)[None] for each in (root, g, y))
    feasible = Assignments(np.full((1, m), n // m), 1, factor)
    history = solver.iterate(Quadratic(factor, linear), feasible, start).history
    a, dual, grid, ones = root @ root.T, 0, np.linspace(0, 1, 100001), np.ones((n, n))
    for k in range(4):
        r = y + (dual - a @ y / 2) / beta
        x = grid[(beta / 2 * (grid - r[..., None]) ** 2 + eta * np.sqrt(grid)).argmin(-1)]
        b = x - (dual + a @ x / 2 + g) / beta
        new = b - ones @ b / n + ((1 - b.sum(1) + ones @ b.sum(1) / n) / m)[:, None]
        dual = dual + beta * (new - x)
        h = np.linalg.norm((a / 2 - beta * np.eye(n)) @ (new - y))
        expected = h, beta * np.linalg.norm(new - x), np.linalg.norm(dual)
        assert (history.h[k], history.p[k], history.dual_norm[k]) == pytest.approx(expected, 1e-3)
        value = np.sum(x * (a @ x / 2 + g))
        found = history.objective[k], history.beta[k], history.eta[k]
        assert found == pytest.approx((value, beta, eta), 1e-3)
        y = new


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("x", "labels", "batch_size"),
    [
        (digits()[0], None, 32),
        (*digits(), 32),
        (digits(400)[0], None, 8),
        (blobs()[0], None, 8),
        (np.random.default_rng(0).normal(size=(256, 50)), None, 64),
    ],
)
def test_the_algorithm_as_printed_converges_at_its_defaults(x, labels, batch_size, seed):
    found = partition(x, batch_size, labels=labels, solver=PaperADMM(), seed=seed)
    assert found.converged and ratio(x, found) < 0.7


@pytest.mark.parametrize("name", ["admm", "admm-alone"])
def test_without_a_quadratic_term_it_is_a_linear_assignment(name):
    g = np.random.default_rng(0).normal(size=(60, 6))
    costs = np.repeat(g, 10, 1)
    found = solve(None, g, [10] * 6, solver=name)
    assert found.objective == pytest.approx(g[range(60), found.assignment].sum())
    assert found.objective == pytest.approx(costs[linear_sum_assignment(costs)].sum(), rel=0.02)
    assert found.assignment.bincount().tolist() == [10] * 6


@pytest.mark.parametrize("whole", [True, False], ids=["whole", "in waves"])
def test_the_history_has_the_schedule_and_a_falling_objective(whole):
    solver = ADMM(history=True, iterations=15, beta=(0.5, 2), tau=(0.1, 0.4))
    with warnings.catch_warnings(action="ignore"):
        if whole:
            history = solve(gaussian_kernel(digits(96)[0]), None, [12] * 8, solver=solver).history
        else:
            history = partition(digits(600)[0], 12, solver=solver).history
    assert {len(each) for each in vars(history).values()} == {15}
    assert history.beta[[0, -1]] == pytest.approx([0.5, 2])
    assert history.eta[[0, -1]] == pytest.approx(np.array([0.05, 0.8]) / (1 if whole else 4))
    assert history.objective[-1] < max(history.objective[0], 0)


def test_history_ends_binary_and_the_rule_stops_early():
    solver = ADMM(history=True, iterations=2000)
    history = solve(gaussian_kernel(digits(48)[0]), None, [12] * 4, solver=solver).history
    assert history.nonbinary_share[0] > 0.1 and history.nonbinary_share[-1] == 0
    assert len(history.h) < 2000


def test_admm_does_not_wait_for_the_device_in_each_iteration():
    class Syncs(TorchFunctionMode):
        count = 0

        def __torch_function__(self, func, types, args=(), kwargs=None):
            names = ("item", "__float__", "__bool__", "__int__", "cpu", "numpy", "tolist")
            self.count += func.__name__ in names
            return func(*args, **(kwargs or {}))

    factor = torch.randn(2, 64, 8)
    feasible = Assignments(np.full((2, 4), 16), 2, factor)
    with Syncs() as syncs:
        ADMM(history=True).relax(Quadratic(factor), feasible, np.random.default_rng(0), 200)
    assert 0 < syncs.count < 20


def test_sweeps_and_swaps_only_descend_and_swaps_end_at_a_local_minimum():
    rng = np.random.default_rng(0)
    root, g = rng.normal(size=(23, 6)), rng.normal(size=(23, 4))
    problem = Problem.plain(
        Factor(torch.tensor(root)), np.array([7, 7, 7, 2]), rng, torch.tensor(g)
    )
    steps = [problem.start]
    for _ in range(3):
        steps.append(sweep(problem, steps[-1], 1, rng))
    steps.append(swap(problem, steps[-1], rng))
    values = [objective(root @ root.T, g, step) for step in steps]
    assert all(np.diff(values) <= 1e-9) and values[-1] < values[0]
    for i, j in itertools.combinations(range(23), 2):
        other = steps[-1].copy()
        other[[i, j]] = other[[j, i]]
        assert objective(root @ root.T, g, other) >= values[-1] - 1e-9


def test_look_ahead_beats_the_greedy_build(monkeypatch):
    x, _ = digits(1792)
    with_it = ratio(x, partition(x, 128, solver="sweep"))
    monkeypatch.setattr("mmdbatch.solvers.waves.LOOKAHEAD", 0)
    assert with_it < 0.95 * ratio(x, partition(x, 128, solver="sweep"))


@pytest.mark.parametrize("solver", [ADMM(refine=False), Sweep(passes=1)], ids=repr)
def test_hundreds_of_small_batches(solver):
    x, _ = blobs(2400)
    assert ratio(x, partition(x, 8, kernel=Kernel(rank=48), solver=solver)) < 0.35


@pytest.mark.parametrize("seed", range(3))
def test_vector_takes_the_cheapest_when_many_samples_are_cheap(seed):
    g = np.random.default_rng(seed).normal(size=(200, 1)) * [1000, 0]
    found = solve(gaussian_kernel(blobs(200)[0]), g, [3, 197], solver="vector")
    assert set(np.flatnonzero(found.assignment == 0)) == set(g[:, 0].argsort()[:3])


def test_lp_restarts_never_lose():
    a = gaussian_kernel(digits(48)[0])
    once, more = (solve(a, None, [8] * 6, solver=Lp(refine=False, restarts=k)) for k in (0, 3))
    assert more.objective <= once.objective + 1e-9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.eye(4), None, [2, 3]), "sizes calls for"),
        ((np.eye(4), np.ones((4, 3)), [2, 2]), "G has shape"),
        ((np.diag([1, np.nan]), None, [1, 1]), "row 1"),
        ((np.eye(4), None, [5, -1]), "at least 0"),
    ],
)
def test_solve_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve(*arguments)
