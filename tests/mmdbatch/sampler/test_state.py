"""A state is small, has one structure, and is loaded whole or not at all."""

import copy
import io
import itertools
import tracemalloc

import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers.batches import flat, seeded_sampler
from helpers.states import table_of, through_a_file
from torch.utils.data import DataLoader
from torchdata.stateful_dataloader import StatefulDataLoader

from mmdbatch import Kernel

pytestmark = pytest.mark.filterwarnings(
    "ignore:'set_vital'", "ignore:torch.distributed is disabled"
)
X = torch.randn(384, 4, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)


def make(**options):
    return seeded_sampler(X, 8, **{"labels": Y, "keep": 0.5, "rounds": 4} | options)


def train(sampler, steps, loader=None):
    batches = []
    for rows in itertools.islice(itertools.chain.from_iterable([loader or sampler] * 9), steps):
        sampler.observe(X[rows, :3], Y[rows])
        batches.append(torch.as_tensor(rows).tolist())
    return batches


@pytest.mark.parametrize(("rounds", "keep", "most"), [(4, 0.5, 200), (4, 1, 250), (1, 1, 160)])
def test_a_state_of_a_thousand_classes_is_small_at_every_step(rounds, keep, most):
    n, sizes = 8192, []
    x, labels = torch.randn(n, 4), torch.arange(n) % 1000
    options = {"keep": keep, "rounds": rounds, "kernel": Kernel(rank=16)}
    sampler = seeded_sampler(x, 512, labels=labels, **options)
    for rows in itertools.chain.from_iterable([sampler] * 3):
        sampler.observe(outputs := torch.randn(512, 1000, requires_grad=True), labels[rows])
        torch.nn.functional.cross_entropy(outputs, labels[rows]).backward()
        torch.save(sampler.state_dict(), file := io.BytesIO())
        sizes.append(file.tell() / n)
    resumed = seeded_sampler(x, 512, labels=labels, **options)
    resumed.load_state_dict(through_a_file(sampler.state_dict()))
    assert max(sizes) < most and torch.equal(table_of(resumed), table_of(sampler))
    assert list(resumed) == list(sampler)


@pytest.mark.parametrize("by_hand", [False, True])
@pytest.mark.parametrize(
    "options", [{}, {"features": None, "labels": None}, {"weights": "balanced"}], ids=str
)
@pytest.mark.parametrize("steps", [0, 63])
def test_a_distributed_checkpoint_resumes(steps, options, by_hand, tmp_path):
    sampler, resumed = make(**options), make(**options)
    batches = itertools.chain.from_iterable([sampler] * 9)
    for rows in itertools.islice(batches, steps):
        sampler.observe(X[rows, :3], Y[rows])
    if "features" not in options and steps:
        sampler.set_features(X[:, :2])
    dcp.save({"sampler": sampler.state_dict() if by_hand else sampler}, checkpoint_id=tmp_path)
    state = {"sampler": resumed.state_dict() if by_hand else resumed}
    dcp.load(state, checkpoint_id=tmp_path)
    if by_hand:
        resumed.load_state_dict(state["sampler"])
    assert train(resumed, 40) == train(sampler, 40, batches)


@pytest.mark.parametrize("stop", [48 + 3, 48 + 10, 48 + 12, 48 + 23, 48 + 24])
def test_torchdata_resumes_between_its_snapshots(stop):
    def run(steps, state=None):
        sampler = make()
        options = {"num_workers": 1, "snapshot_every_n_steps": 5}
        loader = StatefulDataLoader(range(384), batch_sampler=sampler, **options)
        if state:
            loader.load_state_dict(state)
        return train(sampler, steps, loader), through_a_file(loader.state_dict())

    before, state = run(stop)
    assert before + run(20, state)[0] == train(make(), stop + 20)


def places(value, path=()):
    """The path to every value in a state."""
    if isinstance(value, dict | tuple):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            yield (*path, key), each
            yield from places(each, (*path, key))


def test_a_damaged_state_is_refused_and_changes_nothing():
    source, sampler, untouched = make(), make(), make()
    source.set_features(X[:, :2]), train(source, 63), train(sampler, 24), train(untouched, 24)
    whole, tried = through_a_file(source.state_dict()), 0
    for (*path, last), value in places(whole):
        parent = state = copy.deepcopy(whole)
        for key in path:
            parent = parent[key]
        if torch.is_tensor(value) and len(value) > 5 and isinstance(parent, dict):
            parent[last] = value[:5]
        elif (
            len(path) < 2
            and isinstance(parent, dict)
            and last not in ("loss", "doubted", "heard", "votes")
        ):
            del parent[last]
        else:
            continue
        with pytest.raises(ValueError, match=r"damaged|not a sampler state"):
            sampler.load_state_dict(state)
        tried += 1
    assert tried > 32 and train(sampler, 60) == train(untouched, 60)


def test_a_rollback_undoes_set_features():
    sampler = make(keep=1, rounds=1)
    state, batches, shown = sampler.state_dict(), list(sampler), repr(sampler)
    for features in (X[:, :2], X[:, 1:]):
        sampler.set_features(features)
    sampler.load_state_dict(state)
    assert list(sampler) == batches and repr(sampler) == shown


def test_feedback_does_not_pile_up_between_solves():
    sampler, held = seeded_sampler(X[:8], 4, refresh_every=10**6), []
    tracemalloc.start()
    for _ in range(1100):
        for rows in sampler:
            sampler.observe(scores=X[rows, 0])
        held.append(tracemalloc.get_traced_memory()[0] // 1024)
    tracemalloc.stop()
    assert held[-1] - held[100] < 200 and torch.equal(table_of(sampler)[:, 0], X[:8, 0])


@pytest.mark.parametrize(
    "options",
    [{"keep": 1}, {"rounds": 1}, {"features": None}, {"weights": "balanced"}, {"labels": None}],
    ids=str,
)
def test_a_load_that_is_not_strict_keeps_the_feedback_under_other_settings(options):
    before, after = make(), make(**options)
    train(before, 60)
    after.load_state_dict(before.state_dict(), strict=False)
    assert after.epoch == 3 and torch.equal(table_of(after)[:, -1], table_of(before)[:, -1])
    rows = flat(train(after, len(after)))
    assert len(rows) == after.keep * 384 and "strength" in repr(after)
    after.load_state_dict(through_a_file(after.state_dict()))
    with pytest.raises(ValueError, match="different data"):
        seeded_sampler(X[:96], 8).load_state_dict(before.state_dict(), strict=False)


def test_a_reader_waits_for_the_stream_that_made_the_feedback(monkeypatch):
    waited, sampler = [], make()

    class Stream:
        device, wait_stream = "cuda", waited.append

    monkeypatch.setattr("mmdbatch.feedback.recorder.current_stream", lambda _: Stream())
    train(sampler, 1, DataLoader(range(384), batch_sampler=sampler))
    sampler._run.recorder._streams.add(other := Stream())
    sampler.state_dict()
    assert waited == [other]


@pytest.mark.parametrize("options", [{}, {"background": True}, {"rounds": 1, "background": True}])
def test_saving_a_state_changes_no_batch_even_if_the_features_change(options):
    def batches(saves):
        sampler, served = make(**options), []
        for rows in itertools.chain(*[sampler] * 5):
            sampler.observe(X[rows, :3], Y[rows])
            served.append(rows)
            if saves:
                sampler.state_dict()
            if len(served) in (54, 72):
                sampler.set_features(X[:, : len(served) // 24])
        return served

    assert batches(True) == batches(False)
