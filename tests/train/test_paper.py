"""`make paper`, from the files of each data set to a trained ResNet-18."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
import torchvision
from helpers.checkout import ROOT
from helpers.processes import run_forked
from helpers.sample_data import digits, write_mnist
from PIL import Image

from train.__main__ import main
from train.config import Config
from train.data import _load
from train.loop import train
from train.models import make_model
from train.toml_files import build, read_toml


def make_paper(*variables):
    """The arguments that it gives to `python -m train`."""
    dry_run = ["make", "--dry-run", "--no-print-directory", "paper", *variables]
    command = subprocess.run(dry_run, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    return command.splitlines()[-1].split()[3:]


@pytest.mark.filterwarnings("ignore::mmdbatch.ConvergenceWarning")
@pytest.mark.parametrize(
    ("data", "change"), [("mnist", "lr=0.01"), ("cifar10", "optimizer=adam lr=0.001")]
)
def test_the_papers_configs_train(data, change, tmp_path, monkeypatch, capsys):
    images, labels = digits(120)
    if data == "mnist":
        write_mnist(
            tmp_path,
            np.pad(np.kron(images * 15, np.ones((3, 3))), [(0, 0), (2, 2), (2, 2)]),
            labels,
        )
    for split in ("train", "test") * (data == "cifar10"):
        for k, (pixels, label) in enumerate(zip(images, labels, strict=True)):
            (folder := tmp_path / "cifar10" / split / str(label)).mkdir(parents=True, exist_ok=True)
            Image.fromarray(np.kron(pixels * 15, np.ones((4, 4))).astype(np.uint8)).save(
                folder / f"{k}.png"
            )
    arguments = f"ARGS=root={tmp_path} out={tmp_path} epochs=2 batch_size=20 {change}"
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    main(make_paper(f"DATA={data}", arguments))
    _load.cache_clear()
    results = json.loads((tmp_path / "results.json").read_text())
    first, last = results["epochs"]
    assert last["train_loss"] < 0.9 * first["train_loss"] and last["mmd_ratio"] < 0.8
    assert results["config"]["features"] == {"mnist": "pixels", "cifar10": "hog"}[data]
    assert results["config"]["solver"] == "admm-alone" and "epoch 2 of 2" in capsys.readouterr().err


@pytest.mark.parametrize("data", ["mnist", "cifar10"])
@pytest.mark.parametrize("optimizer", ["sgd", "wsgd", "wmsgd", "adam"])
def test_make_paper_and_the_figures_have_the_authors_settings(data, optimizer):
    path, *overrides = make_paper(f"DATA={data}", f"OPTIMIZER={optimizer}")
    config = build(Config, read_toml(ROOT / path, overrides))
    rates = (1e-4, 0.1, 30) if optimizer == "adam" else (0.1, 0.9, 20)
    assert (config.lr, config.lr_decay, config.lr_decay_every) == rates
    assert (config.model, config.dropout, config.kernel) == ("resnet18-cifar", 0.5, "exponential")
    name = {"mnist": "figure3", "cifar10": "figure4"}[data]
    figure = read_toml(ROOT / "experiments" / "configs" / f"{name}.toml")
    (setup,) = (
        build(Config, figure["base"] | each)
        for each in figure["vary"]["optimizer"].values()
        if each["optimizer"] == optimizer
    )
    same = "lr lr_decay lr_decay_every model dropout augment shift normalize resize limit kernel"
    assert all(getattr(setup, key) == getattr(config, key) for key in same.split())


def test_the_rate_falls_in_steps_and_one_solve_is_reshuffled(monkeypatch):
    rates, batches, stock = [], [], torch.optim.SGD.step

    def step(self):
        rates.append(self.param_groups[0]["lr"])
        return stock(self)

    def note(inputs, *_):
        batches.append(int(inputs.long().square().sum()))
        return inputs

    monkeypatch.setattr("torch.optim.SGD.step", step)
    monkeypatch.setattr("train.loop.augmented", note)
    decay = {"optimizer": "sgd", "lr": 0.1, "lr_decay": 0.5, "lr_decay_every": 2}
    train(Config(**decay, epochs=3, limit=256, batch_size=32, solve_once=True))
    assert rates == [0.1] * 16 + [0.05] * 8
    assert batches[:8] != batches[8:16] and sorted(batches[:8]) == sorted(batches[16:])


def test_normalizing_against_torchvision():
    model, images = make_model("mlp", (3, 4, 4), 2), torch.randint(256, (5, 3, 4, 4)).byte()
    model.normalize("imagenet", 3)
    weights = torchvision.models.ResNet18_Weights.IMAGENET1K_V1.transforms()
    expected = torchvision.transforms.Normalize(weights.mean, weights.std)(images / 255)
    torch.testing.assert_close(model.embed(images), model.body(expected))


def test_a_run_with_dropout_resumes_with_the_same_result(tmp_path):
    config = Config(dropout=0.5, epochs=2, limit=256, sampler="shuffle")
    train(replace(config, epochs=1, out=str(tmp_path)))
    resumed, whole = (train(replace(config, out=out))[-1] for out in (str(tmp_path), ""))
    assert resumed["test_loss"] == whole["test_loss"]
    assert whole["train_loss"] > train(replace(config, dropout=0))[-1]["train_loss"]


@pytest.mark.filterwarnings("ignore::mmdbatch.ConvergenceWarning")
@pytest.mark.parametrize(("options", "converged"), [({}, 1), ({"beta": 50, "eta": 0.001}, 0)])
def test_a_config_sets_the_printed_algorithm_and_records_its_convergence(options, converged):
    config = Config(solver="paper", solver_options=options, epochs=1, limit=256, labels=False)
    assert train(config)[-1]["converged"] == converged
    with pytest.raises(ValueError, match="beta"):
        Config(solver="paper", solver_options={"betta": 1})


def test_one_rank_downloads_and_offline_it_says_where_the_files_go(tmp_path):
    (tmp_path / "offline.py").write_text(
        "import os, torchvision, train.__main__\n"
        "def download(self):\n"
        "    open(f'tried{os.environ[\"RANK\"]}', 'w')\n"
        "    raise OSError('no network')\n"
        "torchvision.datasets.MNIST.download = download\n"
        "train.__main__.main()\n"
    )
    config = ROOT / "train" / "configs" / "paper-mnist.toml"
    done = run_forked(["offline.py", config], tmp_path, processes=2, check=False, tidy=False)
    assert [path.name for path in tmp_path.glob("tried*")] == ["tried0"]
    assert done.returncode and "into data/MNIST/raw" in done.stderr


def test_make_refuses_an_old_python_before_it_creates_anything(tmp_path):
    for name in ("Makefile", "pyproject.toml", "setup.py"):
        shutil.copy(ROOT / name, tmp_path)
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.version_info = (3, 10, 0)")
    command = ["make", "demo", f"PYTHON=PYTHONPATH=. {sys.executable}"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert "needs Python 3.11" in done.stderr and not (tmp_path / ".venv").exists()
