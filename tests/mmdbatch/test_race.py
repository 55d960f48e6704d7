import math
import sys

import pytest
import torch
from helpers.batches import flat
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch import MMDBatchSampler, Race, RaceRun, race

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = torch.randn(200, 4, generator=torch.Generator().manual_seed(0))
DATA = TensorDataset(X, X[:, :3].argmax(1), torch.arange(200))
HALF = {"keep": 0.5, "rounds": 2}


def served(sampler):
    batches = []
    for epoch in range(4):
        sampler.set_epoch(epoch)
        for x, y, rows in DataLoader(DATA, batch_sampler=sampler):
            sampler.observe(3 * x[:, :3], y)
            batches.append(rows.tolist())
    return batches


def test_each_seed_gets_two_shuffles_and_the_sampler(capsys):
    calls = []

    def train(sampler, seed):
        calls.append((seed, len(sampler), served(sampler)))
        return torch.tensor(len(calls) / 10)

    result = race(train, DATA, 10, seeds=[4, 7], **HALF)
    assert [call[:2] for call in calls] == [(s, steps) for s in (4, 7) for steps in (20, 10, 10)]
    full, half, ours = (call[2] for call in calls[3:])
    assert sorted(flat(full[:20])) == sorted(flat(half[:20])) == list(range(200))
    assert sorted(flat(half[20:])) == list(range(200)) and full != calls[0][2]
    assert ours == served(MMDBatchSampler(DATA, 10, seed=7, **HALF))
    assert [run.steps for run in result.runs] == [80, 40, 40] * 2
    assert str(result).splitlines()[3].split()[:5] == ["mmdbatch", "0.45", "±", "0.21", "40"]
    assert str(result).endswith(result.verdict) and "run 6 of 6" in capsys.readouterr().err


def test_variants_share_the_shuffled_runs_and_keep_1_needs_only_one():
    def methods(**options):
        result = race(lambda sampler, _: len(served(sampler)), DATA, 10, seeds=1, **options)
        assert "No verdict" in result.verdict
        return [run.method for run in result.runs]

    assert methods(features=None) == ["shuffling", "mmdbatch"]
    variants = {"a": {}, "b": {"features": None}, "c": {"keep": 1}}
    assert methods(variants=variants, **HALF) == ["shuffling", "shuffling, keep=0.5", *"abc"]


def test_a_dict_of_numbers_and_a_score():
    def train(sampler, seed):
        ours = type(sampler) is MMDBatchSampler
        return {"steps": len(served(sampler)), "accuracy": 0.8 + 0.1 * ours + seed / 1000}

    options = {"metric": "accuracy", "features": None}
    assert "better result" in race(train, DATA, 10, higher_is_better=True, **options).verdict
    assert "sampler loses" in race(train, DATA, 10, **options).verdict


@pytest.mark.parametrize("kind", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_holds_the_finished_runs(kind):
    def train(sampler, seed):
        if seed == 1 and sampler.keep < 1:
            raise kind
        return len(served(sampler))

    with pytest.raises(kind) as caught:
        race(train, DATA, 10, **HALF)
    assert [run.results["error"] for run in caught.value.race.runs] == [80, 40, 40, 80]
    assert "shuffling, keep=0.5" in caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("returned", "options", "message", "calls"),
    [
        (lambda _: 0.5, {}, "batch_sampler=sampler", 1),
        (lambda sampler: served(sampler) and None, {}, "returned None", 1),
        (lambda sampler: {"rows": served(sampler)}, {}, "dict of numbers", 1),
        (lambda sampler: {"loss": len(served(sampler))}, {"metric": "f1"}, "not 'f1'", 1),
        (len, {"keep": 2}, "keep must be", 0),
        (len, {"seed": 2}, "seeds=", 0),
        (len, {"variants": [{}]}, "variants must", 0),
    ],
)
def test_mistakes_show_at_once(returned, options, message, calls):
    seeds = []
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        race(lambda sampler, seed: seeds.append(seed) or returned(sampler), DATA, 10, **options)
    assert len(seeds) == calls


def finished(ours, time=0.6, half=12):
    methods = {"shuffling": (10, 100, 1), "half": (half, 50, 0.5), "$ours": (ours, 50, time)}
    runs = [
        RaceRun(name, seed, {"error": error + (seed - 1) / 10}, steps, seconds)
        for seed in range(3)
        for name, (error, steps, seconds) in methods.items()
    ]
    return Race(runs, {"$ours": "half"})


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (finished(13), "sampler loses"),
        (finished(12.1), "gains nothing"),
        (finished(11.9), "gains nothing"),
        (finished(10, half=10), "shorter run may be enough"),
        (finished(11), "wins back 50%"),
        (finished(10), "in 0.60 of the full run's time and 0.50 of its steps it matches"),
        (finished(9), "it beats"),
        (finished(10, time=1.2), "saves steps but no time"),
        (finished(math.nan), "lost more runs. Runs whose error was not finite are lost: 3 of"),
        (finished(10, half=math.inf), "No verdict"),
    ],
)
def test_verdicts(result, words):
    assert words in str(result).splitlines()[-1]


def test_the_plot_has_every_run_and_asks_for_matplotlib(tmp_path, monkeypatch):
    (axes,) = finished(11).plot(tmp_path / "race.png").axes
    assert axes.collections[2].get_offsets().tolist() == [[0.6, 10.9], [0.6, 11], [0.6, 11.1]]
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        finished(11).plot()
