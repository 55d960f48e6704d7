"""observe() takes what the user has: outputs alone, scores, probabilities, or very many values."""

import numpy as np
import pytest
import torch
from helpers.sample_data import blobs
from helpers.states import residuals_of, table_of
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, one_hot
from torch.utils._python_dispatch import TorchDispatchMode

from mmdbatch import MMDBatchSampler

X, Y = map(torch.tensor, blobs(96))
LOGITS = 2 * torch.randn(96, 3, generator=torch.Generator().manual_seed(0))
BINARY = (Y > 0).float()


def table(*arguments, labels=None, **options):
    """Each sample's residual and score, after an epoch of these arguments."""
    sampler = MMDBatchSampler(X, 12, labels=labels)
    for rows in sampler:
        sampler.observe(*(each[rows] for each in arguments), **options)
    return table_of(sampler)


def visits(scores, epochs=22):
    sampler, counts = MMDBatchSampler(X, 12, keep=0.5), np.zeros(96)
    for epoch in range(epochs):
        for rows in sampler:
            sampler.observe(scores=scores[rows])
            counts[rows] += epoch >= 2
    return counts


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("outputs", "targets", "options"),
    [
        (LOGITS, Y, {}),
        (LOGITS[:, 0], BINARY, {"loss": "bce"}),
        (LOGITS, one_hot(Y).float(), {"loss": "bce"}),
        (torch.randn(96, 7, 3), torch.randint(3, (96, 7)), {"class_axis": -1}),
        (torch.randn(96, 3, 4, 5), torch.randint(3, (96, 4, 5)), {}),
    ],
)
def test_outputs_alone_give_the_same_scores(outputs, targets, options):
    alone = table(outputs, **options)
    assert alone.shape == (96, 1)
    assert torch.allclose(alone[:, 0], table(outputs, targets, **options)[:, -1], atol=1e-6)


def test_steps_with_and_without_targets_may_take_turns():
    sampler = MMDBatchSampler(X, 12)
    for step, rows in enumerate(sampler):
        sampler.observe(LOGITS[rows], Y[rows] if step % 2 else None)
    scores = table_of(sampler)[:, -1]
    assert torch.allclose(scores, table(LOGITS)[:, 0], atol=1e-6)


def test_outputs_alone_are_not_guessed_at():
    with pytest.raises(ValueError, match=r"no targets.*loss="):
        table(X[:, :2], labels=X[:, :2])
    with pytest.raises(ValueError, match="Pass the targets"):
        table(X[:, :2], loss="mse")
    with pytest.warns(UserWarning, match="class_axis") as caught:
        table(torch.randn(96, 7, 3))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("logits", "probabilities", "targets", "options"),
    [
        (LOGITS, LOGITS.softmax(1), Y, {}),
        (LOGITS, LOGITS.log_softmax(1), Y, {}),
        (LOGITS, LOGITS.softmax(1), 0.7 * one_hot(Y) + 0.1, {"loss": "cross_entropy"}),
        (LOGITS[:, 0], LOGITS[:, 0].sigmoid(), BINARY, {"loss": "bce"}),
        (LOGITS, LOGITS.sigmoid(), (X[:, :3] > 0).float(), {"loss": "bce"}),
        (LOGITS, LOGITS.sigmoid(), one_hot(Y).float(), {"loss": "bce"}),
        (LOGITS[:, 0], LOGITS[:, 0].sigmoid(), None, {"loss": "bce"}),
        (LOGITS, LOGITS.softmax(1), None, {}),
    ],
)
def test_probabilities_are_read_as_their_logits_are(logits, probabilities, targets, options):
    rest = [] if targets is None else [targets]
    expected = table(logits, *rest, **options)
    options = {"loss": "bce_on_probabilities"} if options.get("loss") == "bce" else options
    assert torch.allclose(table(probabilities, *rest, **options), expected, atol=1e-5)


