"""Files in v3/ were written by commit 60f97e6. Never write them again."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from fits import STEPS
from helpers import flat
from runs_of_version_2 import steps
from runs_of_version_3 import CHECKPOINT_STEP, CHECKPOINTS, STATES, fit, make

V3 = Path(__file__).parent / "v3"
BATCHES = json.loads((V3 / "batches.json").read_text())


@pytest.mark.parametrize("name", STATES)
def test_a_state_opens_whole_and_serves_the_rest_of_its_round(name):
    (options, done), whole = STATES[name], BATCHES[name]
    sampler, saved = make(**options), torch.load(V3 / f"{name}.pt", weights_only=True)
    sampler.load_state_dict(saved)
    torch.testing.assert_close(
        sampler.state_dict()["residuals"], saved["residuals"], rtol=0, atol=0, equal_nan=True
    )
    rest, in_this_round = list(steps(sampler)), -done % (8 // sampler.rounds)
    assert len(rest) == len(whole) - done
    assert rest[:in_this_round] == whole[done:][:in_this_round]
    assert len(set(flat(whole[:done] + rest))) == 120


@pytest.mark.filterwarnings("error:.*sampler")
@pytest.mark.parametrize("framework", CHECKPOINTS)
def test_an_adapters_checkpoint_resumes(framework, tmp_path):
    shutil.copytree(V3 / framework, tmp_path, dirs_exist_ok=True)
    run, expected = fit(framework, tmp_path), BATCHES[framework][CHECKPOINT_STEP:]
    rest, in_this_round = run.batches(resume=True), -CHECKPOINT_STEP % (STEPS // 3)
    assert len(rest) == len(expected) and rest[:in_this_round] == expected[:in_this_round]
    assert run.last_sampler.headroom is not None
