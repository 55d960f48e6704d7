"""Every public path on the simulated device. test_simulated.py runs this in other processes."""

import io
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import device
import numpy as np
import pytest
import torch
from helpers.batches import flat, ratio, seeded_sampler
from helpers.checkout import code_block
from helpers.sample_data import blobs, digits
from helpers.states import residuals_of
from torch.nn.functional import cross_entropy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import Subset, TensorDataset
from transfers import kernel_stand_in, transfers

from experiments.__main__ import main
from mmdbatch import (
    Kernel,
    MMDBatchSampler,
    MMDStream,
    Partition,
    gradient_variance,
    mmd_ratio,
    partition,
    solve,
)
from mmdbatch.feedback.recorder import Recorder
from mmdbatch.feedback.steps import Form, Step
from mmdbatch.feedback.table import Table
from mmdbatch.kernel.geometry import Geometry
from mmdbatch.solvers import NAMED, PaperADMM
from mmdbatch.solvers.engine import backends
from mmdbatch.support.devices import _is_refused
from mmdbatch.support.modes import THOROUGH
from mmdbatch.support.ranks import Team
from mmdbatch.support.threads import wait_for_jobs
from train.config import Config
from train.loop import _Run, train

X, Y = torch.tensor(blobs(192)[0]).float(), torch.tensor(blobs(192)[1])
ROUNDS = {"keep": 0.5, "rounds": 4}


@pytest.fixture(autouse=True)
def _no_earlier_plan_is_counted():
    wait_for_jobs()


class Twins(Team):
    def gather(self, values):
        return torch.stack([values, values])


@pytest.fixture
def triton_first(monkeypatch):
    """The interpreter takes this device's tensors."""
    pytest.importorskip("triton")
    monkeypatch.setitem(backends.PREFERRED, "sim", backends.PREFERRED["cuda"])
    monkeypatch.setattr(backends, "_refused", set())
    backends._tried.cache_clear()


@pytest.fixture
def blocking_uploads(monkeypatch):
    """Counts those of some work. On CUDA, each waits for all that the device has been given."""
    monkeypatch.setattr(torch.Tensor, "is_cuda", property(lambda t: t.is_sim), raising=False)

    class Counter(TorchDispatchMode):
        count = 0

        def __torch_dispatch__(self, operation, _, arguments=(), options=None):
            if operation is torch.ops.aten._to_copy.default and arguments[0].is_cpu:
                there = str(options.get("device")).startswith("sim")
                self.count += there and not options.get("non_blocking")
            return operation(*arguments, **options or {})

    def count(work):
        with Counter() as counter:
            work()
        return counter.count

    return count


def launches_of(work):
    device.VOLUME.clear()
    work()
    return device.VOLUME["launches"]


def sim(tensor):
    return tensor.to("sim")


@pytest.fixture(
    params=["cuda", "no float64", "_embedding_bag_forward_only", "deterministic", "default device"]
)
def setting(request):
    device.RULES.add(request.param)
    _is_refused.cache_clear()
    torch.use_deterministic_algorithms(request.param == "deterministic")
    torch.set_default_device("sim" if request.param == "default device" else None)
    yield request.param
    torch.set_default_device(None)
    torch.use_deterministic_algorithms(False)
    device.RULES.clear()
    _is_refused.cache_clear()


def test_the_device_computes_counts_and_refuses_as_a_gpu_does():
    device.COUNTS.clear()
    there = sim(X)
    assert torch.equal((there @ there.T).cpu(), X @ X.T) and float(there.max()) == X.max()
    assert device.COUNTS == {"uploads": 1, "waits": 2}
    for mistake in (lambda: there + X, there.numpy, lambda: X[sim(Y)]):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()


@pytest.mark.filterwarnings("ignore::mmdbatch.ConvergenceWarning")
@pytest.mark.parametrize("name", NAMED)
def test_each_solver(name):
    x, labels = digits(96)
    solver = replace(NAMED[name], iterations=8) if name == "lp" else name  # each is slow here
    assert ratio(x, partition(x, 32, labels=labels, solver=solver, device="sim")) < 0.6


