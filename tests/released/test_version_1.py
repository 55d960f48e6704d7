"""Files in v1/ were written by commit 85e2deb. Never write them again."""

import importlib
import inspect
import json
import re
import shutil
from functools import reduce
from pathlib import Path

import pytest
import torch
from helpers import flat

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
    assert torch.equal(sampler.state_dict()["residuals"], saved["residuals"])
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


@pytest.mark.parametrize(("name", "released"), stored("interface.json").items())
def test_public_names_keep_their_parameters(name, released):
    module, path = name.split(":")
    module = importlib.import_module(module)
    found = reduce(getattr, path.split("."), module)
    assert path.split(".")[0] in module.__all__
    if released:
        now = [
            [
                p.name,
                p.kind.name,
                None if p.default is p.empty else re.sub(" at 0x.*>", ">", repr(p.default)),
            ]
            for p in inspect.signature(found).parameters.values()
        ]
        assert [each for each in now if each in released] == released
        assert all(kind == "KEYWORD_ONLY" for _, kind, _ in now[len(released) :])
        assert all(each[2] is not None for each in now if each not in released)


def test_the_sampler_module_still_holds_the_class():
    assert importlib.import_module("mmdbatch.sampler").MMDBatchSampler is MMDBatchSampler
