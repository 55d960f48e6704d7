"""Loops that must train, errors that must say what was seen, and interrupts."""

import itertools
import resource
import warnings
from contextlib import nullcontext

import pytest
import torch
from helpers.batches import flat
from helpers.processes import run_python
from helpers.states import table_of
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch import MMDBatchSampler

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = torch.randn(320, 6, generator=torch.Generator().manual_seed(0))
Y, ROWS = X[:, :3].argmax(1), torch.arange(320)


def make(data=X, **options):
    settings = {"keep": 0.5, "rounds": 4, "features": None, "labels": Y} | options
    return MMDBatchSampler(data, 10, **settings)


def assert_each_sample_has_its_own_score(sampler):
    assert torch.equal(table_of(sampler)[:, -1], ROWS.float())


@pytest.mark.parametrize("together", [2, 3, 5, 7])
@pytest.mark.parametrize("workers", [0, 1])
def test_groups_of_batches_may_straddle_the_end_of_an_epoch(together, workers):
    def run(observe):
        loader = DataLoader(ROWS, batch_sampler=sampler, num_workers=workers)
        stream = (rows for _ in range(4) for rows in loader)
        while group := list(itertools.islice(stream, together)):
            list(map(observe, group))

    sampler = make(labels=None, keep=1, rounds=1)
    run(lambda rows: sampler.observe(2.0 * rows, 1.0 * rows, loss="mse"))
    assert_each_sample_has_its_own_score(sampler)
    assert sampler.epoch == 4
    sampler = make(labels=None, keep=1, rounds=1)  # with no targets, it could be a skipped call
    with nullcontext() if together == 2 else pytest.raises(RuntimeError, match="indices="):
        run(lambda rows: sampler.observe(scores=rows))


class Endless:
    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        while True:
            yield from self.batches


@pytest.mark.parametrize("restart_at", [16, 21, 31])
def test_a_loader_that_fetches_across_epochs_may_be_replaced(restart_at):
    sampler = make(labels=None)
    for step in range(96):
        if step in (0, restart_at):
            stream = iter(DataLoader(ROWS, batch_sampler=Endless(sampler), num_workers=1))
        sampler.observe(scores=next(stream))
    assert_each_sample_has_its_own_score(sampler)


@pytest.mark.parametrize("negatives", [1, 2])
def test_in_batch_negatives_with_a_short_batch(negatives):
    sampler, tower = make(X[:314], labels=None, keep=1, rounds=1), torch.nn.Linear(6, 6)
    for rows in itertools.chain(sampler, sampler):
        logits, own = tower(X[rows]) @ X[rows * negatives].T, torch.arange(len(rows))
        sampler.observe(logits, own, indices=rows)
        cross_entropy(logits, own).backward()
    assert table_of(sampler)[:, -1].isfinite().all()


@pytest.mark.parametrize("options", [{}, {"class_axis": -1}])
@pytest.mark.parametrize("length", [2, 5, 9])
def test_ctc_selects_whatever_the_length_of_the_transcripts(length, options):
    warnings.filterwarnings("ignore", "Outputs of shape")
    data = TensorDataset(X, torch.randint(1, 5, (320, length)))
    sampler, sure = make(data, labels="auto"), ROWS % 2
    logits = 9 * torch.randn(320, 26, 5, requires_grad=True) * sure[:, None, None]
    for _ in range(5):
        served = []
        for rows in sampler:
            sampler.observe(logits[rows], **options)
            served += rows
    assert sure[served].float().mean() < 0.25


def test_a_mismatch_names_the_field_that_was_taken_for_the_labels():
    data = TensorDataset(ROWS % 7, ROWS % 5, (X[:, 0] > 0).float())
    sampler = make(data, labels="auto")
    with pytest.raises(RuntimeError, match=r"field 1 → 5 classes.*indices=.*labels="):
        for *_, clicked in DataLoader(data, batch_sampler=sampler):
            sampler.observe(clicked, clicked, loss="bce_on_probabilities")