@pytest.mark.parametrize("home", ["sim", "cpu"])
def test_training_with_keep_and_a_resume(setting, home):
    data = Subset(TensorDataset(sim((9 * X).long()), sim(Y)), sim(torch.arange(192, device="cpu")))

    def make():
        return seeded_sampler(
            data, 16, keep=0.5, kernel=Kernel(rank=12), background=True, device=home
        )

    sampler, resumed, file = make(), make(), io.BytesIO()
    for _ in range(3):
        for rows in sampler:
            sampler.observe(sim(X)[rows, :3], sim(Y)[rows])
    torch.save(sampler.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert list(sampler) == list(resumed) and 0 < sampler.headroom < 1
    solved_there = home == "sim" and setting in ("cuda", "deterministic", "default device")
    assert sampler._run.planner.geometry.points.is_sim == solved_there


def test_the_functions(setting, tmp_path):
    found = partition(sim(X), 32, labels=sim(X[:, 0]))
    found.save(tmp_path / "p")
    assert Partition.load(tmp_path / "p", sim(X)) == found
    batches = [sim(torch.tensor(batch)) for batch in found]
    assert mmd_ratio(sim(X), batches) == pytest.approx(ratio(X.numpy(), found), abs=0.01)
    a = X[:9] @ X[:9].T
    solution = solve(sim(a), sim(X[:9, :3]), sim(torch.tensor([4, 3, 2])))
    assert solution.assignment.is_sim
    assert solution.objective == pytest.approx(solve(a, X[:9, :3], [4, 3, 2]).objective)
    model = sim(torch.nn.Linear(4, 3))
    assert gradient_variance(model, cross_entropy, TensorDataset(X, Y), batches).ours > 0


@pytest.mark.filterwarnings("ignore::mmdbatch.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"features": "hog"},
        {"features": "standardized"},
        {"kernel": "laplacian"},
        {"kernel": "exponential"},
        {"kernel": Kernel(lambda x, y: (1 + x @ y.T) ** 2)},
        {"solver": PaperADMM(iterations=20)},
    ],
    ids=lambda options: next(iter(options)),
)
def test_features_kernels_and_the_cache(options, tmp_path):
    images = sim(torch.tensor(digits(64)[0]))
    runs = [seeded_sampler(images, 16, **options, cache_dir=tmp_path) for _ in "12"]
    assert list(runs[0]) == list(runs[1])
    runs[0].set_features(sim(torch.nn.Linear(8, 2)))
    assert sorted(flat(runs[0])) == list(range(64))


@pytest.mark.parametrize("form", ["classes", "indices", "bce", "wide"])
def test_observe_never_waits_and_records_what_the_cpu_does(form):
    outputs = torch.randn(192, 100) if form == "wide" else X[:, :3]
    targets, tables = torch.eye(3)[Y] if form == "bce" else Y, []
    for move in (sim, torch.clone):
        sampler = seeded_sampler(X, 16, labels=Y, keep=0.75)
        batches = list(sampler)
        device.COUNTS.clear()
        for rows in batches:
            indices = move(torch.tensor(rows)) if form == "indices" else None
            sampler.observe(
                move(outputs[rows]),
                move(targets[rows]),
                indices=indices,
                loss="bce" if form == "bce" else "auto",
            )
        assert device.COUNTS["waits"] == 0
        tables.append(residuals_of(sampler))
    torch.testing.assert_close(*tables, equal_nan=True)


@pytest.mark.parametrize("form", ["classes", "scores", "tokens", "masks"])
def test_a_round_waits_for_the_device_once_and_observe_never(form):
    arguments = {
        "classes": {"outputs": X[:, :3], "targets": Y},
        "scores": {"scores": X[:, 0]},
        "tokens": {"outputs": torch.randn(192, 40, 900), "targets": torch.randint(900, (192, 40))},
        "masks": {
            "outputs": torch.randn(192, 1, 130, 130),
            "targets": torch.ones(192, 1, 130, 130),
        },
    }[form]
    sampler, waits = seeded_sampler(X, 16, labels=Y, keep=0.75, rounds=3), []
    for _ in range(3):
        device.COUNTS.clear()
        for rows in sampler:
            waits.append(device.COUNTS.pop("waits", 0))
            sampler.observe(
                **{name: sim(each[rows]) for name, each in arguments.items()},
                loss="bce" if form == "masks" else "auto",
            )
            assert not device.COUNTS["waits"]
    assert waits == [0] * 6 + [1, 0, 0] * 7


