"""`make paper`, from the files of each data set to a trained ResNet-18."""

import json
import subprocess

import numpy as np
import pytest
from helpers import ROOT, digits, write_mnist
from PIL import Image

from train.__main__ import main
from train.data import _load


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
    dry_run = ["make", "--dry-run", "--no-print-directory", "paper", f"DATA={data}", arguments]
    command = subprocess.run(dry_run, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    monkeypatch.chdir(ROOT)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    main(command.splitlines()[-1].split()[3:])
    _load.cache_clear()
    results = json.loads((tmp_path / "results.json").read_text())
    first, last = results["epochs"]
    assert last["train_loss"] < 0.8 * first["train_loss"] and last["mmd_ratio"] < 0.6
    assert results["config"]["features"] == {"mnist": "pixels", "cifar10": "hog"}[data]
    assert results["config"]["solver"] == "admm-alone" and "epoch 2 of 2" in capsys.readouterr().err