@pytest.mark.parametrize("shift", [0, -5])
@pytest.mark.parametrize("broken", [1e30, torch.inf, torch.nan, -1e30])
def test_one_huge_or_broken_score_captures_nothing(broken, shift):
    scores = torch.linspace(0, 4, 96).square() + shift
    plain = visits(scores)
    scores[0] = broken
    assert plain[-24:].mean() > 4 * plain[:24].mean()
    assert abs(visits(scores) - plain)[1:].max() <= 2


def test_bad_scores_and_flattened_tokens_say_what_to_pass():
    sampler = MMDBatchSampler(X, 12)
    next(iter(sampler))
    with pytest.raises(ValueError, match='reduction="none"'):
        sampler.observe(scores=torch.tensor(1.0))
    with pytest.raises(TypeError, match="either outputs"):
        sampler.observe(LOGITS[:12], scores=LOGITS[:12, 0])
    with pytest.raises(RuntimeError, match="reshape flattened tokens"):
        sampler.observe(LOGITS, Y)


def test_steps_read_in_bulk_equal_steps_read_one_by_one():
    for targets, loss in ((Y, "auto"), ((X[:, :3] > 0).float(), "bce")):
        sampler = MMDBatchSampler(X, 12)
        for rows in torch.arange(96).split(7):
            sampler.observe(LOGITS[rows], targets[rows], indices=rows, loss=loss)
            sampler.state_dict()
        assert torch.equal(table_of(sampler), table(LOGITS, targets, loss=loss))


class Allocations(TorchDispatchMode):
    """The bytes of all new tensors."""

    total = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        if torch.is_tensor(result) and not function.is_view and not function._schema.is_mutable:
            self.total += result.nbytes
        return result


def large(kind):
    """Outputs whose uncertainty differs by sample, their targets, and their loss."""
    scale = torch.tensor([0.5, 1, 3, 9])
    if kind == "tokens":
        logits, targets = torch.randn(4, 256, 8000), torch.randint(8000, (4, 256))
        targets[:, :100] = -100
        return (logits * scale[:, None, None]).bfloat16().mT, targets, cross_entropy
    logits = torch.randn(4, 3, 512, 512) * scale[:, None, None, None]
    if kind == "pixels":
        return logits, torch.randint(3, (4, 512, 512)), cross_entropy
    return logits, torch.randint(2, logits.shape).float(), binary_cross_entropy_with_logits


@pytest.mark.parametrize("kind", ["tokens", "pixels", "masks"])
def test_large_outputs_are_sampled_in_less_memory_than_they_take(kind):
    (outputs, targets, _), sampler = large(kind), MMDBatchSampler(X[:4], 4)
    with Allocations() as allocations:
        sampler.observe(
            outputs, targets, indices=range(4), loss="bce" if kind == "masks" else "auto"
        )
    assert allocations.total < outputs.nbytes
    if kind == "masks":
        exact = (2 * outputs.sigmoid() * (-outputs).sigmoid()).flatten(1).mean(1)
    else:
        impurity = 1 - outputs.float().softmax(1).square().sum(1)
        exact = (impurity * (targets >= 0)).flatten(1).sum(1) / (targets >= 0).flatten(1).sum(1)
    scores = table_of(sampler)[:, -1]
    assert torch.allclose(scores, exact, atol=0.15 if kind == "tokens" else 0.01)


def test_a_short_answer_to_a_long_prompt_is_read_whole():
    logits, targets = torch.randn(4, 600, 30, requires_grad=True), torch.full((4, 600), -100)
    targets[:, 300:307] = torch.randint(30, (4, 7))
    cross_entropy(logits.mT, targets, reduction="sum").backward()
    sampler = MMDBatchSampler(X[:4], 4)
    sampler.observe(logits, targets, indices=range(4))
    assert torch.allclose(residuals_of(sampler), logits.grad.sum(1), atol=1e-5)
