"""On a real GPU, where test_engine.py also runs the compiled kernel. Without one, these skip."""

import numpy as np
import pytest
import torch
from helpers.batches import flat, seeded_sampler
from helpers.states import through_a_file
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, IterableDataset

from experiments.__main__ import main
from experiments.benchmark.launches import traffic_of
from mmdbatch import Kernel, MMDBuffer, MMDStream, mmd_ratio, partition, solve
from mmdbatch.solvers import NAMED
from train.config import Config
from train.loop import _Run, train

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU"),
    pytest.mark.filterwarnings("ignore:.*Profiler"),
]
ROUNDS = {"keep": 0.5, "rounds": 4}


@pytest.fixture(autouse=True)
def _nothing_falls_back(caplog):
    yield
    assert not [each for each in caplog.get_records("call") if "avoids this" in each.getMessage()]


def data(n, classes=10):
    x = torch.randn(n, max(classes, 32), generator=torch.manual_seed(0))
    return x / torch.arange(1, x.shape[1] + 1).sqrt(), x[:, :classes].argmax(1)


def epoch(sampler, x, y):
    """Trains on it, with the first columns of `x` as the logits."""
    batches = []
    for rows in sampler:
        at = torch.tensor(rows).to("cuda", non_blocking=True)
        sampler.observe(20 * x[at, :10], y[at])
        batches.append(rows)
    return batches


@pytest.mark.parametrize("batch_size", [16, 100, 400, 700, 2000])
def test_the_batches_are_as_good_as_the_hosts_and_the_same_each_time(batch_size):
    x, y = data(20_000)
    there, again, here = (partition(x, batch_size, labels=y, device=d) for d in ("cuda", 0, "cpu"))
    assert there.batches == again.batches and sorted(flat(there)) == list(range(len(x)))
    assert mmd_ratio(x, there, device="cuda") < 1.08 * mmd_ratio(x, here, device="cuda")


@pytest.mark.parametrize(
    "settings",
    [{}, ROUNDS, {**ROUNDS, "background": True, "warmup": 0}, {"weights": "balanced", "keep": 0.5}],
    ids=str,
)
def test_a_resume_is_exact_on_a_stream_of_the_users_own(settings):
    x, y = (each.cuda() for each in data(20_000))
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()), torch.autocast("cuda"):
        sampler, resumed = (seeded_sampler(x, 64, labels=y, **settings) for _ in "12")
        for _ in range(3):
            epoch(sampler, x, y)
        resumed.load_state_dict(through_a_file(sampler.state_dict()))
        assert epoch(sampler, x, y) == epoch(resumed, x, y)
    assert "ADMM in Triton waves, on cuda:0" in repr(sampler)


