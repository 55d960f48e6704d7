"""One suite for the engine's three backends. Without a GPU, Triton's interpreter runs."""

import json
import os
import threading
from concurrent.futures import CancelledError
from functools import partial

import numpy as np
import pytest
import torch
from helpers.checkout import ROOT
from helpers.processes import run_python
from scipy.optimize import linear_sum_assignment

from mmdbatch.solvers.engine import Backend, Stripes, backend_for, backends, place, reference
from mmdbatch.solvers.iteration import schedule
from mmdbatch.support.threads import Job

CPU, GPU = torch.device("cpu"), torch.device("cuda:0" if torch.cuda.is_available() else "cpu")


def load(name):
    try:
        return backends.load(name)
    except ImportError:
        if os.environ.get("CI"):
            raise
        pytest.skip(f"the {name} backend is not installed")


@pytest.fixture(params=["torch", "C-4", "C-8", "C-16", "Triton"])
def backend(request):
    name, _, lanes = request.param.partition("-")
    found = load(name)
    return found._replace(run=partial(found.run, lanes=int(lanes))) if lanes else found


def steps(count):
    return schedule((0.35, 3), (0.05, 0.125), count)


def stripes_of(counts, width=None, lookahead=0.0, edges=None):
    """Stripes of consecutive rows, each on a random choice among its problem's batches."""
    width, edges = width or max(counts), np.array(edges or [0, len(counts)])
    rows = np.arange(len(counts) * width).reshape(-1, width)
    problems = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    batches = np.random.rand(*rows.shape).argsort() + width * problems[:, None]
    return Stripes(rows, batches, np.array(counts), np.full(len(counts), lookahead, "f4"), edges)


def placed(backend, factor, stripes, iterations, sums=None):
    return place(
        factor.to(CPU if backend.on_host else GPU), stripes, steps(iterations), sums, backend
    )


def excess(costs, columns):
    """How much of the best assignment's gain is missed."""
    costs = costs - costs.mean()
    return 1 - costs[range(len(costs)), columns].sum() / costs[linear_sum_assignment(costs)].sum()


@pytest.mark.parametrize(("count", "rank"), [(1, 1), (2, 3), (17, 50), (33, 100), (128, 64)])
def test_a_few_iterations_give_the_columns_of_the_reference(backend, count, rank):
    """Over many, the prox's jump makes the last bit count. TF32 holds these numbers exactly."""
    factor, sums = torch.randint(-99, 100, (2, count, rank)).float()
    stripes = stripes_of([count])
    columns, gaps = placed(backend, factor, stripes, 3, sums)
    right, gap = reference.assign(factor @ sums[stripes.batches[0]].T, steps(3))
    assert (columns[0] == right).mean() >= 0.95
    assert gaps[0] == pytest.approx(gap, rel=0.03, abs=0.01)


@pytest.mark.parametrize(("count", "rank"), [(40, 30), (120, 8)])
def test_a_stripe_is_nearly_an_optimal_assignment(backend, count, rank):
    (factor, sums), stripes = torch.randn(2, count, rank), stripes_of([count])
    costs = (factor @ sums[stripes.batches[0]].T).numpy()
    (rough, _), (columns, gaps) = (placed(backend, factor, stripes, k, sums) for k in (1, 64))
    assert excess(costs, columns[0]) < 0.015 < excess(costs, rough[0]) and gaps[0] < 0.15 * count


