"""The hook on the outputs takes the loss's gradient and no other."""

import pytest
import torch
from helpers.states import residuals_of
from torch.autograd import grad
from torch.nn.functional import cosine_similarity, cross_entropy

from mmdbatch import MMDBatchSampler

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


def residuals_after(step):
    """Those that are recorded in an epoch, and the gradient of a cross-entropy."""
    sampler, model = MMDBatchSampler(X, 20), torch.nn.Linear(6, 4)
    for rows in sampler:
        outputs = model(x := X[rows].requires_grad_())
        sampler.observe(outputs, Y[rows], loss="gradient")
        step(outputs, x, Y[rows])
    return residuals_of(sampler), (model(X).softmax(1) - torch.eye(4)[Y]).detach()


def is_cross_entropys(step):
    return cosine_similarity(*residuals_after(step)).min() > 0.9999


@pytest.mark.parametrize("name", OTHER_PASSES)
def test_another_differentiation_before_the_loss_is_not_its_gradient(name):
    def step(outputs, x, y):
        OTHER_PASSES[name](outputs, x)
        cross_entropy(outputs, y).backward()

    assert is_cross_entropys(step)


def test_nor_is_one_after_it_or_a_vectorised_one_alone():
    def step(outputs, x, y):
        cross_entropy(outputs, y).backward(retain_graph=True)
        grad(outputs.sum(), x)

    assert is_cross_entropys(step)
    assert residuals_after(lambda out, x, _: grad(out, x, EYES, is_grads_batched=True))[0] is None


def test_a_loss_that_is_differentiated_by_autograd_grad_is_heard():
    assert is_cross_entropys(lambda out, x, y: grad(cross_entropy(out, y), x))


def test_the_hooks_of_a_tensor_that_is_refilled_do_not_pile_up():
    sampler, static = MMDBatchSampler(X, 20), torch.nn.Linear(6, 4)(X[:20])
    for rows in sampler:
        sampler.observe(static, Y[rows], loss="gradient")
    assert len(static._backward_hooks) == 1


@pytest.mark.parametrize(
    ("targets", "loss"), [(Y, "auto"), (X[:, :4], "mse"), (X[:, :4].sign().relu(), "bce")]
)
def test_only_the_gradient_leaves_a_hook(targets, loss):
    outputs = torch.nn.Linear(6, 4)(X)
    MMDBatchSampler(X, 20).observe(outputs, targets, loss=loss, indices=range(400))
    assert not outputs._backward_hooks


def test_a_compiled_step_with_its_backward_pass_has_one_break():
    sampler, model, graphs = MMDBatchSampler(X, 20), torch.nn.Linear(6, 2000), []

    @torch.compile(backend=lambda graph, _: graphs.append(graph) or graph.forward)
    def step(x, y):
        sampler.observe(outputs := model(x), y, loss="gradient")
        cross_entropy(outputs, y).backward()

    for rows in sampler:
        step(X[rows], Y[rows])
    assert len(graphs) == 2 and residuals_of(sampler).isfinite().all()
