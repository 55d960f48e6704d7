import math
import sys

import numpy as np
import pytest
import torch
from helpers.batches import flat
from scipy.stats import t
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
    with pytest.warns(UserWarning, match="no verdict.*higher_is_better"):
        asked = race(train, DATA, 10, **options)
    assert asked.verdict.startswith("No verdict") and "higher_is_better" in asked.verdict
    again = race(pytest.fail, DATA, 10, earlier=asked, higher_is_better=True, features=None)
    assert "better result" in again.verdict
    assert race(pytest.fail, DATA, 10, earlier=again, features=None).verdict == again.verdict


@pytest.mark.parametrize(
    ("name", "asks"),
    [
        *((name, True) for name in ("top1", "reward", "rmse", "loss_saved")),
        *((name, False) for name in ("error", "Loss")),
    ],
)
def test_any_name_but_error_and_loss_needs_a_direction(name, asks):
    assert ("higher_is_better" in finished(11, metric=name).verdict) == asks
    assert "wins back" in finished(11, metric=name, higher_is_better=False).verdict


def test_seeds_are_added_without_running_the_old_ones_again():
    calls = []

    def train(sampler, seed):
        calls.append(seed)
        return sum(served(sampler)[-1])

    options = {"features": None, **HALF}
    more = race(
        train, DATA, 10, seeds=3, earlier=race(train, DATA, 10, seeds=2, **options), **options
    )
    assert calls == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    whole = race(train, DATA, 10, seeds=3, **options)
    assert [run.results for run in more.runs] == [run.results for run in whole.runs]
    with pytest.raises(ValueError, match="differs from this one in rounds"):
        race(train, DATA, 10, seeds=4, earlier=more, features=None, keep=0.5)


def test_weights_and_lengths_bring_their_own_rivals():
    lengths, weights = np.arange(200) % 50 + 1, np.where(np.arange(200) < 20, 9, 1)
    batches = []

    def train(sampler, seed):
        batches.append(np.array(served(sampler)))
        return 0.1 + seed

    variants = {"w": {"weights": weights, **HALF}, "l": {"lengths": lengths}}
    result = race(train, DATA, 10, seeds=2, variants=variants, features=None)
    runs = {run.method: each for run, each in zip(result.runs, batches, strict=True)}
    drawn, grouped = "WeightedRandomSampler", "grouping by length"
    assert [*runs] == [
        *("shuffling", "shuffling, keep=0.5", drawn, f"{drawn}, keep=0.5", grouped, "w", "l")
    ]
    assert (runs[drawn] < 20).mean() == pytest.approx(0.5, abs=0.06) and len(runs[drawn]) == 80
    assert (runs[f"{drawn}, keep=0.5"] < 20).mean() == pytest.approx(0.5, abs=0.08)
    assert sorted(runs[grouped][:20].ravel()) == list(range(200))
    assert (np.diff(lengths[runs[grouped]].reshape(-1, 50)) <= 0).all()
    first, second = result.verdict.split("\n\n")
    assert f"Against {drawn}, keep=0.5" in first and f"Against {grouped}" in second
    assert "Against shuffling" in second and "97.5 % interval" in second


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
    rest = race(
        lambda sampler, _: -len(served(sampler)), DATA, 10, earlier=caught.value.race, **HALF
    )
    assert [run.results["error"] for run in rest.runs[3:]] == [80, -40, -40, -80, -40, -40]


@pytest.mark.parametrize(
    ("returned", "options", "message", "calls"),
    [
        (lambda _: 0.5, {}, "batch_sampler=sampler", 1),
        (lambda sampler: served(sampler) and None, {}, "returned None", 1),
        (lambda sampler: {"rows": served(sampler)}, {}, "dict of numbers", 1),
        (lambda sampler: {"loss": len(served(sampler))}, {"metric": "f1"}, "not 'f1'", 1),
        (len, {"keep": 2}, "keep must be", 0),
        (len, {"seed": 2}, "seeds=", 0),
        (len, {"margin": -1}, "margin must", 0),
        (len, {"earlier": []}, "earlier must", 0),
        (len, {"variants": [{}]}, "variants must", 0),
    ],
)
def test_mistakes_show_at_once(returned, options, message, calls):
    seeds = []
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        race(lambda sampler, seed: seeds.append(seed) or returned(sampler), DATA, 10, **options)
    assert len(seeds) == calls


def finished(ours, time=0.6, half=12, steps=50, metric="error", **options):
    """Each seed moves all three errors alike. `ours`, `time` and `half` may differ by seed too."""
    methods = {"shuffling": (10, 100, 1), "half": (half, 50, 0.5), "$ours": (ours, steps, time)}
    runs = [
        RaceRun(name, k, {metric: np.resize(error, 3)[k] + (k - 1) / 10}, n, np.resize(s, 3)[k])
        for k in range(3)
        for name, (error, n, s) in methods.items()
    ]
    return Race(runs, {"$ours": "half"}, metric, **options)


