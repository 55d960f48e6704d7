"""Every public path on the simulated device. test_simulated.py runs this in other processes."""

import contextlib
import io

import device
import numpy as np
import pytest
import torch
from helpers import blobs, digits, flat, ratio
from torch.nn.functional import cross_entropy
from torch.utils.data import Subset, TensorDataset
from transfers import transfers

from experiments.__main__ import main
from mmdbatch import (
    Kernel,
    MMDBatchSampler,
    Partition,
    gradient_variance,
    mmd_ratio,
    partition,
    solve,
)
from mmdbatch.feedback.forms import Form
from mmdbatch.feedback.observations import Observations
from mmdbatch.feedback.readings import Step
from mmdbatch.feedback.recorder import Recorder
from mmdbatch.solvers import NAMED, PaperADMM
from mmdbatch.solvers.permutations import Permutations
from mmdbatch.support.devices import _has_kernels
from mmdbatch.support.ranks import Team
from mmdbatch.support.threads import wait_for_jobs
from train.config import Config
from train.loop import train

X, Y = torch.tensor(blobs(192)[0]).float(), torch.tensor(blobs(192)[1])


@pytest.fixture(autouse=True)
def _no_earlier_plan_is_counted():
    wait_for_jobs()


def sim(tensor):
    return tensor.to("sim")


@pytest.fixture(
    params=["cuda", "no float64", "_embedding_bag_forward_only", "deterministic", "default device"]
)
def setting(request):
    device.RULES.add(request.param)
    _has_kernels.cache_clear()
    torch.use_deterministic_algorithms(request.param == "deterministic")
    torch.set_default_device("sim" if request.param == "default device" else None)
    yield request.param
    torch.set_default_device(None)
    torch.use_deterministic_algorithms(False)
    device.RULES.clear()
    _has_kernels.cache_clear()


def test_the_device_computes_counts_and_refuses_as_a_gpu_does():
    device.COUNTS.clear()
    there = sim(X)
    assert torch.equal((there @ there.T).cpu(), X @ X.T) and float(there.max()) == X.max()
    assert device.COUNTS == {"uploads": 1, "waits": 2}
    for mistake in (lambda: there + X, there.numpy, lambda: X[sim(Y)]):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()


@pytest.mark.parametrize("name", NAMED)
def test_each_solver(name, monkeypatch):
    monkeypatch.setattr("mmdbatch.solvers.admm.PASSES", 2)  # each is slow here
    x, labels = digits(96)
    assert ratio(x, partition(x, 32, labels=labels, solver=name, device="sim")) < 0.6


