"""observe() is told the loss, and selects only where that is safe."""

import gc
import warnings
import weakref

import pytest
import torch
from helpers.linear_training import (
    CLASSES,
    N,
    Unlisted,
    X,
    epochs,
    rows_of,
    sampler_of,
    selects,
    takes_equal_turns,
    train,
)
from helpers.states import residuals_of, through_a_file
from torch import nn
from torch.nn import functional as F

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
bce = F.binary_cross_entropy_with_logits
LEVELS = torch.tensor([0.1, 0.5, 0.9])
NOISE = torch.randn(N, generator=torch.Generator().manual_seed(2))
REAL = (0.5 * X[:, 0] + NOISE) / 1.12
COUNTS = torch.poisson((0.5 * X[:, 0] + 1).exp(), torch.Generator().manual_seed(3))
GRADES = torch.bucketize(X[:, 0].contiguous(), torch.tensor([-0.84, -0.25, 0.25, 0.84]))
POSITIVE = (X[:, :1] > 0).float()
NEAR, FAR = X[:, 0].abs() < 0.3, X[:, 0].abs() > 1.2


def pinball(outputs, y, levels=LEVELS):
    over = y[:, None] - outputs
    return torch.maximum(levels * over, (levels - 1) * over).mean()


def gaussian(outputs, y):
    return F.gaussian_nll_loss(outputs[:, 0], y, outputs[:, 1].exp())


def cox(outputs, events):
    """The batch's order stands for the order in time."""
    return ((outputs.logcumsumexp(0) - outputs) * events).mean()


def focal(outputs, y):
    losses = F.cross_entropy(outputs, y, reduction="none")
    return ((1 - (-losses).exp()) ** 2 * losses).mean()


def distilled(outputs, y):
    teacher = (3 * F.one_hot(y, 4) + torch.randn(len(y), 4)).div(2).softmax(1)
    return 3.6 * F.cross_entropy(outputs / 2, teacher) + 0.1 * F.cross_entropy(outputs, y)


OTHER_LOSSES = {
    "quantiles": (REAL, 3, pinball),
    "quantiles of counts": (COUNTS.long(), 3, pinball),
    "one quantile": (REAL, 1, lambda o, y: pinball(o, y, 0.8)),
    "gaussian": (REAL, 2, gaussian),
    "poisson": (COUNTS[:, None], 1, F.poisson_nll_loss),
    "ordinal": (GRADES, 4, lambda o, y: bce(o, (y[:, None] > torch.arange(4)).float())),
    "cox": ((NOISE[:, None] > 0.5).float(), 1, cox),
    "other shapes": (X[:, :2], 6, lambda o, y: F.mse_loss(o.view(-1, 2, 3).amax(2), y)),
}
SOFTMAX_LOSSES = {
    "plain": F.cross_entropy,
    "focal": focal,
    "weighted": lambda o, y: F.cross_entropy(o, y, weight=torch.tensor([1.0, 3, 1, 0.5])),
    "smoothed": lambda o, y: F.cross_entropy(o, y, label_smoothing=0.1),
    "distilled": distilled,
    "mixed": lambda o, y: 0.6 * F.cross_entropy(o, y) + 0.4 * F.cross_entropy(o, y.roll(1)),
}


def run(targets, width, loss, count=10, listed=True, observe=None, named="auto", **settings):
    data = rows_of(targets) if listed else Unlisted(rows_of(targets))
    sampler = sampler_of(data, **settings if listed else {"features": None})

    def told(outputs, y, _):
        observe(sampler, outputs, y) if observe else sampler.observe(outputs, y, loss=named)

    return sampler, *train(epochs(data, sampler, count), sampler, width, loss, told, lr=0.02)


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("name", OTHER_LOSSES)
def test_another_loss_takes_equal_turns(name, listed, caplog):
    sampler, _, visits = run(*OTHER_LOSSES[name], 6, listed, named="gradient")
    assert takes_equal_turns(visits) and "its gradient" in repr(sampler)
    assert "no selection" in repr(sampler) and caplog.text.count("take equal turns") == 1


