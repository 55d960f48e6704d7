"""Any order of calls, against a small model of the position."""

import copy
import io
import itertools
import warnings
from collections import deque
from functools import cache

import pytest
import torch
from helpers.sample_data import blobs
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)
from torch.utils.data import DataLoader, Subset

from mmdbatch import MMDBatchSampler

X, Y = map(torch.tensor, blobs(48))
STEPS = 6
CASES = [
    {},
    {"background": True},
    {"rounds": 2},
    {"rounds": 2, "background": True},
    {"rounds": 2, "features": None, "labels": None},
]


class Model:
    """Only a pass that is trained on moves the position."""

    def __init__(self):
        self.next, self.saved, self.asked = (0, 0), (0, 0), None

    def start(self):
        return self.next if self.asked in (None, self.next[0]) else (self.asked, 0)

    def trained(self, epoch, steps):
        self.next, self.saved = (epoch + 1, 0), (epoch + steps // STEPS, steps % STEPS)


@cache
def _new(case):
    return MMDBatchSampler(X, 4, keep=0.5, solver="admm-alone", **{"labels": Y} | CASES[case])


def observe(sampler, rows, epoch):
    sampler.observe(3 * torch.sin(X[rows, :3] * (epoch + 1)), Y[rows])


class Twice:
    def __init__(self, sampler):
        self.sampler = sampler

    def __iter__(self):
        return itertools.chain(self.sampler, self.sampler)


class Calls(RuleBasedStateMachine):
    """`plain` is told only of the training. `ours` also prefetches, looks, saves and loads."""

    @initialize(case=st.integers(0, len(CASES) - 1))
    def make(self, case):
        self.case, self.model, self.idle, self.state = case, Model(), 0, None
        self.ours, self.plain = (copy.deepcopy(_new(case)) for _ in range(2))
        self.train(STEPS, 0, None)

    @rule(
        steps=st.integers(1, STEPS), ahead=st.integers(0, 2), look_at=st.none() | st.integers(0, 4)
    )
    def train(self, steps, ahead, look_at):
        (epoch, step), queue = self.model.start(), deque()
        assert self.ours.epoch == epoch
        ours, plain, end = iter(self.ours), iter(self.plain), max(steps, step + 1)
        for done in range(step, end):
            while len(queue) <= ahead and (rows := next(ours, None)):
                queue.append(rows)
            rows = queue.popleft()
            assert rows == next(plain)
            observe(self.ours, rows, epoch), observe(self.plain, rows, epoch)
            if done == look_at and done + 1 < end:
                list(self.ours)
        if end == STEPS:
            assert not queue and next(ours, None) is next(plain, None) is None
        self.model.trained(epoch, end)
        self.idle = 0

    @precondition(lambda self: self.idle < 2 * STEPS)
    @rule(batches=st.sampled_from([1, 2, STEPS]))
    def look(self, batches):
        with torch.set_grad_enabled(batches < STEPS):
            assert [rows for _, rows in zip(range(batches), self.ours, strict=False)]
        self.idle += batches

    @precondition(lambda self: self.idle < STEPS and not self.model.start()[1])
    @rule()
    def train_without_observing(self):
        epoch = self.model.start()[0]
        assert self.ours.epoch == epoch and list(self.ours) == list(self.plain)
        self.model.trained(epoch, STEPS)
        self.idle += STEPS

    @precondition(lambda self: "rounds" in CASES[self.case] and self.model.asked is None)
    @precondition(lambda self: self.model.start()[1] < STEPS - 2)
    @rule(ahead=st.integers(1, 2), through_a_loader=st.booleans())
    def train_two_epochs_without_a_break(self, ahead, through_a_loader):
        epoch, stream = self.model.start()[0], itertools.chain(self.ours, self.ours)
        if through_a_loader:
            stream = iter(DataLoader(range(48), batch_sampler=Twice(self.ours), collate_fn=list))
        queue = deque(itertools.islice(stream, ahead))
        for number in (epoch, epoch + 1):
            for rows in self.plain:
                queue.extend(itertools.islice(stream, 1))
                assert queue.popleft() == rows
                observe(self.ours, rows, number), observe(self.plain, rows, number)
        assert not queue
        self.model.trained(epoch + 1, STEPS)
        self.idle = 0

    @rule()
    def train_with_a_collate_that_sorts(self):
        epoch = self.model.start()[0]
        for rows, expected in zip(self.ours, self.plain, strict=True):
            assert rows == expected
            rows.sort()
            self.ours.observe(3 * torch.sin(X[rows, :3] * (epoch + 1)), Y[rows], indices=rows)
            observe(self.plain, expected, epoch)
        self.model.trained(epoch, STEPS)
        self.idle = 0

    @rule()
    def give_it_another_dataset(self):
        with pytest.raises(ValueError, match="Subset"):
            next(iter(DataLoader(Subset(X, range(40)), batch_sampler=self.ours)))

    @rule(ahead=st.integers(0, 2))
    def set_epoch(self, ahead):
        self.model.asked = self.model.next[0] + ahead
        self.ours.set_epoch(self.model.asked), self.plain.set_epoch(self.model.asked)

    @precondition(lambda self: self.model.asked is None)
    @rule()
    def save(self):
        state, self.state = self.ours.state_dict(), io.BytesIO()
        assert (state["epoch"], state["position"]) == self.model.saved
        torch.save(state, self.state)
        self.then = copy.deepcopy(self.plain.state_dict()), self.model.saved, self.idle

    @precondition(lambda self: self.state)
    @rule()
    def load(self):
        self.ours, self.plain = (copy.deepcopy(_new(self.case)) for _ in range(2))
        self.ours.load_state_dict(torch.load(io.BytesIO(self.state.getvalue()), weights_only=True))
        plain, place, self.idle = self.then
        self.plain.load_state_dict(plain)
        self.model.next, self.model.saved, self.model.asked = place, place, None


def test_any_order_of_calls():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        run_state_machine_as_test(
            Calls, settings=settings(max_examples=120, stateful_step_count=12)
        )


@pytest.mark.parametrize("case", range(len(CASES)))
@pytest.mark.parametrize("ahead", [0, 1, 2])
def test_a_prefetching_loop_may_stop_among_its_last_batches(case, ahead):
    calls = Calls()
    calls.make(case)
    calls.train(STEPS - 1, 2, None)
    calls.train(STEPS, ahead, None)


def test_the_machine_notices_a_pass_that_counts_unobserved(monkeypatch):
    monkeypatch.setattr("mmdbatch.sampler.cursor.PATIENCE", 0)
    calls = Calls()
    calls.make(0)
    with pytest.warns(UserWarning, match="count as training"):
        calls.look(STEPS)
    with pytest.raises(AssertionError):
        calls.train(STEPS, 0, None)