@pytest.mark.parametrize("home", ["sim", "cpu"])
def test_training_with_keep_and_a_resume(setting, home, monkeypatch):
    monkeypatch.setattr("mmdbatch.solvers.admm.TORCH_STEPS", 2)  # each is slow here
    data = Subset(TensorDataset(sim((9 * X).long()), sim(Y)), sim(torch.arange(192, device="cpu")))

    def make():
        return MMDBatchSampler(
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
    found = partition(sim(X), 32, labels=sim(X[:, 0]), solver="sweep")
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
    runs = [
        MMDBatchSampler(images, 16, **{"solver": "sweep", **options}, cache_dir=tmp_path)
        for _ in "12"
    ]
    assert list(runs[0]) == list(runs[1])
    runs[0].set_features(sim(torch.nn.Linear(8, 2)))
    assert sorted(flat(runs[0])) == list(range(64))


@pytest.mark.parametrize("form", ["classes", "indices", "bce", "wide"])
def test_observe_never_waits_and_records_what_the_cpu_does(form):
    outputs = torch.randn(192, 100) if form == "wide" else X[:, :3]
    targets, tables = torch.eye(3)[Y] if form == "bce" else Y, []
    for move in (sim, torch.clone):
        sampler = MMDBatchSampler(X, 16, labels=Y, solver="sweep", keep=0.75)
        batches = list(sampler)
        device.COUNTS.clear()
        for rows in batches:
            indices = move(torch.tensor(rows)) if form == "indices" else None
            sampler.observe(move(outputs[rows]), move(targets[rows]), indices=indices)
        assert device.COUNTS["waits"] == 0
        tables.append(sampler.state_dict()["residuals"])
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
    sampler, waits = MMDBatchSampler(X, 16, labels=Y, keep=0.75, rounds=3), []
    for _ in range(3):
        device.COUNTS.clear()
        for rows in sampler:
            waits.append(device.COUNTS.pop("waits", 0))
            sampler.observe(**{name: sim(each[rows]) for name, each in arguments.items()})
            assert not device.COUNTS["waits"]
    assert waits == [0] * 6 + [1, 0, 0] * 7


@pytest.mark.parametrize("regression", [False, True])
def test_rounds_solve_on_the_device(regression, setting, monkeypatch):
    monkeypatch.setattr("mmdbatch.solvers.admm.TORCH_STEPS", 2)  # each is slow here
    targets = X[:, 0] if regression else Y
    sampler = MMDBatchSampler(sim(X), 16, labels=targets, keep=0.75, rounds=3, background=True)
    for _ in range(3):
        batches = []
        for rows in sampler:
            sampler.observe(sim(X)[rows, 1] if regression else sim(X)[rows, :3], sim(targets)[rows])
            batches.append(rows)
    assert len(set(flat(batches[:3]))) == 48


@pytest.mark.parametrize("known", [True, False])
def test_the_gradient_is_read_without_a_wait(known):
    sampler = MMDBatchSampler(X, 16, solver="sweep")
    batches = list(sampler)
    device.COUNTS.clear()
    for rows in batches:
        outputs = sim(X[rows][:, :3].repeat(1, 30)).requires_grad_()
        sampler.observe(outputs, sim(Y[rows]))
        (cross_entropy(outputs, sim(Y[rows])) if known else outputs.square().sum()).backward()
    assert device.COUNTS["waits"] == 0
    assert sampler.state_dict()["loss"] == ("cross_entropy" if known else "gradient")


def test_a_last_batch_of_one_sample_may_be_a_column_of_a_table():
    with pytest.warns(UserWarning, match="one sample"):
        sampler = MMDBatchSampler(X[:33, :3], 16, labels=X[:33, 3], solver="sweep")
    for rows in sampler:
        batch = sim(X[rows])
        sampler.observe(2 * batch[:, 0], batch[:, 3])
    assert torch.allclose(sampler.state_dict()["residuals"][:, 0], 2 * X[:33, 0] - X[:33, 3])


def test_a_failed_check_is_reported_late_and_records_nothing():
    sampler = MMDBatchSampler(X, 16, labels=Y, solver="sweep")
    for rows in reversed(list(sampler)):
        sampler.observe(sim(X[rows, :3]), sim(Y[rows]))
    with pytest.raises(RuntimeError, match="indices="):
        list(sampler)
    assert sampler.state_dict()["residuals"] is None


@pytest.mark.parametrize(
    "settings",
    [{}, {"keep": 0.5, "rounds": 2}, {"weights": torch.linspace(1, 3, 4200)}, {"classes": 20}],
    ids=["labels", "rounds", "weights", "a problem for each class"],
)
def test_a_round_waits_a_few_times_and_fetches_no_factor(settings, monkeypatch):
    monkeypatch.setattr("mmdbatch.solvers.admm.TORCH_STEPS", 1)  # each is slow here, and none waits
    classes = settings.get("classes", 10)
    counts = transfers(n=4200, batch_size=48, **settings)
    assert counts.pop("set-up and the first epoch")[2] <= 64
    for stage, (waits, _, fetched, _) in counts.items():
        assert waits <= 7 * settings.get("rounds", 1)
        assert fetched <= (max(4 * classes + 24, 64) if "with " in stage else 16)


def test_waves_on_the_device_give_the_batches_of_the_host(monkeypatch):
    monkeypatch.setattr("mmdbatch.solvers.compiled.AVAILABLE", False)
    there, here = (
        partition(X, 8, labels=Y, kernel=Kernel(rank=12), device=d) for d in ("sim", "cpu")
    )
    assert there.batches == here.batches and ratio(X, there) < 0.5


@pytest.mark.parametrize("home", ["sim", "cpu"])
def test_it_says_once_that_the_solve_is_not_where_the_model_is(home, caplog):
    sampler = MMDBatchSampler(X, 48, device=home)
    for _ in range(2):
        for rows in sampler:
            sampler.observe(sim(X[rows, :3]), sim(Y[rows]))
    assert caplog.text.count('pass device="sim:0"') == (home == "cpu")
    assert f"on {home}" in repr(sampler)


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
                solver="sweep",
                measure_every=0,
            )
        )[-1]["test_error"]
        < 0.3
    )


def test_an_exchange_on_the_device_never_waits_and_loses_no_row():
    class Twins(Team):
        def gather(self, values):
            return torch.stack([values, values])

    recorder, team = Recorder(Observations.none_yet(192), 16), Twins(size=2)
    device.COUNTS.clear()
    for rows in torch.arange(192).split([10, 100, 16, 66]):
        recorder.add(Step(rows, Form(("mse",)), sim(3 * X[rows]), sim(2 * X[rows])), [], team)
    assert device.COUNTS["waits"] == 0
    recorder.finish_exchange(team)
    assert np.allclose(recorder.read().residuals, X, atol=1e-5)


def test_float64_targets_beside_outputs_on_a_device_without_float64():
    device.RULES.add("no float64")
    try:
        for rows in (sampler := MMDBatchSampler(X, 16, features=None)):
            sampler.observe(sim(X[rows, :1]), 3 * X[rows, :1].double(), loss="mse")
        scores = sampler.state_dict()["ledger"]["tables"]["scores"]
    finally:
        device.RULES.discard("no float64")
    assert torch.allclose(scores, 2 * X[:, 0].abs(), atol=1e-5)


def test_lengths_on_the_device():
    lengths = np.where(Y > 0, 30, 3)
    sampler = MMDBatchSampler(sim(X), 16, lengths=lengths, solver="admm-alone")
    batches = list(sampler)
    assert sorted(flat(batches)) == list(range(192))
    assert sum(len(set(lengths[batch])) > 1 for batch in batches) <= 1


@pytest.mark.parametrize("broken", [False, True])
def test_the_check_of_a_device(broken, tmp_path, monkeypatch):
    monkeypatch.setattr("mmdbatch.solvers.admm.TORCH_STEPS", 2)  # each is slow here
    rounded = Permutations.round
    if broken:  # as if a kernel that the host does not use gave nonsense
        monkeypatch.setattr(Permutations, "round", lambda self, x: rounded(self, 0 * x))
    command = ["device", "device=sim", "samples=2112", "batch_size=8", "model=mlp"]
    with pytest.raises(SystemExit, match="1") if broken else contextlib.nullcontext():
        main([*command, "training_seconds=0", "--out", str(tmp_path)])
    report = (tmp_path / "table.md").read_text()
    assert "device: ADMM in waves, on sim:0" in report and "observe" in report
    assert ("worse than the host's" in report) == broken != ("All checks passed" in report)