def test_quantiles_are_not_biased():
    _, model, _ = run(*OTHER_LOSSES["quantiles"], 12, named="gradient")
    assert ((REAL[:, None] < model(X)).float().mean(0) - LEVELS).abs().max() < 0.04


@pytest.mark.parametrize("scale", [1, 2**16])
def test_the_gradient_is_the_residual_and_balances_the_batches(scale):
    outputs = (torch.tensor([-1.0, 0, 1]) + X[:, :3]).requires_grad_()
    true = torch.autograd.grad(pinball(outputs, REAL), outputs)[0]
    sampler, batches = sampler_of(X, labels=None), []
    for rows in (rows for _ in range(4) for rows in sampler):
        sampler.observe(step := outputs[rows], REAL[rows], loss="gradient")
        (scale * pinball(step, REAL[rows])).backward()
        batches.append(rows)
    assert F.cosine_similarity(residuals_of(sampler), true).min() > 0.9999
    noise = torch.stack([true[rows].mean(0) for rows in batches[-20:]]).var(0).sum()
    assert noise < 0.4 * true.var(0).sum() / 20


@pytest.mark.parametrize("features", ["auto", None])
@pytest.mark.parametrize("name", SOFTMAX_LOSSES)
def test_every_kind_of_cross_entropy_selects(name, features):
    sampler, _, visits = run(CLASSES, 4, SOFTMAX_LOSSES[name], 14, features=features)
    assert "cross-entropy" in repr(sampler) and "strength" in repr(sampler)
    assert selects(visits) or (name == "mixed" and not takes_equal_turns(visits))


@pytest.mark.parametrize("name", [*OTHER_LOSSES, "a quantile near the median"])
def test_selection_never_guesses_at_a_loss(name):
    problem = OTHER_LOSSES.get(name, (REAL, 1, lambda o, y: pinball(o, y, 0.55)))
    with pytest.raises(ValueError, match='loss="gradient"'):
        run(*problem, 1)
    sampler, _, visits = run(*problem, 3, keep=1, rounds=1)
    assert takes_equal_turns(visits) and residuals_of(sampler).isfinite().all()


def test_the_first_call_lists_the_names_and_records_nothing():
    names = 'loss="mse".*"bce".*"bce_on_probabilities".*"cross_entropy".*"gradient"'
    selecting, balancing = sampler_of(X), sampler_of(X, keep=1, rounds=1)
    residual = X[:, 0].clone().requires_grad_()
    for sampler, arguments in [
        (selecting, (residual, REAL)),
        (selecting, (residual,)),  # as of a physics-informed network: no sigmoid's logit
        (selecting, ((residual, residual), REAL)),
        (balancing, (residual.detach(), REAL)),
    ]:
        with pytest.raises(ValueError, match=names):
            sampler.observe(*arguments, indices=range(N))
        assert residuals_of(sampler) is None
    with pytest.raises(ValueError, match="not detached"):
        balancing.observe(residual.detach(), REAL, loss="gradient", indices=range(N))


def test_logits_between_0_and_1_are_believed_and_sigmoids_are_refused():
    sampler, rows = sampler_of(X), {"indices": range(N)}
    sampler.observe(torch.full((N, 1), 0.98), POSITIVE, loss="bce", **rows)
    assert sampler.scores.tolist() == pytest.approx([0.397] * N, abs=0.001)
    with pytest.raises(ValueError, match="bce_on_probabilities"):
        sampler.observe(X[:, :1].clone().requires_grad_().sigmoid(), POSITIVE, loss="bce", **rows)
    sampler.observe(X[:, :1].sigmoid(), POSITIVE, loss="bce", **rows)
    with pytest.raises(ValueError, match=r"whole pass.*bce_on_probabilities"):
        sampler.observe(X[:, :1].sigmoid(), POSITIVE, loss="bce", **rows)
    with pytest.raises(ValueError, match='For logits, pass loss="bce"'):
        sampler_of(X).observe(X[:, :1], POSITIVE, loss="bce_on_probabilities", **rows)


