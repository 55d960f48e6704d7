"""A call of observe() belongs to the oldest batch that is delivered and not yet observed."""

import gc
import itertools
import sys
from collections import deque

import pytest
import torch
from helpers.batches import flat
from helpers.linear_training import (
    CLASSES,
    N,
    Unlisted,
    X,
    epochs,
    rows_of,
    sampler_of,
    selects,
    train,
)
from helpers.processes import children
from helpers.states import through_a_file
from torch.utils.data import DataLoader, Subset, default_collate

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:This DataLoader will create")
DATA = Unlisted(rows_of())


class Endless:
    """As in timm's and YOLO's loaders, whose workers fetch on across the end of an epoch."""

    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        while True:
            yield from self.batches


def fetched_ahead(batches, count):
    queue = deque(itertools.islice(batches, count))
    for batch in batches:
        queue.append(batch)
        yield queue.popleft()


def stream(sampler, how):
    if how == "plain":
        return epochs(DATA, sampler, 99)
    if how == "prefetcher":
        return fetched_ahead(epochs(DATA, sampler, 99), 2)
    return iter(DataLoader(DATA, batch_sampler=Endless(sampler), num_workers=how))


def served(sampler, batches, count, each_step=lambda: None):
    found = []
    for x, y, rows in itertools.islice(batches, count):
        sampler.observe(3 * x[:, :4], y)
        found.append(rows.tolist())
        each_step()
    return found


@pytest.mark.parametrize("how", [0, 2, "prefetcher"])
def test_fetching_across_epochs_gives_the_batches_of_a_plain_loader(how):
    ours, plain = (sampler_of(DATA, features=None) for _ in "12")
    expected = served(plain, stream(plain, "plain"), 110)
    assert served(ours, stream(ours, how), 110) == expected
    assert selects(torch.tensor(flat(expected[40:])).bincount(minlength=N).float())


def test_a_state_from_a_loader_that_runs_on_resumes_exactly():
    sampler, states = sampler_of(DATA, features=None), []
    whole = served(
        sampler,
        stream(sampler, 2),
        100,
        lambda: states.append(through_a_file(sampler.state_dict())),
    )
    for done in range(54, 63):
        resumed = sampler_of(DATA, features=None)
        resumed.load_state_dict(states[done - 1])
        assert served(resumed, stream(resumed, 0), 100 - done) == whole[done:]


def test_a_loader_that_runs_on_may_be_told_its_epochs_and_skip_some_observes():
    sampler, orders = sampler_of(DATA, features=None), []
    sampler.set_epoch(0)
    batches = stream(sampler, 2)
    for epoch in range(7):
        sampler.set_epoch(epoch)
        if epoch % 3:
            orders.append([rows.tolist() for *_, rows in itertools.islice(batches, 20)])
        else:
            orders.append(served(sampler, batches, 20))
    assert len({tuple(flat(each)) for each in orders}) == 7 and "strength" in repr(sampler)


def longest_first(samples):
    return default_collate(sorted(samples, key=lambda sample: -float(sample[0][5])))


@pytest.mark.parametrize(
    ("targets", "loss"), [(CLASSES, "auto"), (X[:, 0], "mse"), ((X[:, :4] > 0).float(), "bce")]
)
def test_a_collate_that_sorts_is_caught_at_the_second_visit(targets, loss):
    def run(sampler):
        for x, y, _ in epochs(data, sampler, 3, collate_fn=longest_first):
            sampler.observe(x[:, 1] if loss == "mse" else x[:, :4], y, loss=loss)

    data = Unlisted(rows_of(targets))
    with pytest.raises(RuntimeError, match=r"indices=.*keep=1.*sorts"):
        run(sampler_of(data, labels=None))
    with pytest.warns(UserWarning, match="indices=.*sorts"):
        run(sampler_of(data, labels=None, keep=1, rounds=1))


def test_indices_mend_a_collate_that_sorts():
    sampler = sampler_of(DATA, features=None)
    batches = epochs(DATA, sampler, collate_fn=longest_first)
    assert selects(
        train(batches, sampler, observe=lambda o, y, i: sampler.observe(o, y, indices=i))[1]
    )