@pytest.mark.parametrize("regression", [False, True])
def test_rounds_solve_on_the_device(regression, setting):
    targets = X[:, 0] if regression else Y
    sampler = seeded_sampler(sim(X), 16, labels=targets, keep=0.75, rounds=3, background=True)
    for _ in range(3):
        batches = []
        for rows in sampler:
            outputs, loss = (sim(X)[rows, 1], "mse") if regression else (sim(X)[rows, :3], "auto")
            sampler.observe(outputs, sim(targets)[rows], loss=loss)
            batches.append(rows)
    assert len(set(flat(batches[:3]))) == 48


@pytest.mark.parametrize("known", [True, False])
def test_the_gradient_is_read_without_a_wait(known):
    sampler = seeded_sampler(X, 16)
    batches = list(sampler)
    device.COUNTS.clear()
    for rows in batches:
        outputs = sim(X[rows][:, :3].repeat(1, 30)).requires_grad_()
        sampler.observe(outputs, sim(Y[rows]), loss="auto" if known else "gradient")
        (cross_entropy(outputs, sim(Y[rows])) if known else outputs.square().sum()).backward()
    assert device.COUNTS["waits"] == 0
    assert sampler.state_dict()["loss"] == ("cross_entropy" if known else "gradient")


def test_a_last_batch_of_one_sample_may_be_a_column_of_a_table():
    with pytest.warns(UserWarning, match="one sample"):
        sampler = seeded_sampler(X[:33, :3], 16, labels=X[:33, 3])
    for rows in sampler:
        batch = sim(X[rows])
        sampler.observe(2 * batch[:, 0], batch[:, 3], loss="mse")
    assert torch.allclose(residuals_of(sampler)[:, 0], 2 * X[:33, 0] - X[:33, 3])


def test_a_failed_check_is_reported_late_and_records_nothing():
    sampler = seeded_sampler(X, 16, labels=Y)
    for rows in reversed(list(sampler)):
        sampler.observe(sim(X[rows, :3]), sim(Y[rows]))
    with pytest.raises(RuntimeError, match="indices="):
        list(sampler)
    assert residuals_of(sampler) is None


@pytest.mark.parametrize(
    "settings",
    [{}, ROUNDS, {"weights": torch.linspace(1, 3, 4200)}, {"classes": 20}],
    ids=["labels", "rounds", "weights", "a problem for each class"],
)
def test_a_round_waits_a_few_times_and_fetches_no_factor(settings):
    classes, rounds = settings.get("classes", 10), settings.get("rounds", 1)
    counts = transfers(n=4200, batch_size=48, **settings)
    assert counts.pop("set-up and the first epoch")[2] <= 64
    for stage, (waits, _, fetched, launches) in counts.items():
        assert waits <= 5 * rounds and launches <= 550 * rounds if rounds > 1 else waits <= 7
        assert fetched <= (max(4 * classes + 28, 68) if "with " in stage else 16)


def test_a_round_of_the_gpu_tests_takes_at_most_550_launches_with_its_copies():
    assert launches_of(sim(X).clone) == 1
    waits, uploads, _, launches = transfers(n=50_000, **ROUNDS)["an epoch with feedback"]
    assert (waits + uploads + launches - 4 * 196) / 4 <= 550  # the loop indexes twice in a step


@pytest.mark.parametrize("settings", [{}, ROUNDS], ids=str)
def test_buckets_and_classes_share_their_launches(settings):
    x, counts = torch.randn(8192, 8), []
    lengths = 1 + np.random.default_rng(0).lognormal(2.8, 1, len(x)).astype(int)
    for options in ({}, {"lengths": lengths}, {"labels": np.arange(len(x)) % 100}):
        options = {"labels": None, "kernel": Kernel(rank=8), **settings, **options}
        with kernel_stand_in():
            list(sampler := seeded_sampler(sim(x), 256, **options))
            counts.append(launches_of(partial(list, sampler)))
    assert max(counts) <= 3 * counts[0], counts


@pytest.mark.parametrize("lengths", [None, np.where(Y > 0, 30, 3)], ids=["classes", "buckets"])
def test_without_the_kernel_the_factor_is_fetched_for_the_hosts_waves(lengths):
    options = {"labels": Y, "lengths": lengths, "solver": "admm-alone"}
    there, here = (seeded_sampler(X, 8, device=d, **options) for d in ("sim", "cpu"))
    assert list(there) == list(here)
    assert "waves, on cpu, with the factor fetched from sim:0" in repr(there)


