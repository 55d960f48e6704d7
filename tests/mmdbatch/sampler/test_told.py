"""The sampler loses no sample in silence, names the way out, and shows what it thinks."""

import itertools
import logging

import numpy as np
import pytest
import torch
from helpers.batches import flat, seeded_sampler
from helpers.linear_training import CLASSES, SURE, UNSURE, N, X, epochs, rows_of, sampler_of, train
from helpers.states import through_a_file
from torch.nn import functional as F
from torch.utils.data import BatchSampler, DataLoader

from mmdbatch import Kernel, mmd_ratio

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:This DataLoader will")
DATA, LENGTHS = rows_of(), 1 + np.arange(N) % 37


def make(**options):
    return sampler_of(DATA, **{"features": None} | options)


def steps(sampler):
    while True:
        for rows in sampler:
            sampler.observe(3 * X[rows, :4], CLASSES[rows])
            yield rows


def take(sampler, count):
    return list(itertools.islice(steps(sampler), count))


def test_seed_none_follows_torchs_generator_and_a_state_brings_its_seed():
    torch.manual_seed(3)
    first, second = make(seed=None), make(seed=None)
    torch.manual_seed(3)
    assert make(seed=None).seed == first.seed != second.seed
    assert take(first, 30) == take(make(seed=first.seed), 30)
    second.load_state_dict(through_a_file(first.state_dict()))
    assert take(second, 40) == take(make(seed=first.seed), 70)[30:]


def wrapped(sampler, parts, name="Wrapper", base=object):
    def hand_on(self):
        for rows in self.sampler:
            yield from (part.tolist() for part in np.split(np.array(rows), parts))

    members = {"__iter__": hand_on, "__init__": lambda self: None, "sampler": sampler}
    return type(name, (base,), members)()


@pytest.mark.parametrize("name", ["MyBatchSampler", "BatchSamplerShard", "DataLoaderShard"])
@pytest.mark.parametrize("base", [object, BatchSampler])
def test_the_name_of_a_wrapper_changes_nothing(name, base):
    loader = DataLoader(range(N), batch_sampler=wrapped(make(), 1, name, base))
    assert [rows.tolist() for rows in loader] == list(make())


@pytest.mark.parametrize("workers", [0, 1])
def test_a_state_behind_a_wrapper_is_exact_or_asks_for_batches_done(workers):
    def after_three_batches(parts):
        sampler = make(keep=1, rounds=1)
        batches = iter(
            DataLoader(range(N), batch_sampler=wrapped(sampler, parts), num_workers=workers)
        )
        return sampler, batches, flat(next(batches).tolist() for _ in range(3 * parts))

    def rest(state):
        (resumed := make(keep=1, rounds=1)).load_state_dict(state)
        return flat(resumed)

    sampler, _, seen = after_three_batches(1)
    assert sorted(seen + rest(sampler.state_dict())) == list(range(N))
    sampler, _, seen = after_three_batches(2)
    assert sorted(seen + rest(sampler.state_dict(batches_done=3))) == list(range(N))
    with pytest.raises(RuntimeError, match="batches_done="):
        sampler.state_dict()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"warmup": 3}, "warmup="),
        ({"lengths": LENGTHS[::-1]}, "lengths="),
        ({"lengths": None}, "lengths="),
        ({"kernel": Kernel(rank=16)}, "kernel="),
        ({"features": lambda x: x[:, :3]}, "features="),
        ({"solver": "sweep"}, "solver="),
    ],
)
def test_a_load_reports_other_settings_of_the_plans(changes, words):
    options = {"features": torch.clone, "lengths": LENGTHS}
    state = through_a_file(make(**options).state_dict())
    make(**options).load_state_dict(state)
    make(**options | changes).load_state_dict(state, strict=False)
    with pytest.warns(UserWarning, match=words):
        make(**options | changes).load_state_dict(state)


