"""Commit 60f97e6 wrote the files in v3/, b8a82be v4/, and b4f0539 v5/. Never write them again."""

import ast
import inspect
import json
import shutil
from pathlib import Path

import pytest
import torch
from helpers.batches import flat
from helpers.framework_fits import STEPS
from helpers.states import residuals_in
from runs_of_version_2 import steps
from runs_of_version_3 import CHECKPOINT_STEP, CHECKPOINTS, STATES, fit, make

from mmdbatch.sampler import migrations


@pytest.fixture(params=["v3", "v4", "v5"])
def release(request):
    return Path(__file__).parent / request.param


def batches_of(release, name):
    return json.loads((release / "batches.json").read_text())[name]


def contents(value):
    if isinstance(value, dict):
        return {key: contents(each) for key, each in value.items()}
    if isinstance(value, torch.Tensor):
        return value.dtype, value.shape, value.double().numpy().tobytes()
    return tuple(map(contents, value)) if isinstance(value, tuple) else value


@pytest.mark.parametrize("name", STATES)
def test_a_state_opens_whole_and_serves_the_rest_of_its_round(name, release):
    (options, done), whole = STATES[name], batches_of(release, name)
    sampler, saved = make(**options), torch.load(release / f"{name}.pt", weights_only=True)
    sampler.load_state_dict(saved)
    again, exactly = sampler.state_dict(), {"rtol": 0, "atol": 0, "equal_nan": True}
    torch.testing.assert_close(residuals_in(again), residuals_in(saved), **exactly)
    if saved["version"] > 3:
        for key in ("identity", "epoch", "position", "observed_steps", "idle", "loss"):
            assert again[key] == saved[key]
        assert contents(again["ledger"]["tables"]) == contents(saved["ledger"]["tables"])
        assert again["ledger"]["entered"] == saved["ledger"]["entered"]
    for ours, theirs in zip(again["schedule"]["rounds"], saved["schedule"]["rounds"], strict=True):
        kept = {key: value for key, value in theirs.items() if key not in ("ledger", "sharpness")}
        assert contents({key: ours[key] for key in kept}) == contents(kept)
    rest, in_this_round = list(steps(sampler)), -done % (8 // sampler.rounds)
    assert len(rest) == len(whole) - done
    assert rest[:in_this_round] == whole[done:][:in_this_round]
    assert len(set(flat(whole[:done] + rest))) == 120


@pytest.mark.filterwarnings("error:.*sampler")
@pytest.mark.parametrize("framework", CHECKPOINTS)
def test_an_adapters_checkpoint_resumes(framework, release, tmp_path):
    shutil.copytree(release / framework, tmp_path, dirs_exist_ok=True)
    run, expected = fit(framework, tmp_path), batches_of(release, framework)[CHECKPOINT_STEP:]
    rest, in_this_round = run.batches(resume=True), -CHECKPOINT_STEP % (STEPS // 3)
    assert len(rest) == len(expected) and rest[:in_this_round] == expected[:in_this_round]
    assert run.last_sampler.headroom is not None


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_state_between_two_rounds_keeps_its_visits_under_another_batch_size(release):
    saved = torch.load(release / "between-rounds.pt", weights_only=True)
    visits = next(each for each in saved["schedule"]["rounds"] if "credit" in each)
    (sampler := make()).load_state_dict(saved, strict=False)
    next(steps(sampler))
    first = sampler.state_dict()["schedule"]["rounds"][0]
    assert (first["wait"] >= 0).all() and (first["credit"] - visits["credit"]).abs().max() <= 1


def test_the_migrations_import_nothing_of_the_library():
    tree = ast.parse(inspect.getsource(migrations))
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert not any(node.level or node.module.startswith("mmdbatch") for node in imports)
