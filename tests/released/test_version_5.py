"""Commit b4f0539 wrote the files in v5/. Never write them again."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from helpers.batches import flat
from runs_of_b4f0539 import (
    CONFIG,
    PLAIN_STATES,
    STREAMS,
    TABLE_RUNS,
    plain,
    rows_of,
    stream,
    train_on_table,
)

from train.config import Config
from train.data import load

V5 = Path(__file__).parent / "v5"
BATCHES = json.loads((V5 / "batches.json").read_text())
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:'set_vital'")


def stored(name):
    return torch.load(V5 / f"{name}.pt", weights_only=True)


def test_a_state_of_the_default_sampler_brings_its_seed_and_the_rest_of_its_epoch():
    (sampler := plain()).load_state_dict(stored("defaults"))
    assert list(sampler) == BATCHES["defaults"][PLAIN_STATES["defaults"][1] :]
    assert sampler.seed == 0


def test_a_state_from_before_the_loss_was_certain_keeps_its_scores():
    (options, done), saved = PLAIN_STATES[name := "ending-in-a-trial"], stored(name)
    (sampler := plain(**options)).load_state_dict(saved)
    kept, scores = sampler.state_dict()["ledger"]["tables"], saved["ledger"]["tables"]
    torch.testing.assert_close(kept, scores, equal_nan=True)
    assert list(sampler) == BATCHES[name][done:8]


@pytest.mark.parametrize("name", STREAMS)
def test_a_streams_state_serves_the_rest_of_its_pool_and_of_its_pass(name):
    (labels, done), whole = STREAMS[name], BATCHES[name]
    (loader := stream(labels)).load_state_dict(stored(name))
    rest, in_this_pool = rows_of(loader), -done % 4
    assert rest[:in_this_pool] == whole[done:][:in_this_pool]
    assert sorted(flat(whole[:done] + rest)) == list(range(120))


@pytest.mark.parametrize("name", TABLE_RUNS)
def test_a_training_run_resumes_on_its_own_split_and_task(name, tmp_path, monkeypatch):
    shutil.copytree(V5, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    for epochs in (3, 4):  # the second time, from a checkpoint that today's code has written
        train_on_table(TABLE_RUNS[name], epochs)
    results = {path: json.loads(path.read_text()) for path in Path("runs").glob("*/results.json")}
    (path,) = (path for path in results if len(results[path]["epochs"]) == 4)
    assert results[path]["epochs"][:2] == json.loads((V5 / path).read_text())["epochs"]
    data = load(Config(**CONFIG, **TABLE_RUNS[name], out=str(path.parent)))
    assert data.test.tensors[1].ravel().tolist() == pytest.approx(BATCHES[f"held out, {name}"])