def test_errors_give_what_was_seen_then_the_way_out_then_a_cause():
    sampler = make()
    with pytest.raises(RuntimeError, match=r"not been iterated.*indices=.*ignore batch_sampler="):
        sampler.observe(X[:10, :3], Y[:10])
    next(iter(sampler))
    with pytest.raises(RuntimeError, match=r"\(26, 10, 5\), for a batch of 10.*transpose"):
        sampler.observe(torch.randn(26, 10, 5), class_axis=-1)
    with pytest.raises(RuntimeError, match=r"not the labels.*indices=.*state_dict"):
        for rows in itertools.islice(sampler := make(), 6, None):
            sampler.observe(X[rows, :3], Y[rows])


@pytest.mark.parametrize("options", [{"kernel": "gausian"}, {"device": "gpu"}])
def test_slips_are_refused_without_features_too(options):
    with pytest.raises(ValueError, match=next(iter(options.values()))):
        make(**options)


def test_none_is_no_state():
    with pytest.raises(ValueError, match="not a sampler state, but None"):
        make().load_state_dict(None)


def test_the_memory_guard_heeds_ulimit(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (100_000, resource.RLIM_INFINITY))
    with pytest.raises(MemoryError, match="half the memory"):
        make(features="auto")


def trained(sampler, epochs=3):
    served = []
    for rows in itertools.chain(*[sampler] * epochs):
        sampler.observe(3 * X[rows, :3], Y[rows])
        served.append(rows)
    return served


def test_a_resumed_sampler_says_how_hard_it_selects():
    trained(first := make(features="auto"))
    (resumed := make(features="auto")).load_state_dict(first.state_dict())
    assert "selection at strength" in repr(resumed) and resumed.stats["strength"] > 0.5


def test_stats_count_the_epoch_so_far():
    lengths = 1 + ROWS % 40
    sampler = make(features="auto", lengths=lengths)
    assert sampler.stats.keys() == {"strength", "power", "served", "distinct", "seconds"}
    assert (sampler.stats["strength"], sampler.stats["served"]) == (0, 0)
    before, last = sampler.stats["seconds"], trained(sampler, 4)[-16:]
    stats, padded = sampler.stats, sum(10 * lengths[rows].max() for rows in last)
    assert (stats["served"], stats["distinct"]) == (160, len(set(flat(last))))
    assert stats["padding"] == pytest.approx(float(padded / lengths[flat(last)].sum()))
    assert f"strength {stats['strength']:.2f}, power {stats['power']:.2f}" in repr(sampler)
    assert f"share {stats['agreement']:.1%}" in repr(sampler) and stats["seconds"] > before > 0
    for rows in itertools.islice(sampler, 3):
        sampler.observe(X[rows, :3], Y[rows])
    assert sampler.stats["served"] == 30


def test_an_interrupt_while_steps_are_read_loses_none(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    sampler = make(keep=1, rounds=1)
    for rows in sampler:
        sampler.observe(scores=ROWS[rows])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("mmdbatch.feedback.table._enter", interrupt)
        sampler.state_dict()
    assert_each_sample_has_its_own_score(sampler)


@pytest.mark.parametrize("background", [False, True])
def test_a_signal_during_a_plan_ends_the_process_cleanly(background, tmp_path):
    script = f"""
import os, signal, sys, threading, time, torch
from mmdbatch import MMDBatchSampler
from mmdbatch.solvers import Sweep
from mmdbatch.support.threads import side_by_side

def busy():
    if threading.current_thread() is not threading.main_thread():
        time.sleep(0.3)  # until the loop waits
        os.kill(os.getpid(), next(once, 0))
        matrix, end = torch.randn(300, 300), time.time() + 1.5
        while time.time() < end:
            matrix @ matrix
        print("ended", flush=True)

class Slow(Sweep):
    def run(self, *arguments):
        side_by_side(lambda _: busy(), [0, 1])
        return super().run(*arguments)

signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
torch.set_num_threads({1 if background else 2})
once = iter([signal.SIGTERM])
sampler = MMDBatchSampler(torch.randn(400, 6), 20, solver=Slow(), background={background})
list(sampler), list(sampler), time.sleep(600), sys.exit(3)
"""
    assert run_python(["-c", script], tmp_path).stdout.count("ended") == 2
