"""Files in v2/ were written by commit 72c0dc2. Never write them again."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from helpers.batches import flat
from helpers.framework_fits import STEPS
from helpers.states import residuals_of, table_of
from runs_of_version_2 import CHECKPOINT_STEP, CHECKPOINTS, STATES, fit, make, steps

V2 = Path(__file__).parent / "v2"
BATCHES = json.loads((V2 / "batches.json").read_text())


@pytest.mark.parametrize("name", STATES)
def test_a_state_resumes(name):
    (options, done), whole = STATES[name], BATCHES[name]
    path = V2 / f"{name.replace(',', '').replace(' ', '-')}.pt"
    sampler, saved = make(**options, solver="admm"), torch.load(path, weights_only=True)
    sampler.load_state_dict(saved)
    torch.testing.assert_close(
        residuals_of(sampler), saved["residuals"], rtol=0, atol=0, equal_nan=True
    )
    # The steps of the saved round that count as visits. A repeated epoch has had them all.
    trained = 8 if "refresh_every" in options else saved["position"]
    assert sampler.state_dict()["schedule"]["trained"] == trained
    rest, in_this_epoch = list(steps(sampler)), -done % 8
    assert len(rest) == len(whole) - done
    assert rest[:in_this_epoch] == whole[done:][:in_this_epoch]


@pytest.mark.filterwarnings("error:.*sampler")
@pytest.mark.parametrize("framework", CHECKPOINTS)
def test_an_adapters_checkpoint_resumes(framework, tmp_path):
    shutil.copytree(V2 / framework, tmp_path, dirs_exist_ok=True)
    run, expected = fit(framework, tmp_path), BATCHES[framework][CHECKPOINT_STEP:]
    rest, in_this_epoch = run.batches(resume=True), -CHECKPOINT_STEP % STEPS
    assert len(rest) == len(expected) and rest[:in_this_epoch] == expected[:in_this_epoch]
    assert len(set(flat(rest[in_this_epoch:]))) == len(flat(expected[in_this_epoch:]))
    assert run.last_sampler.headroom is not None


def test_steps_that_were_still_on_an_accelerator_are_entered():
    saved = torch.load(V2 / "mid-epoch.pt", weights_only=True)
    rows, values = torch.tensor([5, -1, 7]), torch.rand(3, 1, 4)
    saved["feedback"]["book"]["pending"] = [(["cross_entropy"], rows, values, 3)]
    (sampler := make(**STATES["mid-epoch"][0])).load_state_dict(saved)
    expected = saved["feedback"]["book"]["tables"]["cross_entropy"].clone()
    expected[[5, 7]] = values[[0, 2], 0]
    assert torch.equal(table_of(sampler), expected)