@pytest.mark.parametrize("kind", ["mixup", "binary mixup", "jitter"])
def test_targets_that_the_loop_changes_raise_no_alarm(kind):
    sampler = sampler_of(DATA, labels=None)
    for x, y, _ in epochs(DATA, sampler, 6):
        share = float(torch.rand(()).mul(2).clamp_max(1))  # half of the steps are not mixed
        hot = torch.eye(4)[y] if kind == "mixup" else (y[:, None] == 0).float()
        mixed = share * hot + (1 - share) * hot.flip(0)
        if kind == "jitter":
            sampler.observe(x[:, 1], x[:, 0] + torch.randn(20) / 9, loss="mse")
        else:
            sampler.observe(
                x[:, : hot.shape[1]], mixed, loss="cross_entropy" if kind == "mixup" else "bce"
            )
    assert "strength" in repr(sampler) or "agree" in repr(sampler)


@pytest.mark.parametrize("workers", [0, 1])
@pytest.mark.parametrize("given", [torch.arange(200, N).numpy(), Subset(rows_of(), range(600))])
def test_a_loader_on_another_dataset_is_refused(given, workers):
    sampler = sampler_of(given, features=None)
    with pytest.raises(ValueError, match=r"800 samples.*600.*Subset"):
        next(epochs(rows_of(), sampler, num_workers=workers))


def test_a_wrapper_may_turn_the_indices_into_those_of_a_larger_dataset():
    class Shifted(Endless):
        def __iter__(self):
            for rows in self.batches:
                yield [row + 200 for row in rows]

    batches = epochs(rows_of(), Shifted(sampler_of(X[200:], features=None)), 1)
    assert min(min(rows) for *_, rows in batches) >= 200


def test_itertools_cycle_is_named():
    sampler = sampler_of(DATA, features=None)
    with pytest.raises(RuntimeError, match="cycle"):
        served(sampler, itertools.cycle(epochs(DATA, sampler, 1)), 30)
    batches = itertools.islice(itertools.cycle(epochs(DATA, sampler, 1)), 100)
    with pytest.warns(UserWarning, match="cycle") as caught:
        train(batches, sampler, observe=lambda o, y, i: sampler.observe(o, y, indices=i))
    assert len(caught) == 1


@pytest.mark.parametrize("steps", [None, 7])
@pytest.mark.parametrize("keep", [1, 0.5])
def test_a_loop_that_observes_in_some_epochs_gets_new_batches_in_all(keep, steps):
    sampler, orders = sampler_of(DATA, keep=keep, rounds=1), set()
    for epoch in range(9):
        batches = itertools.islice(epochs(DATA, sampler, 1), steps)
        found = (
            [rows.tolist() for *_, rows in batches] if epoch % 3 else served(sampler, batches, None)
        )
        orders.add(tuple(flat(found)))
        del batches
    assert len(orders) == 9 == sampler.epoch


def test_only_at_keep_1_is_a_whole_pass_without_gradients_training():
    for keep, epoch in ((1, 2), (0.5, 1)):
        sampler = sampler_of(DATA, keep=keep, features=None)
        served(sampler, epochs(DATA, sampler, 1), None)
        with torch.no_grad():
            list(sampler)
        assert sampler.epoch == epoch


def test_a_state_after_an_evaluation_in_mid_epoch_is_of_that_epoch():
    sampler = sampler_of(DATA, features=None)
    batches = epochs(DATA, sampler)
    served(sampler, batches, 27)
    list(epochs(DATA, sampler, 1))
    assert (sampler.state_dict()["epoch"], sampler.state_dict()["position"]) == (1, 7)


def test_unobserved_training_resumes_in_mid_epoch():
    sampler, resumed = (sampler_of(DATA, features=None) for _ in "12")
    batches = epochs(DATA, sampler, 4)
    served(sampler, batches, 60), list(itertools.islice(batches, 8))
    resumed.load_state_dict(sampler.state_dict())
    assert list(resumed) == [rows.tolist() for *_, rows in batches]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's children")
def test_finished_trials_leave_no_process_even_without_the_collector():
    def trial():
        sampler = sampler_of(DATA, background=True, features=None)
        served(sampler, epochs(DATA, sampler, 2, num_workers=1, persistent_workers=True), None)

    gc.collect(), gc.disable()
    try:
        before = children()
        trial(), trial()
        assert children() <= before
    finally:
        gc.enable()


def test_a_look_in_the_middle_does_not_undo_an_unobserved_epoch():
    sampler = sampler_of(DATA, features=None)
    served(sampler, epochs(DATA, sampler, 1), None)
    for step, _ in enumerate(epochs(DATA, sampler, 1)):
        if step == 0:
            next(epochs(DATA, sampler))
    assert sampler.epoch == 2
