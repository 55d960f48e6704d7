"""Files in v1/ were written by commit 85e2deb. Never write them again."""

import json
import shutil
from pathlib import Path

import torch
from helpers.batches import flat
from helpers.states import residuals_of

from mmdbatch import MMDBatchSampler, Partition
from train.__main__ import main

V1 = Path(__file__).parent / "v1"
X, Y = (torch.arange(240).reshape(60, 4) * 37 % 101).float(), torch.arange(60) % 3


def stored(name):
    return json.loads((V1 / name).read_text())


def resumed():
    sampler = MMDBatchSampler(X, 8, labels=Y, solver="sweep")
    sampler.load_state_dict(torch.load(V1 / "sampler.pt", weights_only=True))
    return sampler


def test_a_mid_epoch_state_resumes_with_its_residuals():
    sampler, saved = resumed(), torch.load(V1 / "sampler.pt", weights_only=True)
    assert torch.equal(residuals_of(sampler), saved["residuals"])
    rest = []
    for rows in sampler:
        sampler.observe(X[rows, :3] / 50, Y[rows])
        rest.append(rows)
    assert rest == stored("batches.json")["remaining"]
    assert sampler.epoch == 2 and sorted(flat(sampler)) == list(range(60))


def test_an_iterator_state_resumes():
    iterator = iter(resumed())
    iterator.load_state_dict(stored("iterator.json"))
    assert list(iterator) == stored("batches.json")["remaining"]


def test_a_saved_partition_opens():
    assert Partition.load(V1 / "partition.npz", X).batches == stored("batches.json")["partition"]


def test_a_config_finds_its_checkpoint_and_trains_on(tmp_path, monkeypatch):
    shutil.copytree(V1 / "runs", tmp_path / "runs")
    monkeypatch.chdir(tmp_path)
    (results,) = tmp_path.glob("runs/*/results.json")
    before = json.loads(results.read_text())["epochs"]
    main([str(V1 / "config.toml"), "epochs=4"])
    after = json.loads(results.read_text())["epochs"]
    assert len(after) == 4 and after[:2] == before
    assert after[2]["train_loss"] < before[1]["train_loss"]