@pytest.fixture(params=["tf32", "deterministic", "default device"])
def _users_setting(request, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # which determinism asks for
    torch.set_float32_matmul_precision("high" if request.param == "tf32" else "highest")
    torch.use_deterministic_algorithms(request.param == "deterministic")
    torch.set_default_device("cuda" if request.param == "default device" else None)
    yield
    torch.set_default_device(None)
    torch.use_deterministic_algorithms(False)
    torch.set_float32_matmul_precision("highest")


@pytest.mark.usefixtures("_users_setting")
def test_torchs_global_settings_leave_the_batches_as_good():
    with torch.device("cpu"):
        x, y = data(10_000)
    there, here = (partition(x, 100, labels=y, device=d) for d in ("cuda", "cpu"))
    assert mmd_ratio(x, there) < 1.08 * mmd_ratio(x, here)
    x, y = x.cuda(), y.cuda()
    sampler = seeded_sampler(x, 100, labels=y, **ROUNDS)
    assert [len(flat(epoch(sampler, x, y))) for _ in range(4)] == [5000] * 4


@pytest.mark.parametrize("settings", [{}, ROUNDS], ids=str)
def test_a_budget_and_groups_hold(settings):
    x, y = (each.cuda() for each in data(20_000))
    rng = np.random.default_rng(0)
    lengths, groups = rng.integers(5, 200, len(x)), rng.integers(3, size=len(x))
    cells = {"lengths": lengths, "max_tokens": 2048, "groups": groups}
    sampler = seeded_sampler(x, 64, labels=y, **cells, **settings)
    for _ in range(4):
        assert len(batches := epoch(sampler, x, y)) == len(sampler)
        assert all(len(b) * lengths[b].max() <= 2048 and len({*groups[b]}) == 1 for b in batches)
    assert "ADMM in Triton waves, on cuda:0" in repr(sampler)


@pytest.mark.parametrize("name", NAMED)
def test_each_solver(name):
    x, y = data(300, 3)
    assert mmd_ratio(x, partition(x, 30, labels=y, solver=name, device="cuda")) < 0.8
    wanted, a = torch.arange(120, device="cuda") % 40, (x[:120] @ x[:120].T).cuda()
    found = solve(a, -500 * torch.eye(40, device="cuda")[wanted], [3] * 40, solver=name)
    assert torch.equal(found.assignment, wanted)


def test_a_round_takes_few_launches_and_waits():
    x, y = (each.cuda() for each in data(50_000))
    sampler = seeded_sampler(x, 128, labels=y, **ROUNDS)
    for _ in range(3):
        epoch(sampler, x, y)
    launches, waits = traffic_of(lambda: epoch(sampler, x, y))
    of_the_loop = 4 * len(sampler)
    assert 0 < (launches - of_the_loop) / 4 <= 550 and 0 < waits / 4 <= 5


@pytest.mark.parametrize("settings", [{}, ROUNDS], ids=str)
@pytest.mark.parametrize("many", ["buckets", "classes"])
def test_independent_problems_share_their_launches(many, settings):
    x, y = data(30_000, 100)
    lengths = 1 + np.random.default_rng(0).lognormal(2.8, 1, len(x)).astype(int)
    counts = []
    for options in ({}, {"lengths": lengths} if many == "buckets" else {"labels": y}):
        options = {"labels": None, "kernel": Kernel(rank=64), **settings, **options}
        list(sampler := seeded_sampler(x.cuda(), 256, **options))
        counts.append(traffic_of(lambda sampler=sampler: list(sampler)).launches)
    assert 0 < counts[1] <= 3 * counts[0], counts


@pytest.mark.parametrize("form", ["classes", "tokens", "pair"])
def test_observe_never_waits(form):
    sampler = seeded_sampler(range(640), 16, features=None, labels=None, **ROUNDS)
    next(iter(sampler))
    outputs = torch.randn((16, 30, 5000) if form == "tokens" else (16, 7), device="cuda")
    classes = torch.randint(7, outputs.shape[:-1], device="cuda")
    targets = (torch.rand(16), torch.ones(16)) if form == "pair" else classes

    def step():
        sampler.observe(
            outputs.requires_grad_(), targets, loss="gradient" if form == "pair" else "auto"
        )
        cross_entropy(outputs.movedim(-1, 1), classes).backward()

    assert traffic_of(step).waits == 0


def test_the_training_command_learns_and_no_step_waits():
    config = Config(model="cnn", augment=True, shift=1, cutout=2, epochs=12, **ROUNDS)
    assert train(config)[-1]["test_error"] < 0.3
    run = _Run(Config(model="cnn", augment=True, cutout=2, sampler="shuffle"), None, False)
    sampler = run._sampler_for(run.config)
    run._steps(run.config, 1, sampler)
    assert traffic_of(lambda: run._steps(run.config, 2, sampler)).waits == 1 < len(sampler)


@pytest.mark.parametrize("home", ["cuda", "pinned"])
def test_a_stream_keeps_its_batches_where_they_are(home):
    x, y = data(20_000)
    move = torch.Tensor.cuda if home == "cuda" else torch.Tensor.pin_memory
    source = [(move(x[r]), move(y[r]), r) for r in torch.randperm(len(x)).split(100)]
    found = list(MMDStream(source, device="cuda"))
    for inputs, _, rows in found:
        assert (inputs.is_cuda or inputs.is_pinned()) and torch.equal(inputs.cpu(), x[rows])
    assert mmd_ratio(x, [rows for *_, rows in found], device="cuda") < 0.7


class Rows(IterableDataset):
    def __iter__(self):
        x, y = data(8000)
        for row in range(torch.utils.data.get_worker_info().id, len(x), 2):
            yield {"x": x[row], "label": y[row], "row": row}


@pytest.mark.filterwarnings("ignore:.*multi-threaded")
def test_a_buffer_works_in_workers_forked_after_cuda_has_started():
    x = data(8000)[0].cuda()
    workers = {"num_workers": 2, "multiprocessing_context": "fork", "pin_memory": True}
    batches = [each["row"].tolist() for each in DataLoader(MMDBuffer(Rows(), 50), 50, **workers)]
    assert sorted(flat(batches)) == list(range(len(x))) and mmd_ratio(x, batches) < 0.7


def test_the_check_of_the_device_passes(tmp_path):
    main(["device", "samples=6000", "batch_size=50", "model=mlp", "--out", str(tmp_path)])
    report = (tmp_path / "table.md").read_text()
    assert "device: ADMM in Triton waves" in report and "All checks passed" in report