def test_the_kernel_itself_makes_batches_as_good_as_the_hosts(triton_first):
    x, labels = digits(256)
    make = partial(MMDBatchSampler, x, 8, labels=labels % 2, solver="admm-alone")
    there = make(device="sim")
    assert ratio(x, there) < 1.08 * ratio(x, make())
    assert "ADMM in Triton waves, on sim:0" in repr(there)


def test_it_advises_no_device_and_says_once_why_one_is_refused(caplog):
    device.RULES.add("_linalg_eigh")
    _is_refused.cache_clear()
    try:
        for home in ("cpu", "sim", "sim"):
            for rows in (sampler := seeded_sampler(X, 48, device=home)):
                sampler.observe(sim(X[rows, :3]), sim(Y[rows]))
            assert "waves, on cpu" in repr(sampler) and len(caplog.records) == (home == "sim")
    finally:
        device.RULES.clear()
        _is_refused.cache_clear()
    assert "_linalg_eigh has no kernel" in caplog.text and 'device="sim' not in caplog.text


def test_observe_on_tokens_takes_as_many_launches_for_any_batch():
    counts = []
    for size in (2, 32):
        next(iter(sampler := seeded_sampler(range(64), size, features=None, labels=None)))
        outputs, targets = sim(torch.zeros(size, 16, 9000)), sim(torch.zeros(size, 16).long())
        counts.append(launches_of(partial(sampler.observe, outputs, targets, class_axis=-1)))
    assert counts[1] <= counts[0] + 5


def test_observe_uploads_a_pair_of_targets_without_a_wait(blocking_uploads):
    next(iter(sampler := seeded_sampler(range(64), 16, features=None, labels=None)))
    outputs, pair = sim(torch.randn(16, 1)).requires_grad_(), (torch.rand(16), torch.ones(16))
    assert blocking_uploads(partial(sampler.observe, outputs, pair)) == 0
    assert blocking_uploads(partial(sim, X)) == 1


@pytest.mark.parametrize("fits", [True, False])
def test_no_step_of_the_training_command_waits(fits, blocking_uploads, monkeypatch):
    monkeypatch.setattr("train.devices._DATA_SHARE", fits)
    settings = {"sampler": "shuffle", "limit": 320, "batch_size": 32, "augment": True, "cutout": 2}
    there, here = (_Run(Config(device=d, **settings), None, False) for d in ("sim", "cpu"))
    assert there._served.tensors[0].is_sim == fits
    sampler, found = there._sampler_for(there.config), []
    device.COUNTS.clear()
    assert blocking_uploads(lambda: found.extend(there._steps(there.config, 1, sampler))) == 0
    assert device.COUNTS["waits"] == 1
    assert found[0] == pytest.approx(here._steps(here.config, 1, sampler)[0], rel=1e-3)


def test_the_training_command():
    assert (
        train(
            Config(
                device="sim",
                optimizer="wmsgd",
                lr=0.1,
                limit=320,
                keep=0.5,
                epochs=8,
                measure_every=0,
            )
        )[-1]["test_error"]
        < 0.3
    )


def test_an_exchange_on_the_device_never_waits_and_loses_no_row():
    recorder, team = Recorder(Table(192)), Twins(size=2)
    device.COUNTS.clear()
    for rows in torch.arange(192).split([10, 100, 16, 66]):
        recorder.add(
            Step(Form("mse"), sim(3 * X[rows]), sim(2 * X[rows]), rows), team=team, batch_size=16
        )
    assert device.COUNTS["waits"] == 0
    recorder.finish_exchange(team)
    assert np.allclose(recorder.read().residuals, X, atol=1e-5)


@pytest.mark.parametrize("scores", [True, False], ids=["scores", "no features"])
def test_ranks_keep_a_few_bytes_for_each_score(scores):
    recorder, team = Recorder(Table(192, scores)), Twins(size=2)
    form, given = (Form("scores"), (X[:, :1], None)) if scores else (Form("mse"), (X, 0 * X))
    device.VOLUME.clear()
    for rows in torch.arange(192).split(16):
        parts = (None if each is None else sim(each[rows]) for each in given)
        recorder.add(Step(form, *parts, rows), team=team, batch_size=16)
    assert np.allclose(recorder.read().scores, X[:, 0] if scores else X.abs().mean(1))
    assert device.VOLUME["bytes"] <= 32 * 2 * 192