@pytest.mark.parametrize(
    ("result", "words"),
    [
        (finished(13), "sampler loses"),
        (
            finished([12.02, 11.98, 12]),
            "Keep shuffling: the sampler gains nothing beyond the margin.",
        ),
        (finished([12.5, 11.3, 11.6]), "Undecided: the sampler gains nothing that 3 seeds"),
        (finished(10, half=10), "shorter run is enough"),
        (finished(12, time=0.2), "it matches half in 0.40 of its time"),
        (finished(12, time=[0.2, 0.6, 0.4]), "but may save time"),
        (finished(11), "wins back 50%"),
        (finished(10), "matches the full run of shuffling, in 0.60 of its time and 0.50 of its"),
        (finished([9.8, 10.3, 10.1]), "whether it reaches the full run is undecided"),
        (finished([9.8, 10.3, 10.1], margin=1), "it matches the full run"),
        (finished(9), "it beats"),
        (finished(10, time=1.2), "Keep shuffling: the sampler beats half, but not the full run"),
        (finished([9.8, 10.3, 9.7], time=1.2), "may yet beat the full run"),
        (finished(10, time=[0.4, 1.1, 0.7]), "saves no time that 3 seeds can show"),
        (finished(11, time=[0.4, 1.1, 0.7]), "Keep shuffling: the sampler beats half, but falls"),
        (finished(11, time=1.5, steps=150), "1.50 of its time and 1.50 of its steps"),
        (finished(math.nan), "lost more runs.\nRuns whose error was not finite are lost: 3 of"),
        (finished(10, half=math.inf), "No verdict"),
    ],
)
def test_verdicts(result, words):
    assert words in result.verdict and str(result).endswith(result.verdict)
    assert result.verdict.startswith(("Use the", "Keep shuffling", "Undecided", "No verdict"))
    assert max(map(len, result.verdict.splitlines())) < 140


@pytest.mark.parametrize("worse", [[10.01, 10.02, 10.015], [10.1, 10.9, 10.5]])
def test_a_run_that_is_worse_in_every_seed_neither_matches_nor_is_enough(worse):
    assert "matches" not in finished(worse).verdict
    assert "enough" not in finished(worse, half=worse).verdict


def test_the_interval_and_the_seeds_that_would_decide_follow_the_closed_form():
    gaps = np.array([0.5, -0.9, -0.5])

    def reach(n):
        return t.ppf(0.975, n - 1) * gaps.std(ddof=1) / n**0.5

    said, enough = finished(12 + gaps).verdict, next(n for n in range(3, 99) if reach(n) < 0.3)
    assert f"-0.3 (95 % interval {-0.3 - reach(3):+.3g} to {-0.3 + reach(3):+.3g})" in said
    assert f"About {enough} seeds" in said and "the margin is 0.2." in said


@pytest.mark.parametrize(("seeds", "variants"), [(2, "a"), (3, "a"), (10, "a"), (3, "abc")])
def test_one_race_in_twenty_claims_a_difference_that_is_not_there(seeds, variants):
    rng, claims, races = np.random.default_rng(0), 0, 300
    for _ in range(races):
        runs = [
            RaceRun(name, seed, {"error": rng.normal(10, 1)}, 100, rng.lognormal(0, 0.2))
            for seed in range(seeds)
            for name in ("shuffling", *variants)
        ]
        said = Race(runs, dict.fromkeys(variants, "shuffling")).verdict
        claims += "Use the" in said or "loses" in said
    assert 0.02 * races < claims < 0.08 * races


def test_the_margin_of_an_accuracy_is_that_of_its_error():
    for top in (1, 100):
        methods = ("shuffling", "ours")
        runs = [RaceRun(m, s, {"acc": 0.9 * top}, 1, 1) for m in methods for s in range(2)]
        assert (
            f"margin is {0.002 * top:g}." in Race(runs, {"ours": "shuffling"}, "acc", True).verdict
        )


def test_the_plot_has_every_run_and_asks_for_matplotlib(tmp_path, monkeypatch):
    (axes,) = finished(11).plot(tmp_path / "race.png").axes
    assert axes.collections[2].get_offsets().tolist() == [[0.6, 10.9], [0.6, 11], [0.6, 11.1]]
    assert (tmp_path / "race.png").read_bytes().startswith(b"\x89PNG")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        finished(11).plot()


@pytest.mark.parametrize("change", [{"solver": "sweep"}, {"features": "standardized"}])
def test_runs_of_other_features_or_another_solver_are_not_kept(change):
    def train(sampler, seed):
        return len(list(sampler))

    rows = torch.randn(64, 3) * torch.tensor([1, 2, 4])
    earlier = race(train, rows, 8, seeds=1)
    with pytest.raises(ValueError, match=f"differs from this one in {next(iter(change))}"):
        race(train, rows, 8, seeds=2, earlier=earlier, **change)


def test_runs_that_end_before_selection_can_matter_are_reported():
    def train(sampler, seed):
        return len(served(sampler))

    with pytest.warns(UserWarning, match="40 steps.*warmup=0"):
        race(train, DATA, 10, seeds=2, warmup=2, **HALF)