@pytest.mark.parametrize("listed", [True, False])
def test_smoothed_binary_targets_select_the_unsure(listed):
    def smoothed(sampler, outputs, y):
        sampler.observe(outputs, 0.9 * y + 0.05, loss="bce")

    sampler, _, visits = run(POSITIVE, 1, lambda o, y: bce(o, 0.9 * y + 0.05), 14, listed, smoothed)
    assert selects(visits, NEAR, FAR) and sampler.state_dict()["loss"] == "bce"


@pytest.mark.parametrize("features", ["auto", None])
@pytest.mark.parametrize(("mark", "named"), [(-1, -1), (-1, None), (7, 7), (torch.nan, None)])
def test_unknown_labels_are_skipped_one_by_one(mark, named, features):
    y = (X > 0).float().masked_fill(torch.rand(N, 6) < 0.4, mark)

    def masked(outputs, y):
        known = (y == 0) | (y == 1)
        return bce(outputs[known], y[known])

    def observe(sampler, outputs, y):
        sampler.observe(outputs, y, ignore_index=named, loss="bce")

    sampler, _, visits = run(y, 6, masked, 14, observe=observe, features=features)
    assert selects(visits, X.abs().mean(1) < 0.5, X.abs().mean(1) > 1.1)
    if features:
        assert torch.equal(residuals_of(sampler) != 0, (y == 0) | (y == 1))


@pytest.mark.parametrize("pack", [tuple, lambda heads: dict(zip("ab", heads, strict=True))])
def test_several_heads_give_their_gradients_side_by_side(pack):
    sampler, logits, values = sampler_of(X, labels=None), X[:, :4].clone(), X[:, 5].clone()
    for rows in (rows for _ in range(2) for rows in sampler):
        heads = logits.requires_grad_()[rows], values.requires_grad_()[rows]
        sampler.observe(pack(heads), (CLASSES[rows], REAL[rows]), loss="gradient")
        (F.cross_entropy(heads[0], CLASSES[rows]) + F.mse_loss(heads[1], REAL[rows])).backward()
    true = torch.column_stack([logits.grad, values.grad])
    assert F.cosine_similarity(residuals_of(sampler), true).min() > 0.9999


def test_a_named_loss_is_believed():
    def named(sampler, outputs, y):
        sampler.observe(outputs, y, loss="mse")

    sampler, _, visits = run(*OTHER_LOSSES["one quantile"], observe=named)
    assert sampler.state_dict()["loss"] == "mse" and not takes_equal_turns(visits)


def test_a_regression_without_features_is_not_biased_by_skewed_noise():
    y = 0.5 * X[:, :1] + torch.empty(N, 1).exponential_()
    with pytest.warns(UserWarning, match="bias.*equal turns") as caught:
        _, model, visits = run(y, 1, F.mse_loss, 12, features=None, named="mse")
    assert len(caught) == 1 and takes_equal_turns(visits) and abs((model(X) - y).mean()) < 0.12


def recipe_steps(recipe, sampler, name, targets, width, loss):
    """Each step's gradient of the weights. With no sampler, the batches are given."""
    torch.manual_seed(0)
    model, scaler = (
        nn.Linear(6, width),
        torch.amp.GradScaler("cpu", 2.0**24, enabled=recipe == "scaler"),
    )
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    observe = getattr(sampler, "observe", lambda *_, **__: None)

    def forward(rows):
        with torch.autocast("cpu", torch.float16, enabled=recipe == "scaler"):
            outputs = model(X[rows])
            observe(outputs, targets[rows], loss=name)
            return loss(outputs, targets[rows])

    forward = torch.compile(forward, backend="aot_eager") if recipe == "compiled" else forward
    for _ in range(2):
        batches = iter(sampler)
        for rows in batches:
            together = [rows, next(batches)] if recipe == "accumulated" else [rows]
            scaler.scale(sum(forward(torch.tensor(each)) for each in together)).backward()
            yield together, model.weight.grad.clone()
            scaler.step(optimizer), scaler.update(), optimizer.zero_grad()