def test_rows_that_wait_for_an_exchange_are_sent_before_their_layout_changes():
    recorder, team = Recorder(Table(192)), Twins(size=2)
    recorder.add(Step(Form("scores"), sim(X[:40, :1]), None, torch.arange(40)), (), None, team, 16)
    recorder.add(
        Step(Form("mse"), sim(X[40:56]), sim(0 * X[:16]), torch.arange(40, 56)), (), None, team, 16
    )
    assert recorder.read().entered == 2 * 56


def test_float64_targets_beside_outputs_on_a_device_without_float64():
    device.RULES.add("no float64")
    try:
        for rows in (sampler := seeded_sampler(X, 16, features=None)):
            sampler.observe(sim(X[rows, :1]), 3 * X[rows, :1].double(), loss="mse")
        scores = sampler.state_dict()["ledger"]["tables"]["scores"]
    finally:
        device.RULES.discard("no float64")
    assert torch.allclose(scores, 2 * X[:, 0].abs(), atol=1e-5)


@pytest.mark.parametrize("targets", [Y, X[:, 0]], ids=["classes", "values"])
def test_a_stream_solves_where_its_batches_are(targets, setting, monkeypatch):
    homes = set()
    monkeypatch.setattr(Geometry, "require_memory", lambda self: homes.add(self.points.is_sim))
    rows, found = torch.arange(192, device="cpu").split(16), []
    source = [{"x": sim(X[r]), "y": sim(targets[r]), "id": r} for r in rows]
    with kernel_stand_in():
        for batch in MMDStream(source, 6):
            assert batch["x"].is_sim and torch.equal(batch["x"].cpu(), X[batch["id"]])
            found.append(batch["id"].tolist())
    assert sorted(flat(found)) == list(range(192)) and ratio(X, found) < 0.7
    assert homes == {setting not in {"no float64", "_embedding_bag_forward_only"}}


def test_the_recipe_for_tensors_that_are_on_the_device():
    recipe = code_block("docs/trainers.md", "## Tensors without")
    names = {"inputs": sim(X), "targets": sim(Y), "model": torch.nn.Linear(X.shape[1], 4).to("sim")}
    exec(recipe, names)
    sampler = names["sampler"]
    assert sampler._run.planner.geometry.points.is_sim and sampler.scores.isfinite().all()


def test_lengths_on_the_device():
    lengths = np.where(Y > 0, 30, 3)
    sampler = seeded_sampler(sim(X), 16, lengths=lengths, solver="admm-alone")
    batches = list(sampler)
    assert sorted(flat(batches)) == list(range(192))
    assert sum(len(set(lengths[batch])) > 1 for batch in batches) <= 1


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (None, "All checks passed"),
        ("no kernel", "has fallen back"),
        ("no solve", "has fallen back"),
        ("poor batches", "worse than the host's"),
    ],
)
def test_the_check_of_a_device(fault, message, tmp_path, request, monkeypatch):
    def poorly(task):
        """As if only large problems went wrong, which the kernel's first check cannot see."""
        spoilt = task._replace(factor=0 * task.factor)
        return backends.load("C").run(spoilt if len(task.factor) > 1000 else task)

    for name in ("input_rank", "class_rank", "product_rank"):  # so that a small set is not exact
        monkeypatch.setitem(vars(THOROUGH), name, 48)
    command = ["device", "device=sim", "samples=1024", "batch_size=16", "model=mlp"]
    with ExitStack() as stack:
        if fault == "no solve":
            device.RULES.add("_linalg_eigh")
            request.addfinalizer(lambda: (device.RULES.clear(), _is_refused.cache_clear()))
            _is_refused.cache_clear()
        if fault != "no kernel":
            stack.enter_context(kernel_stand_in(poorly if fault == "poor batches" else None))
        if fault:
            stack.enter_context(pytest.raises(SystemExit, match="1"))
        main([*command, "training_seconds=0", "--out", str(tmp_path)])
    report = (tmp_path / "table.md").read_text()
    assert message in report and ("All checks passed" in report) == (fault is None)
    assert ("device: ADMM in Triton waves, on sim:0" in report) == (message != "has fallen back")
    assert "observe" in report and "  C: " in report and "  torch: " in report