def test_the_agreement_of_a_small_set_does_not_depend_on_its_being_sorted_by_class():
    labels = torch.arange(2000) // 200
    inputs = 0.45 * torch.randn(10, 32)[labels] + torch.randn(2000, 32)

    def agreement(x, y):
        sampler = seeded_sampler(x, 50, labels=y, keep=0.5, rounds=4)
        for rows in itertools.chain(*[sampler] * 3):
            sampler.observe(torch.zeros(len(rows), 10), y[rows])
        return sampler.stats["agreement"]

    mixed = torch.randperm(2000)
    expected = agreement(inputs[mixed], labels[mixed])
    assert expected > 0.2 and agreement(inputs, labels) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("classes", [1, 2, 3])
def test_smoothed_mixup_of_a_few_classes_goes_on_selecting(classes):
    sampler, rng = make(labels=None), np.random.default_rng(0)
    hot = (X[:, :1] > 0).float() if classes == 1 else F.one_hot(X[:, :classes].argmax(1))
    smooth = 0.9 * hot + 0.1 / max(classes, 2)
    for rows in itertools.chain(*[sampler] * 8):
        share = float(rng.beta(0.2, 0.2))
        targets = share * smooth[rows] + (1 - share) * smooth[rows].flip(0)
        sampler.observe(
            3 * X[rows, :classes], targets, loss="bce" if classes == 1 else "cross_entropy"
        )
    assert sampler.stats["strength"] == 1


@pytest.mark.parametrize("trained", [0, 5, 20])
def test_a_validation_batch_is_refused_by_name(trained):
    batches = iter(DataLoader(DATA, batch_sampler=(sampler := make(labels=None))))
    for x, y, _ in itertools.islice(batches, trained):
        with torch.no_grad():  # which is no mistake while a batch awaits its call
            sampler.observe(x[:, :4], y)
    with torch.no_grad(), pytest.raises(RuntimeError, match=r"only in training.*validation"):
        sampler.observe(X[:20, :4], CLASSES[:20])


def test_whenever_selection_is_off_the_summary_says_what_to_pass():
    def after(sampler, outputs, targets, loss=None):
        for rows in itertools.chain(*[sampler] * 4):
            sampler.observe(
                given := outputs[rows].requires_grad_(),
                targets[rows],
                loss="gradient" if loss else "auto",
            )
            if loss:
                loss(given).backward()
        return repr(sampler).split("selection:", 1)[1]

    assert "keep=0.5" in repr(make(keep=1, rounds=1)) and "warmup=0" in repr(make())
    mixes = torch.stack([CLASSES, CLASSES.flip(0), torch.rand(N)], 1)
    assert "class numbers" in after(make(), X[:, :4], mixes, lambda out: out.logsumexp(1).sum())
    noise = torch.randint(4, (N,))
    faded = after(make(features="auto", labels=noise), torch.zeros(N, 4), noise)
    assert "no selection" in faded and "features=None" in faded


def test_scores_are_a_copy_with_nan_for_the_unseen():
    sampler, expected = make(), torch.full([N], torch.nan)
    assert sampler.scores.isnan().all()
    rows = flat(take(sampler, 7))
    expected[rows] = 1 - (3 * X[rows, :4]).softmax(1).square().sum(1)
    sampler.scores.zero_()
    torch.testing.assert_close(sampler.scores, expected, equal_nan=True)
    (given := make()).observe(scores=[1e6, -3.0], indices=[5, 2])
    assert given.scores[[5, 2]].tolist() == [1e6, -3] and given.scores.isnan().sum() == N - 2


def test_a_regressions_scores_are_the_error_that_neighbours_share():
    sampler, targets = sampler_of(X[:, :1], labels=X[:, 1]), X[:, 1]
    errors = torch.where(X[:, 0] > 0, 2.0, 0.5)
    errors[X[:, 0].argmin()] = 100
    rows = np.arange(1, N)
    sampler.observe(targets[rows] + errors[rows], targets[rows], indices=rows, loss="mse")
    scores, clear = sampler.scores, (X[:, 0].abs() > 0.1) & (torch.arange(N) > 0)
    torch.testing.assert_close(scores[clear], torch.where(X[clear, 0] > 0, 2.0, 0.5))
    assert scores[0].isnan()