def test_each_stripe_answers_the_weighted_errors_that_earlier_ones_left(backend):
    """Two problems side by side, with their strong axes at opposite ends."""
    stripes = stripes_of([30, 27, 29, 30, 28, 30], lookahead=100, edges=[0, 3, 6])
    sizes = np.geomspace(4, 0.3, 40)
    factor = np.random.randn(180, 40) * np.repeat([sizes, sizes[::-1]], 90, 0)
    columns, sums = placed(backend, torch.tensor(factor), stripes, 24)[0], np.zeros((60, 40))
    for s, count in enumerate(stripes.counts):
        own = slice(s // 3 * 3, s // 3 * 3 + 3)
        variances = np.square(factor[stripes.rows[own][stripes.real[own]]]).sum(0)
        points, batches = factor[stripes.rows[s, :count]], stripes.batches[s, :count]
        costs = points @ (sums[batches] / (1 + 100 * variances / variances.sum())).T
        assert s % 3 == 0 or excess(costs, columns[s, :count]) < 0.06
        sums[batches[columns[s, :count]]] += points


def test_a_problem_gets_the_same_columns_alone_and_beside_another(backend):
    both, factor = stripes_of([9, 8, 12, 11], edges=[0, 2, 4]), torch.randn(48, 7)
    first = Stripes(
        both.rows[:2, :9].copy(), both.batches[:2, :9].copy(), *[t[:2] for t in both[2:]]
    )
    alone, beside = (placed(backend, factor, each, 8)[0] for each in (first, both))
    assert (alone == beside[:2, :9]).all()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("value", [0, np.nan, np.inf, 1e30])
def test_broken_costs_still_give_permutations(backend, value):
    factor = torch.randn(40, 8)
    factor[::3] = value
    columns = placed(backend, factor, stripes_of([20, 17]), 2)[0]
    assert sorted(columns[0]) == list(range(20)) and sorted(columns[1, :17]) == list(range(17))


@pytest.mark.parametrize("name", ["torch", "C"])
def test_the_host_takes_the_widest_stripes_and_can_be_cancelled(name):
    (factor, sums), stripes = torch.randn(2, 256, 64), stripes_of([256])
    columns = placed(load(name), factor, stripes, 64, sums)[0]
    assert excess((factor @ sums[stripes.batches[0]].T).numpy(), columns[0]) < 0.01
    go = threading.Event()
    job = Job(lambda: go.wait() and place(factor, stripes, steps(1), backend=load(name)))
    job.stop.set(), go.set()
    with pytest.raises(CancelledError):
        job.future.result()


def c_arguments(rng):
    """Those of `_wave.build`, in random shapes."""
    width, rank, length = rng.integers(1, [70, 40, 5])
    rows, batches = rng.integers(width, size=(length, width)), rng.random((length, width)).argsort()
    tables = rows, batches, rng.integers(1, width + 1, length), rng.random(length, "f")
    floats = [rng.random(shape, "f") for shape in ((width, rank), rank, (width, rank))]
    outputs = np.zeros_like(rows), np.zeros(length, "f")
    settings = rng.random((width, width), "f"), np.array(steps(3), "f")
    return [*floats, *tables, *outputs, *settings, 0.58, 0.37, 0.65, 6, rng.choice([4, 8, 16])]


def test_c_takes_any_shape():
    load("C")
    from mmdbatch.solvers.engine import _wave

    for seed in range(300):
        _wave.build(*(arguments := c_arguments(np.random.default_rng(seed))))
        for columns, count in zip(arguments[7], arguments[5], strict=True):
            assert sorted(columns[:count]) == list(range(count))


@pytest.mark.parametrize("place", range(11))
def test_c_refuses_an_array_of_the_wrong_type_size_or_range(place):
    load("C")
    from mmdbatch.solvers.engine import _wave

    arguments = c_arguments(np.random.default_rng(0))
    right = arguments[place]
    frozen = np.frombuffer(right.tobytes(), right.dtype)
    shifted = np.frombuffer(bytearray(right.nbytes + 1), right.dtype, offset=1)
    wrong = [None, right.tobytes(), right.astype("d"), right.ravel()[1:], right[:0], shifted]
    wrong += [np.repeat(right, 2)[::2]] + [frozen] * (place in (2, 7, 8))
    wrong += [right + 1000, right - 1000] * (place in (3, 4, 5))
    for arguments[place] in wrong:
        with pytest.raises((TypeError, ValueError)):
            _wave.build(*arguments)


@pytest.fixture
def kernel_first(monkeypatch):
    """Makes the table prefer the kernel here. Call it with a stand-in for that kernel's `run`."""
    monkeypatch.setitem(backends.PREFERRED, "cpu", backends.PREFERRED["cuda"])
    monkeypatch.setattr(backends, "_refused", set())
    backends._tried.cache_clear()
    stock = backends.load

    def use(run):
        stand_in = Backend("Triton", run, on_host=False)
        monkeypatch.setattr(backends, "load", lambda n: stand_in if n == "Triton" else stock(n))

    yield use
    backends._tried.cache_clear()


def test_the_kernel_passes_its_first_check(kernel_first, caplog):
    load("Triton")
    assert backend_for(GPU, 20).name == "Triton" and not caplog.text


def _missing(task):
    raise ImportError("No module named 'triton'")


def _forgetting(task):
    """As if each stripe's update of the sums were lost."""
    edges = np.arange(len(task.stripes.rows) + 1)
    alone = [
        task.stripes._make([*(t[s : s + 1] for t in task.stripes[:4]), edges[:2]])
        for s in edges[:-1]
    ]
    own = task._replace(spectra=task.spectra[:1])
    found = [reference.run(own._replace(stripes=each, sums=task.sums.clone())) for each in alone]
    return tuple(map(np.concatenate, zip(*found, strict=True)))


@pytest.mark.parametrize(
    ("run", "reason"),
    [
        (_missing, "No module named 'triton'"),
        (_forgetting, "the reference has"),
        (lambda task: reference.run(task._replace(spectra=0 * task.spectra)), "the reference has"),
        (lambda task: reference.run(task._replace(schedule=steps(1))), "the reference has"),
        (lambda task: (0 * task.stripes.rows, task.stripes.lookahead), "the same place"),
    ],
)
def test_a_faulty_kernel_is_refused_once_with_the_reason(run, reason, kernel_first, caplog):
    factor, stripes = torch.randn(60, 5), stripes_of([20, 20, 19])
    right = place(factor, stripes, steps(4), backend=load("C"))[0]
    kernel_first(run)
    for _ in range(2):
        assert (place(factor, stripes, steps(4))[0] == right).all()
    assert backend_for(CPU, 20).name == "C"
    assert len(caplog.records) == 1 and reason in caplog.text


def test_a_kernel_that_fails_after_its_check_loses_nothing(kernel_first, caplog):
    def run(task):
        columns, gaps = reference.run(task)
        return columns * (task.factor.shape[1] != 5), gaps

    (factor, sums), stripes = torch.randn(2, 20, 5), stripes_of([20])
    right = place(factor, stripes, steps(4), sums, load("C"))[0]
    kernel_first(run)
    assert backend_for(CPU, 20).name == "Triton"
    assert (place(factor, stripes, steps(4), sums)[0] == right).all()
    assert backend_for(CPU, 20).name == "C" and "the same place" in caplog.text


def test_without_a_compiler_the_reference_runs(monkeypatch):
    monkeypatch.setitem(backends._MODULES, "C", "not_there")
    assert backend_for(CPU, 20).name == "torch"


def test_the_kernel_compiles_for_each_gpu_and_width(monkeypatch):
    load("Triton")
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    rows = json.loads(run_python(["-m", "experiments.benchmark.registers"], ROOT).stdout)
    assert [row[0] for row in rows] == [16, 32, 64, 128]
    for _, _, *targets in rows:
        assert len(targets) == 3
        assert all(0 < registers <= 512 and spilt <= 512 for registers, spilt in targets)
