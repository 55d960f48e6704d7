"""observe() takes what real losses take, and credits no wrong sample."""

import io
import itertools

import pytest
import torch
from helpers.sample_data import blobs
from helpers.states import residuals_of
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset
from torchdata.stateful_dataloader import StatefulDataLoader

from mmdbatch import MMDBatchSampler

X, Y = map(torch.tensor, blobs(96))


def make(labels=None, **options):
    return MMDBatchSampler(X, 12, labels=labels, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("last_axis", [False, True])
@pytest.mark.parametrize("ignored", [-100, 255, 5, 0])
def test_padded_sequences_give_the_gradient_of_a_shared_bias(ignored, last_axis):
    sampler, expected = make(), torch.zeros(96, 5)
    for length, rows in enumerate(sampler, 2):  # one length equals the number of classes
        bias, targets = torch.zeros(12, 5, 1, requires_grad=True), torch.randint(5, (12, length))
        outputs, targets[:6, -1] = torch.randn(12, 5, length) + bias, ignored
        cross_entropy(outputs, targets, ignore_index=ignored, reduction="sum").backward()
        named = {"ignore_index": 0} if ignored == 0 else {}
        sampler.observe(outputs.mT if last_axis else outputs, targets, **named)
        expected[rows] = bias.grad[..., 0]
    assert torch.allclose(residuals_of(sampler), expected, atol=1e-5)


def test_an_ambiguous_axis_warns_and_can_be_named():
    outputs, targets = torch.randn(96, 4, 4), torch.randint(4, (96, 4))
    first, last = make(), make()
    with pytest.warns(UserWarning, match="class_axis"):
        first.observe(outputs, targets, indices=range(96))
    last.observe(outputs.mT, targets, indices=range(96), class_axis=-1)
    assert torch.allclose(residuals_of(first), residuals_of(last), atol=1e-6)


def test_regression_on_sequences_of_any_length():
    sampler = make()
    for length, _ in zip([3, 9, 5, 70, 200, 64, 2, 130], sampler, strict=True):
        sampler.observe(torch.full((12, length), 1.5), torch.full((12, length), -0.5), loss="mse")
    assert residuals_of(sampler).isfinite().all() and len(list(sampler)) == 8


def test_targets_that_no_loss_would_take_are_refused():
    sampler = make()
    with pytest.raises(ValueError, match="target is 7"):
        sampler.observe(torch.zeros(3, 4), torch.tensor([0, 4, 7]), indices=range(3))
    with pytest.raises(ValueError, match=r'target is 4.*ignore_index=.*loss="gradient"'):
        sampler.observe(torch.zeros(3, 4), torch.tensor([0, 4, 2]), indices=range(3))
    sampler.observe(torch.zeros(3, 4), torch.tensor([0, 255, 2]), indices=range(3))


@pytest.mark.parametrize("size", [torch.tensor(1e25), torch.tensor(1e300, dtype=torch.float64)])
def test_huge_residuals(size):
    sampler = make()
    sampler.observe(size.expand(8, 100), torch.rand(8, 100), indices=range(8), loss="mse")
    assert residuals_of(sampler)[:8].isfinite().all() and len(list(sampler)) == 8


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("labelled", [False, True])
def test_a_loop_that_skips_its_first_batches_leaves_no_wrong_residual(labelled, workers):
    sampler = make(X[:, 0] if labelled else None)
    loader = DataLoader(TensorDataset(X[:, 0]), batch_sampler=sampler, num_workers=workers)
    with pytest.raises(RuntimeError, match="indices="):
        for (targets,) in itertools.islice(loader, 3, None):
            sampler.observe(targets + 1, targets, loss="mse") if labelled else sampler.observe(
                scores=targets
            )
        assert not labelled, "the labels show it at once"
        next(iter(sampler))
    assert sampler.scores.isnan().all()


@pytest.mark.parametrize("in_every_epoch", [False, True])
def test_a_skipped_first_call_is_an_error_by_the_second_pass(in_every_epoch):
    sampler, calls = make(keep=0.5), 0
    with pytest.raises(RuntimeError, match="indices="):
        for epoch in range(4):
            for step, rows in enumerate(sampler):
                if step or (epoch and not in_every_epoch):
                    sampler.observe(X[rows, :3], Y[rows])
                    calls += 1
    assert calls == 3 if in_every_epoch else calls < 12


def test_a_loop_that_fetches_ahead_is_followed():
    sampler = make()
    for _ in range(2):
        batches = iter(DataLoader(range(96), batch_sampler=sampler))
        while group := list(itertools.islice(batches, 3)):
            for rows in group:
                sampler.observe(rows + 0.5, torch.full((12,), 0.5), loss="mse")
    assert residuals_of(sampler)[:, 0].tolist() == list(range(96))


def test_a_loader_that_may_reorder_needs_indices():
    sampler = make()
    with pytest.raises(RuntimeError, match="in_order=False"):
        for rows in DataLoader(range(96), batch_sampler=sampler, num_workers=2, in_order=False):
            sampler.observe(X[rows, 0], X[rows, 1], loss="mse")


@pytest.mark.filterwarnings("ignore:'set_vital'")
@pytest.mark.parametrize("options", [{}, {"keep": 0.75, "background": True}], ids=str)
def test_an_early_torchdata_state_keeps_the_residuals(options):
    def run(saved=None):
        sampler, seen, file = make(Y, **options), [], io.BytesIO()
        loader = StatefulDataLoader(range(96), batch_sampler=sampler, num_workers=2)
        if saved:
            loader.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))
        for rows in itertools.chain.from_iterable([loader] * 3):
            sampler.observe(X[rows, :3], Y[rows])
            seen.append(rows.tolist())
            if len(seen) == 3:
                torch.save(loader.state_dict(), file)
        return seen, file.getvalue()

    whole, saved = run()
    assert run(saved)[0] == whole[3:]


def test_torch_compile_breaks_the_graph_once():
    graphs, model, sampler = [], torch.nn.Linear(4, 3).double(), make(Y)

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph.forward)
    def step(x, y):
        outputs = model(x)
        sampler.observe(outputs, y)
        return cross_entropy(outputs, y)

    for rows in sampler:
        step(X[rows], Y[rows])
    assert len(graphs) == 2 and residuals_of(sampler).isfinite().all()
