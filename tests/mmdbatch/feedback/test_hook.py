"""The hook on the outputs takes the loss's gradient and no other, and does not stay."""

import pytest
import torch
from helpers.states import table_of
from torch.autograd import grad
from torch.nn.functional import cross_entropy, mse_loss

from mmdbatch import MMDBatchSampler
from mmdbatch.feedback.detection.votes import _running_maximum

X = torch.randn(400, 6, generator=torch.Generator().manual_seed(0))
Y = X[:, :4].argmax(1)
EYES = torch.eye(4)[:, None].expand(4, 20, 4)
OTHER_PASSES = {
    "penalty": lambda out, x: grad(out.sum(), x, create_graph=True),
    "saliency": lambda out, x: grad(out[:, 0].sum(), x, retain_graph=True),
    "saliency by backward": lambda out, x: out[:, 0].sum().backward(retain_graph=True),
    "batched": lambda out, x: grad(out, x, EYES, retain_graph=True, is_grads_batched=True),
    "vmap": lambda out, x: torch.vmap(lambda v: grad(out, x, v, retain_graph=True))(EYES),
}


def verdict(step):
    sampler, model = MMDBatchSampler(X, 20, labels=Y, features=None), torch.nn.Linear(6, 4)
    for rows in sampler:
        outputs = model(x := X[rows].requires_grad_())
        sampler.observe(outputs, Y[rows])
        step(outputs, x, Y[rows])
    return repr(sampler).split("loss:")[1].splitlines()[0].strip()


@pytest.mark.parametrize("name", OTHER_PASSES)
def test_another_differentiation_before_the_loss_is_not_its_gradient(name):
    def step(outputs, x, y):
        OTHER_PASSES[name](outputs, x)
        cross_entropy(outputs, y).backward()

    assert verdict(step) == "cross-entropy, as its gradient shows"


def test_nor_is_one_after_it_or_a_vectorised_one_alone():
    def step(outputs, x, y):
        cross_entropy(outputs, y).backward(retain_graph=True)
        grad(outputs.sum(), x)

    assert verdict(step) == "cross-entropy, as its gradient shows"
    assert verdict(lambda out, x, _: grad(out, x, EYES, is_grads_batched=True)) == "cross-entropy"


def test_a_loss_that_is_differentiated_by_autograd_grad_is_heard():
    assert "not cross-entropy" in verdict(lambda out, x, _: grad(out.exp().sum(), x))


def test_the_hooks_of_a_tensor_that_is_refilled_do_not_pile_up():
    sampler, static = MMDBatchSampler(X, 20, features=None), torch.nn.Linear(6, 4)(X[:20])
    for rows in sampler:
        sampler.observe(static, Y[rows])
    assert len(static._backward_hooks) == 1


def test_it_goes_in_mid_round_once_a_loss_of_ours_stands():
    x, model, hooked = torch.randn(12_000, 6), torch.nn.Linear(6, 1), 0
    for rows in (sampler := MMDBatchSampler(x, 50, features=None)):
        sampler.observe(outputs := model(x[rows]), x[rows, :1])
        hooked += 50 * bool(outputs._backward_hooks)
        mse_loss(outputs, x[rows, :1]).backward()
    assert hooked == 2050 and table_of(sampler).isfinite().all()


def test_a_compiled_step_with_its_backward_pass_has_one_break():
    sampler, model, graphs = MMDBatchSampler(X, 20, features=None), torch.nn.Linear(6, 2000), []

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph.forward)
    def step(x, y):
        sampler.observe(outputs := model(x), y)
        cross_entropy(outputs, y).backward()

    for rows in sampler:
        step(X[rows], Y[rows])
    assert len(graphs) == 2 and "as its gradient shows" in repr(sampler)


@pytest.mark.parametrize("count", [1, 2, 7, 64, 65])
def test_the_running_maximum_is_torchs(count):
    values = torch.rand(count)
    assert torch.equal(_running_maximum(values), values.cummax(0).values)
