"""`max_tokens=` and `groups=`."""

import copy
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers.batches import flat, ratio, seeded_sampler
from helpers.states import through_a_file
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from torch.utils.data import DataLoader

from mmdbatch import MMDBatchSampler, MMDBuffer, Partition, partition, race

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N, RNG = 1200, np.random.default_rng(0)
X = torch.randn(N, 4, generator=torch.manual_seed(0))
Y = X[:, :3].argmax(1)
LENGTHS = np.ceil(RNG.lognormal(2.5, 0.7, N))
GROUPS = RNG.choice(3, N, p=[0.6, 0.3, 0.1])
BUDGET = {"lengths": LENGTHS, "max_tokens": 400}
KINDS = {"budget": BUDGET, "groups": {"groups": GROUPS}, "both": BUDGET | {"groups": GROUPS}}


def make(batch_size=24, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The last batch will hold one")
        return seeded_sampler(X, batch_size, **{"labels": Y} | options)


def observe(sampler, rows):
    sampler.observe(5 * X[rows, :3], Y[rows])


def trained(sampler, epochs):
    return [[rows for rows in sampler if not observe(sampler, rows)] for _ in range(epochs)]


def tokens(rows, lengths=LENGTHS):
    return len(rows) * lengths[rows].max()


@settings(max_examples=150)
@given(
    n=st.integers(1, 150),
    seed=st.integers(0, 99),
    batch_size=st.integers(1, 20),
    ranks=st.integers(1, 3),
    n_groups=st.sampled_from([None, 1, 3, 30]),
    budget=st.sampled_from([None, 1, 1.7, 6]),
    keep=st.sampled_from([1, 0.5, 0.3]),
    turns=st.sampled_from([{}, {"rounds": 3}, {"refresh_every": 2}]),
    drop_last=st.booleans(),
    weighted=st.booleans(),
    scored=st.booleans(),
)
def test_every_guarantee_under_any_settings(
    n, seed, batch_size, ranks, n_groups, budget, keep, turns, drop_last, weighted, scored
):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    lengths, scores = np.ceil(rng.lognormal(1, 1, n)), torch.tensor(rng.random(n) ** 3)
    groups = rng.integers(n_groups or 1, size=n)
    weights = np.append(1, rng.choice([0, 0.1, 1, 20], n - 1)) if weighted else np.ones(n)
    options = {"keep": keep, "drop_last": drop_last, "lengths": lengths, "features": None, **turns}
    options |= {
        "max_tokens": budget and budget * lengths.max(),
        "seed": seed,
        "num_replicas": ranks,
    }
    options |= {"groups": groups if n_groups or not budget else None}
    options |= {"weights": weights if weighted else None}
    try:
        shards = [MMDBatchSampler(range(n), batch_size, rank=k, **options) for k in range(ranks)]
    except ValueError as error:
        assert (drop_last and "whole group" in str(error)) or "leaves none" in str(error)
        return
    for epoch in range(4):
        steps = []
        for step in zip(*shards, strict=True):
            steps.append(step)
            for shard in shards if scored and epoch and ranks == 1 else ():
                shard.observe(scores=scores[flat(step)], indices=flat(step))
        assert len(steps) == len(shards[0]) and len(flat(s[0] for s in steps)) == len(
            shards[0].sampler
        )
        for step in steps:
            assert len(set(map(len, step))) == 1 and 0 < len(step[0]) <= batch_size
            assert len(set(groups[flat(step)])) == 1 and weights[flat(step)].all()
            assert not budget or tokens(flat(step), lengths) <= ranks * options["max_tokens"]
        served, padded = flat(map(flat, steps)), (ranks - 1) * len(set(groups))
        if not (weighted or "rounds" in turns):
            assert len(served) - len(set(served)) <= padded
            assert keep < 1 or drop_last or set(served) == set(range(n))
        if epoch == 0:
            sizes = [tokens(flat(step), lengths) for step in steps]
            assert sizes[0] == max(sizes)


@pytest.mark.parametrize(
    "options", [{}, {"keep": 0.5, "rounds": 4}, {"num_replicas": 2, "rank": 1}]
)
def test_real_tokens_fill_three_quarters_of_the_budget(options):
    lengths = np.ceil(np.random.default_rng(1).lognormal(2.8, 1, 20_000))
    sampler = seeded_sampler(
        lengths, 4096, lengths=lengths, max_tokens=4096, features=None, **options
    )
    batches = list(sampler)
    assert np.mean([lengths[rows].sum() for rows in batches]) > 0.75 * 4096
    assert max(tokens(rows, lengths) for rows in batches) <= 4096


def test_the_first_steps_hold_the_largest_batch_and_the_longest_sample():
    first, second, *rest = sampler = make(**BUDGET)
    assert tokens(first) == max(map(tokens, [first, second, *rest]))
    assert LENGTHS[first + second].max() == LENGTHS.max()
    padding = sum(map(tokens, [first, second, *rest])) / LENGTHS.sum()
    assert sampler.stats["padding"] == pytest.approx(padding) and sampler.stats["served"] == N
    assert f"about {padding:.1f}" in repr(sampler) and " to 24, with" in repr(sampler)


def test_equal_lengths_and_lengths_in_seconds_keep_to_the_budget():
    assert {len(rows) for rows in make(lengths=np.full(N, 0.3), max_tokens=3.1)} == {10}


def test_each_batch_looks_like_its_group():
    shifted = X + 10 * torch.tensor(GROUPS)[:, None]
    batches = list(seeded_sampler(shifted, 24, labels=Y, groups=GROUPS))
    for group in range(3):
        rows = np.flatnonzero(group == GROUPS)
        own = [np.searchsorted(rows, each) for each in batches if GROUPS[each[0]] == group]
        assert sorted(flat(own)) == list(range(len(rows))) and ratio(X[rows], own) < 0.5
        for each in own:
            share = Y[rows].bincount() * len(each) / len(rows)
            assert (Y[rows][each].bincount(minlength=3) - share).abs().max() <= 1.05


def test_the_groups_take_turns_in_proportion_and_in_ever_new_orders():
    sampler = make(groups=GROUPS, features=None)
    orders = [
        [GROUPS[rows[0]] for rows in each]
        for each in (sampler, sampler, sampler, make(groups=GROUPS, seed=1))
    ]
    for order in orders:
        so_far = np.eye(3)[order].cumsum(0)
        assert np.abs(so_far - np.linspace(0, so_far[-1], len(order) + 1)[1:]).max() < 2
    assert len(set(map(tuple, orders))) == 4


def test_epochs_that_end_early_starve_no_small_group():
    warnings.filterwarnings("ignore", "With keep")
    sampler = make(8, groups=np.arange(N) // 8 % 20, keep=0.05, features=None, labels=None)
    served = {rows[0] // 8 % 20 for _ in range(40) for rows in itertools.islice(sampler, 8)}
    assert served == set(range(20))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("features", ["auto", None])
def test_selection_favours_the_unsure_within_each_cell(kind, features):
    sampler = make(keep=0.5, rounds=2, features=features, **KINDS[kind])
    unsure = (X[:, :3].topk(2).values.diff().ravel() > -0.3).numpy()
    epochs = [[] for _ in range(8)]
    for batches in epochs:
        for rows in sampler:
            sampler.observe(scores=torch.tensor(unsure[rows] + 0.01))
            batches.append(rows)
    assert set(flat(epochs[0] + epochs[1])) == set(range(N))
    visits = np.bincount(flat(flat(epochs[4:])), minlength=N)
    assert visits[unsure].mean() > 2 * visits[~unsure].mean()
    assert np.bincount(GROUPS, visits) / 4 == pytest.approx(np.bincount(GROUPS) / 2, rel=0.2)
    assert kind == "groups" or max(map(tokens, flat(epochs))) <= 400
    assert kind == "budget" or all(len(set(GROUPS[rows])) == 1 for rows in flat(epochs))


@pytest.mark.parametrize("kind", KINDS)
def test_weights_keep_their_shares(kind):
    weights = np.where(GROUPS == 2, 4.0, 1) * np.where(Y == 0, 2, 1) * (np.arange(N) >= 50)
    sampler = make(weights=weights, **KINDS[kind])
    visits = np.bincount(flat(flat(sampler for _ in range(10))), minlength=N)
    wanted = 10 * N * weights / weights.sum()  # each cell's total is rounded to whole samples
    assert np.quantile(np.abs(visits - wanted), 0.98) < 1.5 and not visits[:50].any()
    assert np.bincount(Y, visits) == pytest.approx(np.bincount(Y, wanted), rel=0.01)
    assert "no selection. To select" in repr(sampler)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("options", [{"rounds": 3}, {"background": True}, {"weights": "balanced"}])
def test_a_resume_is_exact(kind, options):
    options = options | KINDS[kind] | {"keep": 0.5}
    sampler, whole, states = make(**options, seed=None), [], {}
    for rows in itertools.chain.from_iterable([sampler] * 4):
        observe(sampler, rows), whole.append(rows)
        if len(whole) in (3, 2 * len(sampler) + 11, 3 * len(sampler) - 2):
            states[len(whole)] = through_a_file(sampler.state_dict())
    for done, state in states.items():
        (resumed := make(**options, seed=None)).load_state_dict(state)
        assert flat(trained(resumed, 4 - done // len(sampler))) == whole[done:]


def test_planning_in_the_background_and_copying_change_nothing():
    options = KINDS["both"] | {"keep": 0.5, "rounds": 3}
    assert trained(make(**options), 4) == trained(
        copy.deepcopy(make(**options, background=True)), 4
    )


def test_a_state_records_the_groups_the_budget_and_its_lengths():
    sampler = make(**KINDS["both"])
    observe(sampler, next(iter(sampler)))
    state, plain = sampler.state_dict(), make().state_dict()
    for other, name in [
        ({"groups": GROUPS[::-1]}, "groups"),
        ({"lengths": LENGTHS[::-1]}, "lengths"),
    ]:
        with pytest.raises(ValueError, match=f"other {name}.*strict=False"):
            (changed := make(**KINDS["both"] | other)).load_state_dict(state)
        changed.load_state_dict(state, strict=False)
        assert all(len(set(changed.groups[rows])) == 1 for rows in changed)
        assert max(tokens(rows, changed.lengths) for rows in changed) <= 400
    with pytest.raises(ValueError, match="other groups"):
        sampler.load_state_dict(plain)
    with pytest.warns(UserWarning, match="max_tokens=400"):
        (smaller := make(**KINDS["both"] | {"max_tokens": 300})).load_state_dict(state)
    assert smaller.epoch == 1 and max(map(tokens, smaller)) <= 300
    assert torch.equal(smaller.scores.isnan(), sampler.scores.isnan())


@pytest.mark.parametrize("kind", KINDS)
def test_partition_gives_the_samplers_first_epoch(kind):
    assert partition(X, 24, labels=Y, **KINDS[kind]).batches == list(make(**KINDS[kind]))


def test_groups_may_be_an_array_a_column_or_a_function(tmp_path):
    names = np.array(["tall", "wide", "square"])[GROUPS]
    expected = list(make(groups=GROUPS, labels=None))
    shapes = torch.tensor([[3, 4], [4, 3], [3, 3]])[GROUPS]
    for groups in (names, list(names), pd.Series(names), shapes, list(shapes), GROUPS / 2):
        assert list(make(groups=groups, labels=None)) == expected
    samples = [{"x": X[k], "shape": shapes[k]} for k in range(N)]
    for groups in ("shape", lambda sample: sample["shape"]):
        assert list(seeded_sampler(samples, 24, groups=groups)) == expected
    for column in (names, 10**6 * GROUPS):  # it is no feature
        frame = pd.DataFrame(X.numpy(), columns=list("abcd")).assign(task=column)
        assert list(seeded_sampler(frame, 24, groups="task")) == expected
    partition(frame, 24, groups="task").save(tmp_path / "p.npz")
    assert Partition.load(tmp_path / "p.npz", frame).batches == expected


def test_images_of_many_shapes_can_be_stacked():
    sizes = [(12, 8), (8, 12), (10, 10)]
    images = [(Image.new("RGB", sizes[k % 3], (k, 0, 0)), k % 2) for k in range(96)]
    sampler = seeded_sampler(images, 8, groups=lambda sample: sample[0].size)
    stacked = DataLoader(
        images, batch_sampler=sampler, collate_fn=lambda b: np.stack([s[0] for s in b])
    )
    assert sorted(flat(batch[:, 0, 0, 0] for batch in stacked)) == list(range(96))


@pytest.mark.parametrize("keep", [1, 0.5])
def test_tasks_may_have_heads_of_their_own(keep):
    widths = np.array([2, 3, 4])[GROUPS]
    labels = torch.stack([X[k, : widths[k]].argmax() for k in range(N)])
    sampler = make(groups=GROUPS, labels=labels, keep=keep)
    for rows in itertools.chain.from_iterable([sampler] * 4):
        sampler.observe(3 * X[rows, : widths[rows[0]]], labels[rows])
    assert sampler.scores.isfinite().all()


def test_the_flat_form_refuses_batches_of_varying_size():
    for options in KINDS.values():
        with pytest.raises(ValueError, match="batch_sampler=sampler"):
            next(iter(DataLoader(X, 24, sampler=make(**options).sampler)))
    loader = DataLoader(GROUPS, 24, sampler=make(groups=GROUPS, drop_last=True).sampler)
    assert [len(batch.unique()) for batch in loader] == [1] * len(loader)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_tokens": 100}, "needs each sample's length"),
        (BUDGET | {"max_tokens": 0}, "max_tokens must be a positive"),
        (BUDGET | {"max_tokens": LENGTHS.max() - 1}, f"Row {LENGTHS.argmax()} .*raise max_tokens"),
        ({"groups": np.arange(N) == 77, "drop_last": True}, "whole group of row 77"),
        ({"groups": GROUPS[1:]}, "1,199 entries"),
        ({"groups": [1] * 9 + [None] * (N - 9)}, "row 9 has None"),
        ({"groups": [1.0] * 9 + [np.nan] * (N - 9)}, "row 9 has nan"),
        ({"groups": [1] * 9 + [{}] * (N - 9)}, "row 9 has {}"),
        ({"groups": 3}, "of type int"),
        ({"groups": "task"}, "groups='task' is not a column"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(**options)


def test_a_race_keeps_shuffling_to_the_groups_and_the_budget():
    def train(sampler, seed):
        assert all(len(set(GROUPS[rows])) == 1 and tokens(rows) <= 400 for rows in sampler)
        return 0.5

    warnings.filterwarnings("ignore", "The last batch")
    result = race(train, X, 24, seeds=2, keep=0.5, **KINDS["both"])
    steps = {run.method: run.steps for run in result.runs}
    assert len(steps) == 3 and steps["mmdbatch"] == steps["shuffling, keep=0.5"]


def buffer(sizes=LENGTHS, **options):
    samples = ({"x": X[k], "n": sizes[k], "task": str(GROUPS[k]), "id": k} for k in range(N))
    return MMDBuffer(samples, 24, 20, labels=None, **options)


def rows_of(batches):
    return [[sample["id"] for sample in batch] for batch in batches]


@pytest.mark.parametrize("groups", [None, "task", lambda sample: sample["task"]])
def test_a_buffers_batches(groups):
    options = {"lengths": "n", "max_tokens": 400, "groups": groups}
    found = rows_of(DataLoader(buffer(**options).batches, None))
    assert sorted(flat(found)) == list(range(N)) and max(map(tokens, found)) <= 400
    assert max(map(len, found)) == 24
    assert groups is None or all(len(set(GROUPS[rows])) == 1 for rows in found)
    first, resumed = buffer(**options).batches, buffer(**options).batches
    rows_of(itertools.islice(first, 33))
    resumed.load_state_dict(state := through_a_file(first.state_dict()))
    assert rows_of(resumed) == found[33:]
    (other := buffer(LENGTHS[::-1], **options).batches).load_state_dict(state)
    assert max(tokens(rows, LENGTHS[::-1]) for rows in rows_of(other)) <= 400


def test_a_buffers_groups_look_like_themselves_and_what_it_cannot_do_is_refused():
    found = rows_of((grouped := buffer(groups="task")).batches)
    assert "batches: from one group\n" in repr(grouped)
    assert ratio(X, [rows for rows in found if GROUPS[rows[0]] == 0]) < 0.5
    with pytest.raises(ValueError, match=r"buffer\.batches"):
        iter(buffer(groups="task"))
    with pytest.raises(TypeError, match="no len"):
        len(buffer(groups="task").batches)
    with pytest.raises(TypeError, match="array of groups"):
        buffer(groups=GROUPS)
    with pytest.raises(ValueError, match="Row 1000 "):
        list(
            buffer(
                np.where(np.arange(N) == 1000, 500, LENGTHS), lengths="n", max_tokens=400
            ).batches
        )
