"""The default solver in the sampler: the ADMM in waves."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers.batches import flat
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from mmdbatch import Kernel, MMDBatchSampler, partition, solve
from mmdbatch.kernel.factors import Factor
from mmdbatch.solvers import ADMM, waves
from mmdbatch.solvers.engine import backend_for, backends
from mmdbatch.solvers.problem import Problem
from mmdbatch.solvers.waves import lay_out
from mmdbatch.support.modes import THOROUGH

X = np.random.default_rng(0).normal(size=(9000, 24)) / np.sqrt(np.arange(1, 25))


@pytest.fixture
def thorough(monkeypatch):
    """Solve these narrow rows as images would be, with the iterations that converge."""
    for module in ("kernel.geometry", "sampler.settings"):
        monkeypatch.setattr(f"mmdbatch.{module}.mode_for", lambda *_, **__: THOROUGH)


def error(batches, x=X):
    return sum(np.square((x[batch] - x.mean(0)).sum(0)).sum() for batch in batches)


def test_iterating_beats_rounding_the_start(thorough):
    class Unsolved(ADMM):
        must_converge = False

    solved = partition(X, 60, kernel="linear")
    assert error(solved) < 0.94 * error(
        partition(X, 60, kernel="linear", solver=Unsolved(iterations=1))
    )


def test_it_is_about_as_good_as_exact_assignments():
    assert error(partition(X, 60, kernel="linear")) < 1.3 * error(
        partition(X, 60, kernel="linear", solver="sweep")
    )


@pytest.mark.parametrize("solver", ["admm", "admm-alone"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"keep": 0.5},
        {"keep": 0.5, "rounds": 4},
        {"weights": "balanced"},
        {"weights": "balanced", "keep": 0.5, "rounds": 2},
        {"num_replicas": 2, "rank": 0},
    ],
    ids=str,
)
def test_the_batches_served_are_those_that_the_admm_made(solver, options, monkeypatch):
    made, in_waves, labels = [], ADMM.in_waves, X[:2500, :3].argmax(1)

    def recorded(self, problems):
        (outcome,) = in_waves(self, problems)
        made.append(outcome.assignment[np.argsort(problems[0][0].rows, kind="stable")])
        return [outcome]

    monkeypatch.setattr(ADMM, "in_waves", recorded)
    monkeypatch.setattr(ADMM, "orders_batches", True)  # so that the steps are the ADMM's batches
    monkeypatch.setattr("mmdbatch.planning.batching.kept_apart", lambda order, *_: order)
    sampler = MMDBatchSampler(X[:2500, :4], 25, labels=labels, solver=solver, **options)
    for _ in range(3):
        served = []
        for rows in sampler:
            served.append(rows)
            if "rank" not in options:
                sampler.observe(3 * X[rows, :3], labels[rows])
    assert len(made) == 3 * sampler.rounds
    if "rank" in options:
        expected = [np.flatnonzero(made[-1] == 2 * step) for step in range(len(served))]
    else:  # the factor holds the round's samples in rising order
        served = served[-1 - made[-1].max() :]
        expected = [np.sort(flat(served))[made[-1] == step] for step in range(len(served))]
    assert [sorted(rows) for rows in served] == [rows.tolist() for rows in expected]


def test_the_sweep_runs_no_admm(monkeypatch):
    for name in ("iteration.half_prox", "engine.reference.half_prox", "engine.backends.load"):
        monkeypatch.setattr(f"mmdbatch.solvers.{name}", None)
    labels = X[:2500, :3].argmax(1)
    sampler = MMDBatchSampler(X[:2500], 50, labels=labels, solver="sweep", keep=0.5, rounds=2)
    for _ in range(3):
        for rows in sampler:
            sampler.observe(X[rows, :3], labels[rows])
    assert "sweeps, on the host" in repr(sampler)


@pytest.mark.parametrize(("batch_size", "classes"), [(5, 12), (64, 12), (64, 700)])
def test_each_batch_keeps_its_size_and_its_share_of_each_class(batch_size, classes):
    labels = np.unique((classes * np.random.rand(9000) ** 4).astype(int), return_inverse=True)[1]
    batches = partition(X, batch_size, labels=labels, kernel=Kernel(rank=32)).batches
    assert sorted(flat(batches)) == list(range(9000))
    assert {len(batch) for batch in batches[:-1]} == {batch_size}
    for batch in batches:
        share = np.bincount(labels) * len(batch) / 9000
        assert (abs(np.bincount(labels[batch], minlength=len(share)) - share) <= 1).all()


def test_tiny_classes_share_stripes_and_so_are_balanced_too():
    alone = error(partition(X, 60, kernel="linear"))
    assert error(partition(X, 60, kernel="linear", labels=np.arange(9000) // 3)) < 3 * alone


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(1, 90), st.integers(1, 9), st.integers(1, 30), st.integers(0, 99))
def test_any_permutation_of_the_stripes_keeps_the_constraints(n, m, kinds, seed):
    rng = np.random.default_rng(seed)
    start, classes = (
        rng.integers(m, size=n),
        np.unique(rng.integers(kinds, size=n), return_inverse=True)[1],
    )

    def counts(assignment):
        return np.bincount(classes * m + assignment, minlength=kinds * m).reshape(kinds, m)

    rare = counts(start).max(1) <= 1
    problem = Problem(Factor(torch.rand(n, 1)), np.arange(n), start, m, classes, rare[classes])
    stripes, assignment = lay_out(problem, rng), np.full(n, -1)
    for samples, batches, count in zip(*stripes[:3], strict=True):
        assert len(set(batches[:count])) == count
        assignment[samples[:count]] = rng.permutation(batches[:count])
    found = counts(assignment)
    assert (found.sum(0) == counts(start).sum(0)).all() and found[rare].max(initial=0) <= 1
    assert (found[~rare] == counts(start)[~rare]).all()


@pytest.mark.parametrize("lengths", [None, 1 + np.arange(9000) % 2 * 9], ids=["whole", "buckets"])
def test_the_ordering_makes_the_errors_of_neighbouring_batches_cancel(lengths, monkeypatch):
    def runs_of_eight():
        x = X if lengths is None else X + lengths[:, None]  # so that no bucket is like the whole
        batches = partition(x, 30, kernel="linear", lengths=lengths).batches
        batches = [batch for batch in batches if lengths is None or batch[0] % 2]
        centred = X - X[flat(batches)].mean(0)
        return sum(np.square(centred[flat(batches[k : k + 8])].sum(0)).sum() for k in range(140))

    ordered = runs_of_eight()
    monkeypatch.setattr(ADMM, "orders_batches", True)
    assert ordered < 0.6 * runs_of_eight()


def test_problems_side_by_side_get_the_batches_that_they_get_alone():
    factor, sizes = Factor(torch.randn(700, 9)), [[7] * 20, [30] * 9 + [4], [286]]
    rows, rng = np.split(np.random.permutation(700), [140, 414]), np.random.default_rng
    problems = [
        replace(Problem.plain(factor, np.array(s), rng(0)), rows=r)
        for s, r in zip(sizes, rows, strict=True)
    ]
    together = ADMM().run_together([(each, rng(1)) for each in problems])
    for problem, outcome in zip(problems, together, strict=True):
        assert (outcome.assignment == ADMM().run(problem, rng(1)).assignment).all()


def test_improving_waves_never_raise_the_objective_whatever_they_are_told():
    rng = np.random.default_rng(0)
    factor, linear = Factor(torch.randn(90, 6).double()), torch.randn(90, 7).double()
    problem = Problem.plain(factor, np.array([15, 15, 15, 15, 15, 13, 2]), rng, linear)
    steps = [problem.start]
    for _ in range(20):
        steps.append(waves.improve(problem, steps[-1], lambda g: rng.permutation(len(g)), 1, rng))
    values = list(map(problem.objective, steps))
    assert (np.diff(values) <= 1e-9).all() and values[-1] < 0.7 * values[0]


@pytest.mark.parametrize(("columns", "dimensions"), [(40, 2), (40, 10), (16, 2)])
def test_a_linear_problem_comes_near_the_exact_assignment(columns, dimensions):
    rng = np.random.default_rng(0)
    g = cdist(rng.normal(size=(400, dimensions)), rng.normal(size=(columns, dimensions)))
    places = g.repeat(400 // columns, 1)
    found = solve(np.zeros((400, 400)), g, [400 // columns] * columns, solver="admm-alone")
    assert found.objective <= 1.03 * places[linear_sum_assignment(places)].sum()


def test_converged_says_whether_rounding_had_much_to_do(thorough):
    for steps in (200, 400):
        assert partition(X[:3000], 20, kernel="linear", solver=ADMM(iterations=steps)).converged
    assert not partition(
        X[:3000], 20, kernel="linear", solver=ADMM(tau=(1e-3, 1e-3), beta=(30, 30))
    ).converged


@pytest.mark.parametrize("batch_size", [900, 60])
def test_asking_for_the_history_changes_no_batch(batch_size, thorough):
    plain, logged = (
        partition(X, batch_size, kernel="linear", solver=ADMM(history=flag))
        for flag in (False, True)
    )
    assert plain.batches == logged.batches
    assert len(logged.history.h) == 64 and logged.history.nonbinary_share[-1] < 0.2


def test_the_sampler_says_which_path_it_takes(monkeypatch):
    name = backend_for(torch.device("cpu"), 16).name
    for x, options, path in [
        (X, {}, "ADMM in C waves, on cpu\n" if name == "C" else "ADMM in torch waves, on cpu"),
        (X[:300], {}, f"ADMM in {name} waves, on cpu, then refined on the host"),
        (X[:300], {"solver": "admm-alone"}, "waves, on cpu" + "\n" * (name == "C")),
        (X[:50], {}, "no solve"),
        (X, {"features": None}, "dealt at random"),
    ]:
        assert path in repr(MMDBatchSampler(x, 60, **options))
    monkeypatch.setitem(backends.PREFERRED, "cpu", ("torch",))
    assert "reinstall with GCC or Clang" in repr(MMDBatchSampler(X, 60))


def test_threads_change_neither_the_batches_nor_the_users_settings():
    sampler, before, epochs = MMDBatchSampler(X, 60, kernel="linear"), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            sampler.set_epoch(7), list(sampler), sampler.set_epoch(0)
            epochs.append({frozenset(batch) for batch in sampler})
            with ThreadPoolExecutor(1) as later:
                assert later.submit(torch.get_num_threads).result() == threads
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert epochs[0] == epochs[1]


@pytest.mark.parametrize("feedback", [False, True])
def test_the_probe_is_fitted_only_if_it_is_read(feedback, monkeypatch, thorough):
    fits, labels = [], (X[:, 0] > 0).astype(int)
    monkeypatch.setattr(
        "mmdbatch.kernel.geometry.probe_residuals",
        lambda *_: fits.append(1) or torch.ones(9000, 2),
    )
    sampler = MMDBatchSampler(X, 900, labels=labels, kernel=Kernel(rank=8))
    list(sampler)
    if feedback:
        sampler.observe(X[:, :2], labels, indices=range(9000))
    sampler.set_features(X[:, :5])
    list(sampler)
    assert len(fits) == 2 - feedback