@pytest.mark.parametrize("recipe", ["plain", "scaler", "accumulated", "compiled"])
@pytest.mark.parametrize("found", ["gradient", "cross_entropy"])
def test_any_recipe_gives_residuals_and_keeps_its_gradients(recipe, found):
    warnings.filterwarnings("ignore", "The .grad attribute")  # Dynamo reads it at any graph break
    problem = OTHER_LOSSES["quantiles"] if found == "gradient" else (CLASSES, 4, focal)
    sampler = sampler_of(X, labels=None, rounds=2)
    ours = list(recipe_steps(recipe, sampler, found, *problem))
    assert sampler.state_dict()["loss"] == found and residuals_of(sampler).isfinite().any()
    first_epoch = ours[: len(ours) // 2]
    plain = recipe_steps(
        recipe, [rows for each, _ in first_epoch for rows in each], found, *problem
    )
    for (_, observed), (_, alone) in zip(first_epoch, plain, strict=False):
        torch.testing.assert_close(observed, alone, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("shape", [(20, 4), (20, 4, 3000)])
@pytest.mark.parametrize("backward", [False, True])
def test_no_graph_is_kept_alive(shape, backward):
    sampler, weight = sampler_of(X, labels=None), torch.ones(shape, requires_grad=True)
    gc.disable()
    try:
        saved = torch.randn(shape)
        outputs, alive = weight * saved, weakref.ref(saved)
        sampler.observe(outputs, loss="gradient", indices=range(20))
        if backward:
            outputs.sum().backward(retain_graph=True)
        del saved, outputs
        assert alive() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("width", [100, 40_000])
@pytest.mark.parametrize("loss", ["mse", "gradient"])
def test_wide_outputs_are_read(width, loss):
    for _ in (sampler := sampler_of(X[:40], labels=None, rounds=1)):
        outputs, y = torch.randn(2, 20, 2, width // 2)
        sampler.observe(outputs.requires_grad_(), y, loss=loss)
        F.mse_loss(outputs, y).backward()
    assert residuals_of(sampler).isfinite().all(1).sum() == 20


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize("name", ["quantiles", "focal"])
def test_a_state_from_after_any_backward_pass_resumes_exactly(name, background):
    targets, width, loss = OTHER_LOSSES.get(name, (CLASSES, 4, focal))

    def steps(sampler):
        while sampler.epoch < 4:
            for rows in sampler:
                outputs = X[rows, :width].requires_grad_()
                sampler.observe(
                    outputs, targets[rows], loss="auto" if name == "focal" else "gradient"
                )
                loss(outputs, targets[rows]).backward()
                yield rows

    sampler, resumed = (sampler_of(X[:320], labels=None, background=background) for _ in "12")
    whole = [(rows, through_a_file(sampler.state_dict())) for rows in steps(sampler)]
    for done in (0, 1, 6, 7, 8, 15, 21):
        resumed.load_state_dict(whole[done][1])
        assert list(steps(resumed)) == [rows for rows, _ in whole[done + 1 :]]


@pytest.mark.parametrize("targets", [CLASSES[:20], CLASSES[:20].tolist()], ids=["tensor", "list"])
def test_a_list_with_an_entry_for_each_sample_is_not_several_heads(targets):
    sampler, logits = sampler_of(X, labels=None), X[:20, :4].clone().requires_grad_()
    sampler.observe(list(logits), targets, indices=range(20))
    assert sampler.state_dict()["loss"] == "cross_entropy"
    with pytest.raises(TypeError, match="scores="):
        sampler.observe({"mean": X[:20, 0]}, targets, indices=range(20))
