"""Commit cecc4e3 wrote the files in v4-cecc4e3/. Never write them again."""

import json
from pathlib import Path

import pytest
import torch
from helpers.states import table_of, through_a_file
from runs_of_cecc4e3 import STATES, X, make, steps

from mmdbatch import Partition

FOLDER = Path(__file__).parent / "v4-cecc4e3"
BATCHES = json.loads((FOLDER / "batches.json").read_text())
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def stored(name):
    return torch.load(FOLDER / f"{name}.pt", weights_only=True)


def table_in(ledger, loss):
    part = next(each for each in ledger["parts"] if each["name"] == loss)
    scores = part["scores"] if "scores" in part else ledger["tables"]["scores"]
    return torch.column_stack([part["residuals"].float(), scores]), part["rows"]


@pytest.mark.parametrize("name", STATES)
def test_a_state_keeps_its_feedback_and_serves_the_rest_of_its_round(name):
    (options, done), saved, exactly = STATES[name], stored(name), {"rtol": 0, "atol": 0}
    (sampler := make(**options)).load_state_dict(saved)
    expected = table_in(saved["ledger"], saved["loss"])[0]
    torch.testing.assert_close(table_of(sampler), expected, equal_nan=True, **exactly)
    (again := make(**options)).load_state_dict(through_a_file(sampler.state_dict()))
    rest, in_this_round = (
        list(steps(sampler, loss="bce_on_probabilities")),
        -done % (8 // sampler.rounds),
    )
    assert len(rest) == len(BATCHES[name]) - done and rest == list(
        steps(again, loss="bce_on_probabilities")
    )
    assert rest[:in_this_round] == BATCHES[name][done:][:in_this_round]


def test_a_round_that_awaits_its_plan_keeps_the_feedback_that_it_was_fixed_to():
    saved = stored(name := "several-losses-and-a-plan-pending")
    (sampler := make(**STATES[name][0])).load_state_dict(saved)
    assert len(saved["ledger"]["parts"]) > 2
    pending, old = (
        sampler._run.rounds.rounds[-1],
        saved["schedule"]["rounds"][-1]["ledger"],
    )
    observed = pending.feedback.table
    expected, (changed, rows) = (
        table_in(saved["ledger"], observed.loss)[0],
        table_in(old, observed.loss),
    )
    expected[rows] = changed
    torch.testing.assert_close(torch.from_numpy(observed.values), expected, equal_nan=True)
    assert len(rows) and observed.entered == old["entered"]


def test_a_state_that_was_selecting_still_says_so():
    (sampler := make(**STATES["lengths"][0])).load_state_dict(stored("lengths"))
    assert "until epoch" not in repr(sampler) and sampler.stats["strength"] > 0


def test_a_state_has_the_keys_into_which_a_distributed_checkpoint_of_then_loads():
    def keys(value):
        return {k: keys(v) for k, v in value.items()} if isinstance(value, dict) else None

    assert keys(make().state_dict()) == keys(stored("lengths"))


def test_a_partition_loads():
    assert Partition.load(FOLDER / "partition.npz", X).batches == BATCHES["partition"]