def test_reading_the_scores_in_every_step_changes_no_batch():
    def visits(look):
        sampler, targets = make(labels=None), 0.05 + 0.9 * (X[:, :1] > 0)

        def observe(outputs, y, _):
            sampler.observe(outputs, y, loss="bce")
            return look and sampler.scores

        loss = F.binary_cross_entropy_with_logits
        return train(epochs(rows_of(targets), sampler, 5), sampler, 1, loss, observe)[1]

    assert torch.equal(visits(True), visits(False))


def test_higher_scores_bring_more_visits():
    visits = train(epochs(DATA, sampler := make()), sampler)[1]
    assert np.corrcoef(visits, sampler.scores)[0, 1] > 0.5
    assert sampler.scores[UNSURE].mean() > sampler.scores[SURE].mean()


@pytest.mark.parametrize("rounds", [1, 4])
@pytest.mark.parametrize(
    "options", [{}, {"drop_last": True}, {"warmup": 0}, {"warmup": 1.3}, {"weights": LENGTHS}]
)
def test_the_summary_and_the_log_name_the_epoch_of_the_first_selection(options, rounds, caplog):
    sampler = seeded_sampler(DATA, 32, keep=0.45, rounds=rounds, features=None, **options)
    said = repr(sampler).split("until epoch ")[1].split()[0]
    with caplog.at_level(logging.INFO, "mmdbatch"):
        take(sampler, 5 * len(sampler))
    first = next(line for line in caplog.messages if "selection at strength" in line)
    assert first.startswith(f"epoch {said}:")


@pytest.mark.parametrize("stop", [3, 38, 47, 55])
@pytest.mark.parametrize("rounds", [1, 4])
def test_stats_after_a_resume_are_those_of_an_unbroken_run(stop, rounds):
    def stats(sampler):
        return pytest.approx(sampler.stats | {"seconds": 0})

    whole, resumed = (make(features="auto", rounds=rounds, lengths=LENGTHS) for _ in range(2))
    unbroken = steps(whole)
    list(itertools.islice(unbroken, stop))
    resumed.load_state_dict(through_a_file(whole.state_dict()))
    assert resumed.stats | {"seconds": 0} == stats(whole)
    for _ in zip(range(12), unbroken, steps(resumed), strict=False):
        assert resumed.stats | {"seconds": 0} == stats(whole)


def test_stats_that_are_read_in_every_step_count_each_step_once(monkeypatch):
    sampler, served, sizes, unique = make(), [], [], np.unique
    run = steps(sampler)
    for step, rows in enumerate(itertools.islice(run, 70)):
        served = rows if step % 20 == 0 else served + rows
        with monkeypatch.context() as patch:
            patch.setattr(np, "unique", lambda rows: sizes.append(len(rows)) or unique(rows))
            stats = sampler.stats
        assert (stats["served"], stats["distinct"]) == (len(served), len(set(served)))
    assert len(sizes) == 70 and max(sizes) == 20


def test_measuring_a_sampler_leaves_it_alone():
    sampler = seeded_sampler(X, 50)
    ratio = mmd_ratio(X, sampler)
    assert sampler.epoch == 0 and ratio == mmd_ratio(X, list(sampler))


def test_a_state_of_other_objects_is_refused():
    class Graph:
        def __init__(self, values):
            self.values = values

    def on(rows):
        features = {"features": lambda batch: torch.stack([each.values for each in batch])}
        return seeded_sampler(list(map(Graph, rows)), 20, **features)

    state = through_a_file(on(X[:240]).state_dict())
    on(X[:240] + 1e-6 * torch.randn(240, 6)).load_state_dict(state)  # as on another machine
    with pytest.raises(ValueError, match="different data"):
        on(X[240:480]).load_state_dict(state)


def test_none_is_no_features_and_a_seed_is_a_whole_number():
    with pytest.raises((TypeError, ValueError), match="features"):
        make(features="auto").set_features(None)
    with pytest.raises(ValueError, match=r"^seed must be an integer, but got 1\.5"):
        make(seed=1.5)
