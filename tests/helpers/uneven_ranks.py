"""Loops under DDP whose ranks differ. As a script under torchrun, it runs them all."""

import contextlib
import itertools
import queue
import threading
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from helpers.batches import seeded_sampler
from helpers.states import table_of, through_a_file

X = torch.randn(800, 6, generator=torch.Generator().manual_seed(1))
Y = X[:, :4].argmax(1)


def make(**options):
    settings = {"keep": 0.5, "rounds": 2, "labels": Y, "num_replicas": 2}
    return seeded_sampler(X, 20, **settings | options)


def loader(sampler, workers=0):
    return DataLoader(range(800), batch_sampler=sampler, num_workers=workers)


def train(sampler, batches):
    torch.manual_seed(0)
    network, served = DistributedDataParallel(nn.Linear(6, 4)), []
    for rows in batches:
        sampler.observe(outputs := network(X[rows]), Y[rows])
        cross_entropy(outputs, Y[rows]).backward()
        served.append(rows.tolist())
    return served


def ranks_may_have_other_numbers_of_workers():
    for background in (False, True):
        mixed, alike = make(background=background), make()
        served = train(mixed, itertools.chain(*[loader(mixed, dist.get_rank())] * 4))
        assert served == train(alike, itertools.chain(*[loader(alike)] * 4))
        assert mixed.stats["agreement"] == alike.stats["agreement"] > 0


def a_ranks_loss_may_skip_the_head():
    class Two(nn.Module):
        def __init__(self):
            super().__init__()
            self.classes, self.copy = nn.Linear(6, 4), nn.Linear(6, 6)

        def forward(self, x):
            return self.classes(x), self.copy(x)

    sampler, network = make(), DistributedDataParallel(Two(), find_unused_parameters=True)
    for step, rows in enumerate(itertools.chain(sampler, sampler)):
        logits, copy = network(X[rows])
        sampler.observe(logits, Y[rows], loss="gradient")
        loss = mse_loss(copy, X[rows])
        skips = step % 3 == dist.get_rank()
        (loss if skips else loss + cross_entropy(logits, Y[rows])).backward()
    assert 0 < table_of(sampler)[:, 0].isfinite().sum() < 800


def a_state_changes_no_gradient_and_resumes_exactly_between_epochs():
    def epoch(sampler, saves=False):
        for rows in sampler:
            sampler.observe(outputs := X[rows, :2].requires_grad_(), Y[rows], loss="gradient")
            outputs.exp().sum().backward()
            if saves and dist.get_rank() == 0:
                sampler.state_dict()
            yield rows

    saving, plain, resumed = make(), make(), make()
    for _ in range(2):
        assert list(epoch(saving, True)) == list(epoch(plain))
    torch.testing.assert_close(table_of(saving), table_of(plain), equal_nan=True)
    state = [through_a_file(saving.state_dict()) if dist.get_rank() == 0 else None]
    dist.broadcast_object_list(state)
    resumed.load_state_dict(state[0])
    for _ in range(2):
        assert list(epoch(resumed)) == list(epoch(plain))


def fetched_by_a_thread(batches):
    waiting = queue.Queue(1)

    def fill():
        with contextlib.suppress(RuntimeError):  # observe() raises it too
            for batch in itertools.chain(batches, [None]):
                waiting.put(batch)

    threading.Thread(target=fill, daemon=True).start()
    while (batch := waiting.get()) is not None:
        yield batch


def a_thread_may_fetch_whole_epochs_but_not_rounds():
    sampler = make(rounds=1)
    epochs = (fetched_by_a_thread(loader(sampler)) for _ in range(3))
    assert len(train(sampler, itertools.chain.from_iterable(epochs))) == 30
    with pytest.raises(RuntimeError, match=r"thread fetches.*num_workers.*rounds=1"):
        train(sampler := make(rounds=10), fetched_by_a_thread(loader(sampler)))


if __name__ == "__main__":
    warnings.filterwarnings("error", ".*observe")
    dist.init_process_group("gloo")
    ranks_may_have_other_numbers_of_workers()
    a_ranks_loss_may_skip_the_head()
    a_state_changes_no_gradient_and_resumes_exactly_between_epochs()
    a_thread_may_fetch_whole_epochs_but_not_rounds()
    print("all hold")
