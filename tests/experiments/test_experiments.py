import contextlib
import itertools
import json
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers.sample_data import tiny_encoder, write_requests

from experiments import __main__ as command
from experiments.papers import binary_problems as binary
from experiments.papers import qap
from experiments.papers.grouped_quadratics import Quadratics
from experiments.store import table
from experiments.studies import budgets
from experiments.studies import training_curves as training
from mmdbatch.solvers import NAMED
from mmdbatch.solvers.engine import backends
from train.config import Config
from train.loop import train
from train.toml_files import build, read_toml


def run(tmp_path, name, *overrides):
    command.main([name, *overrides, "--out", str(tmp_path)])
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    lines = (tmp_path / "table.md").read_text().splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line][2:]


@pytest.mark.parametrize("path", sorted(command.CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_shipped_configs_are_valid(path):
    values = read_toml(path)
    kind = values.pop("kind")
    values |= {"data": "table.csv"} if kind == "race" else {}
    settings = build(command.module_for(kind).Settings, values)
    if kind in ("budgets", "photo"):
        assert budgets.planned(settings)
    if kind == "training":
        for setup, method in itertools.product(
            training._setups(settings).values(), settings.methods.values()
        ):
            assert (
                build(Config, {k: v for k, v in (setup | method).items() if k != "lr_grid"}).epochs
                > 1
            )


def test_training_study_picks_a_rate_and_resumes(tmp_path, monkeypatch):
    config = tmp_path / "study.toml"
    config.write_text(
        'kind = "training"\nseeds = [0, 1]\n[base]\nepochs = 2\nlimit = 320\n'
        'lr_grid = [1e-6, 0.01, 50]\n[methods]\nshuffle = {sampler = "shuffle"}\nmmd = {}\n'
    )
    rows = run(tmp_path, str(config))
    assert [row[:2] for row in rows] == [["lr 0.01", "shuffle"], ["lr 0.01", "mmd"]]
    assert len(json.loads(next(tmp_path.glob("raw/*/results.json")).read_text())["epochs"]) == 2
    monkeypatch.setattr("train.loop._Run.epoch", lambda *_: pytest.fail("trained again"))
    assert run(tmp_path, str(config)) == rows


@pytest.mark.parametrize(("whole", "key"), [("true", "full_loss"), ("false", "train_loss")])
def test_training_study_reports_the_loss_that_it_measures(tmp_path, whole, key):
    config = tmp_path / "study.toml"
    config.write_text('kind = "training"\nseeds = [0]\nmethods.shuffle.sampler = "shuffle"\n')
    (row,) = run(tmp_path, str(config), "base.epochs=2", f"base.full_loss={whole}")
    last = json.loads(next(tmp_path.glob("raw/*/results.json")).read_text())["epochs"][-1]
    assert float(row[4]) == pytest.approx(last[key], abs=1e-4)
    assert ("full_loss" in last) == (whole == "true")


def test_a_config_can_name_every_solver():
    assert [Config(solver=name).solver for name in NAMED] == [*NAMED]


def test_epochs_to_reach():
    assert training.epochs_to_reach(np.array([8, 4, 1]), 2) == pytest.approx(2.5)
    assert training.epochs_to_reach(np.array([8, 4]), 2) is None


def test_figure_1_terminates_only_for_a_large_eta(tmp_path):
    small, large = run(tmp_path, "figure1", "beta_eta=[[20, 0.01], [100, 1]]", "iterations=3000")
    assert small[3] == "never" and int(large[2]) < 3000 and float(large[5]) < 1e-6


def test_quadratics(tmp_path):
    problem = Quadratics.draw([3, 2], 5, np.random.default_rng(0))
    gradients = np.einsum("nij,nj->ni", problem.q[problem.group], problem.minimisers()) + problem.g
    assert np.allclose(gradients, 0)
    overrides = "groups=[[10, 10, 10, 10]]", "runs=1", "epochs=100", "optimizers=['sgd']"
    ((*_, random, vector, matrix),) = run(tmp_path, "table1", *overrides)
    assert max(float(vector), float(matrix)) < float(random) - 1


def test_benchmark(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "experiments.benchmark.workloads._median_seconds", lambda work: 1.0
    )  # slow, and not under test
    suite = (
        "{name='s', data='digits', n=512, batch_size=32, epochs=1, methods=['shuffle', 'sweep']}"
    )
    shuffle, sweep = run(tmp_path, "benchmark", f"suite=[{suite}]", "conditions=[]")
    assert float(sweep[1]) < 0.35 < 0.7 < float(shuffle[1]) and 0.1 < float(sweep[-1]) < 3


def test_variance(tmp_path):
    config = tmp_path / "v.toml"
    config.write_text(
        'kind = "variance"\nbase = {epochs = 1, limit = 640}\nsetups = {d = {}}\n'
        "[variants]\ninputs = {labels = false}\nlabels = {}\n"
    )
    inputs, labels = run(tmp_path, str(config))
    assert float(labels[1]) < float(inputs[1]) < 1


def test_qap_against_enumeration(tmp_path):
    a, b = np.random.randint(10, size=(2, 6, 6))
    best = min(
        sum(a[i, j] * b[p[i], p[j]] for i, j in np.ndindex(6, 6))
        for p in itertools.permutations(range(6))
    )
    (tmp_path / "t.dat").write_text(" ".join(map(str, [6, *a.ravel(), *b.ravel()])))
    (tmp_path / "t.sln").write_text(f"6 {best}")
    a, b, value = qap.read_qaplib(tmp_path / "t.dat")
    assert qap.cost(a, b, qap.solve_qap(a, b, restarts=3, seed=0)) == value == best
    local = qap.two_opt(a, b, np.arange(6))
    for i, j in itertools.combinations(range(6), 2):
        other = local.copy()
        other[[i, j]] = other[[j, i]]
        assert qap.cost(a, b, other) >= qap.cost(a, b, local)


@pytest.mark.parametrize("penalty", "gh")
def test_binary_recovery(penalty):
    assert (
        np.median([binary.recovery_accuracy(150, 250, 75, penalty, seed) for seed in range(3)]) == 1
    )


def test_max_cut_against_enumeration(tmp_path):
    edges = [pair for pair in itertools.combinations(range(12), 2) if np.random.rand() < 0.4]
    lines = [f"12 {len(edges)}", *(f"{i + 1} {j + 1} 1" for i, j in edges)]
    (tmp_path / "g.txt").write_text("\n".join(lines))
    sides = itertools.product((0, 1), repeat=12)
    best = max(sum(side[i] != side[j] for i, j in edges) for side in sides)
    assert binary.max_cuts(binary.read_graph(tmp_path / "g.txt"), 5, 0).max() == best


def test_names_stay_text_in_tables():
    assert table(["a"], [["<b>|\n[x]"]]).splitlines()[-1] == r"| \<b\>\| \[x\] |"


def test_budgets_give_each_method_its_steps_and_tune_on_validation(tmp_path):
    config = tmp_path / "study.toml"
    config.write_text(
        'kind = "budgets"\nseeds = [0]\n[base]\nepochs = 4\nlimit = 384\nschedule = "cosine"\n'
        '[settings]\ndigits = {lr_grid = [1e-6, 0.02]}\n[methods]\nfull = {sampler = "shuffle"}\n'
        'keep = {keep = 0.5, budget = 0.5, ablate = "choice"}\n'
        'random = {keep = 0.5, budget = 0.5, ablate = "batches"}\n'
    )
    *methods, _, _, (_, tried) = run(tmp_path, str(config))
    assert [row[5] for row in methods] == ["24", "12", "12"] and tried.startswith("1e-06: ")
    assert all(float(row[2]) < 40 for row in methods)


def test_a_studys_own_keys_can_be_overridden_and_a_trial_serves_as_a_run(tmp_path):
    config = tmp_path / "study.toml"
    config.write_text(
        'kind = "budgets"\nseeds = [0]\nsettings.digits = {}\n[base]\nepochs = 4\nlimit = 256\n'
        'validation = 0.25\n[methods]\nshort = {sampler = "shuffle"}\nours = {}\n'
    )
    overrides = ("base.lr_grid=[1e-6, 0.02]", "methods.short.budget=0.5", 'base.methods=["short"]')
    short, _, _, (_, tried) = run(tmp_path, str(config), *overrides)
    assert short[5] == "6" and tried.startswith("1e-06: ") and ", 0.02: " in tried
    assert len(list(tmp_path.rglob("checkpoint.pt"))) == 2
    assert f"0.02: {short[9]}%" in tried  # the run's validation error is that of its trial


def test_a_rate_that_diverges_loses_to_any_that_does_not():
    def trial(peak, error):
        return [{"first_loss": 2.3, "peak_loss": peak}, {"peak_loss": 1, "validation_error": error}]

    best, tried = budgets.best_rate(
        [0.1, 0.3, 1], [trial(2.5, 0.2), trial(9, 0.1), trial(np.nan, 0.1)]
    )
    assert best == 0.1 and tried.count("diverged") == 2


def test_one_high_step_in_a_run_that_improves_is_no_divergence():
    losses = (0.4, 0.6, 1.4), (0.15, 0.1, 0.4), (0.16, 0.1, 1.3)
    run = [
        dict(zip(("train_loss", "first_loss", "peak_loss"), each, strict=True)) for each in losses
    ]
    assert not budgets._diverged(run) and budgets._diverged([*run, {**run[0], "train_loss": 0.5}])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("rate", "diverges"), [(1e-3, False), (3.0, True)])
def test_a_lucky_first_batch_is_no_divergence(rate, diverges, seed, tmp_path):
    """The loss of four samples can be a fifth of the mean by chance."""
    path, cells = tmp_path / "noise.csv", np.random.default_rng(0).normal(size=(320, 4))
    np.savetxt(path, cells, delimiter=",", header="a,b,c,target", comments="")
    keys = {"dataset": "table", "table": str(path), "model": "table-mlp", "sampler": "shuffle"}
    config = Config(**keys, batch_size=4, epochs=2, lr=rate, seed=seed, out=str(tmp_path / "out"))
    assert budgets._diverged(train(config)) == diverges


def test_the_demo_paints_its_pictures(tmp_path):
    rows = run(
        tmp_path,
        "demo",
        "settings.photo.limit=3072",
        "base.epochs=4",
        "cpu_time=false",
    )
    assert [row[5] for row in rows] == ["96", "48", "48"] and float(rows[2][2]) < 65
    assert (tmp_path / "pictures.png").stat().st_size > 50_000


def test_the_clock_gives_time_ratios(tmp_path):
    config = tmp_path / "clock.toml"
    config.write_text(
        'kind = "budgets"\nclock = true\nseeds = [0]\nbase.epochs = 2\nsettings.digits = {}\n'
        '[methods]\nfull = {sampler = "shuffle"}\nours = {keep = 0.5, rounds = 2, budget = 0.5}\n'
    )
    full, ours = run(tmp_path, str(config))
    assert full[-1] == "1.00" and float(ours[-1]) > 0 and not list(tmp_path.rglob("checkpoint.pt"))


def test_each_budget_can_pick_its_own_rate():
    methods = {"full": {}, "half": {"budget": 0.5}, "ours": {"budget": 0.5}}
    for each, expected in ((False, {"full": ["ours"]}), (True, {"half": ["ours"]})):
        settings = budgets.Settings({"s": {}}, methods, tune_each_budget=each)
        assert budgets._tunings(settings, "s", ["ours"]) == expected


def test_each_batch_size_picks_its_own_rate():
    sizes = {"small": 16, "large": 64, "ours, small": 16, "ours, large": 64}
    settings = budgets.Settings({"s": {}}, {m: {"batch_size": size} for m, size in sizes.items()})
    expected = {"small": ["small", "ours, small"], "large": ["large", "ours, large"]}
    assert budgets._tunings(settings, "s", list(sizes)) == expected


def test_fine_tuning_counts_the_padding_and_picks_a_rate(tmp_path, monkeypatch):
    monkeypatch.setattr("experiments.studies.fine_tuning.fresh_processes", ThreadPoolExecutor)
    monkeypatch.setattr("torch.set_num_threads", lambda _: None)
    for split, n in (("train", 640), ("val", 60), ("test", 60)):
        write_requests(tmp_path / "text" / f"clinc150-{split}.tsv", n)
    small = "epochs=[2]", "seeds=[0]", "lr_grid=[1e-7, 0.003]", "bfloat16=false", "processes=1"
    given = f"model={tiny_encoder(tmp_path / 'model')}", f"root={tmp_path}"
    *rows, _, _, (_, tried) = run(tmp_path, "fine-tuning", *small, *given)
    shuffling, grouped, ours, sorted_budget, our_budget = rows
    assert all(float(row[2]) < 20 for row in rows) and "1e-07: " in tried
    assert float(shuffling[6]) > 2.5 and float(grouped[6]) < 2 and float(ours[6]) < 1.3
    assert float(ours[8]) > 0 == float(grouped[8])
    for _, _, _, _, steps, padded, *_ in (sorted_budget, our_budget):
        assert 300 < int(padded.replace(",", "")) / int(steps) <= 400


@pytest.mark.parametrize("compiled", [True, False])
def test_the_check_of_a_cpu_names_the_backend_and_fails_without_c(compiled, tmp_path, monkeypatch):
    """tests/simulated/ has the faults of a second device, which the CPU cannot be compared with."""
    if compiled:
        pytest.importorskip("mmdbatch.solvers.engine._wave")
    else:
        monkeypatch.setitem(backends._MODULES, "C", "not_there")
    small = "samples=240", "batch_size=10", "training_seconds=0", "device=cpu", "model=mlp"
    with contextlib.nullcontext() if compiled else pytest.raises(SystemExit, match="1"):
        command.main(["device", *small, "--out", str(tmp_path)])
    report = (tmp_path / "table.md").read_text().split("```")[1]
    assert f"device: ADMM in {'C' if compiled else 'torch'} waves" in report
    assert ("All checks passed" in report) == compiled != ("C: not installed" in report)
    assert float(re.findall(r"MMD ratio ([\d.]+)", report)[0]) < 0.7
    assert f"torch {torch.__version__}" in report and "from 1 of its 24 steps" in report
