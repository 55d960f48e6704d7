"""keep: which samples an epoch holds."""

import warnings

import numpy as np
import pytest
import torch
from helpers.batches import flat, gaussian_kernel, ratio, seeded_sampler
from helpers.sample_data import blobs, digits
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from torch.nn.functional import one_hot

from mmdbatch import Kernel
from mmdbatch.planning.selection import favour, visit_rates
from mmdbatch.planning.sharpness import Sharpness

pytestmark = pytest.mark.filterwarnings("ignore:The last batch", "ignore:drop_last=True leaves")
X, Y = map(torch.tensor, blobs(240))
SURE = 12.0 * one_hot(Y)


def make(data=X, batch_size=24, **options):
    return seeded_sampler(data, batch_size, **{"labels": Y, "keep": 0.5, **options})


def sharp_rates(scores, classes, size):
    return visit_rates(favour(scores, Sharpness(), 0.1), classes.numpy(), [(slice(None), size)])


def served(sampler, logits, targets, epochs, **options):
    """Epochs × samples: whether each was served."""
    table = np.zeros((epochs, len(targets)), bool)
    for row in table:
        for rows in sampler:
            sampler.observe(logits[rows], targets[rows], **options)
            row[rows] = True
    return table


@pytest.mark.filterwarnings("ignore:With keep")
@settings(max_examples=60)
@given(st.integers(4, 90), st.integers(1, 20), st.floats(0.15, 0.99), st.booleans(), st.booleans())
def test_every_epoch_has_its_size_and_all_are_served_first(
    n, batch_size, keep, drop_last, feedback
):
    x, labels = blobs(n)
    sampler = make(x, batch_size, labels=labels, keep=keep, drop_last=drop_last)
    size = round(keep * n) - drop_last * (round(keep * n) % batch_size)
    logits, first_pass, counts = 4 * torch.randn(n, 3), -(-n // max(size, 1)), np.zeros(n)
    for epoch in range(first_pass + 2 if size else 1):
        batches = list(sampler)
        assert len(batches) == len(sampler) == -(-size // batch_size)
        assert len(set(flat(batches))) == len(flat(batches)) == size
        counts[flat(batches)] += 1
        assert epoch + 1 < first_pass or counts.all()
        assert feedback or np.ptp(counts) <= 1
        for rows in batches * feedback:
            sampler.observe(logits[rows], labels[rows])


def test_ranks_divide_the_kept_samples():
    shards = [list(make(keep=0.4, num_replicas=2, rank=rank)) for rank in range(2)]
    assert len(shards[0]) == len(shards[1]) == 2 and len(set(flat(flat(shards)))) == 96


def test_without_feedback_it_warns_once_and_depends_on_the_epoch_alone():
    sampler, other = make(keep=0.7), make(keep=0.7)
    with pytest.warns(UserWarning, match="observe") as caught:
        epochs = [list(sampler) for _ in range(6)]
    assert len(caught) == 1
    other.set_epoch(5)
    assert list(other) == epochs[5]


def forms(logits, classes):
    """The same predictions, as each kind of loss gets them."""
    wide = torch.nn.functional.pad(logits, (0, 997), value=-30)
    return {
        "classes": (logits, classes),
        "soft targets": (logits, 0.9 * one_hot(classes) + 0.1 / 3),
        "smoothed model": ((0.9 * logits.softmax(1) + 0.1 / 3).log(), classes),
        "a thousand classes": (wide, classes),
        "tokens": (logits[:, None].expand(-1, 5, -1), classes[:, None].expand(-1, 5)),
        "pixels": (
            logits[..., None, None].expand(-1, -1, 4, 4),
            classes[:, None, None].expand(-1, 4, 4),
        ),
        "bce": (2 * logits - logits.amax(1, keepdim=True), one_hot(classes).float()),
    }


@pytest.mark.parametrize("form", forms(SURE, Y))
def test_uncertain_samples_come_more_often_and_mislabelled_ones_do_not(form):
    logits = SURE.clone()
    logits[:60] = 0
    logits[60:90] = logits[60:90].roll(1, 1)
    loss = "bce" if form in ("bce", "one output") else "cross_entropy"
    rates = served(make(), *forms(logits, Y)[form], 14, loss=loss)[2:].mean(0)
    assert rates[:60].min() > 0.9 and rates[60:90].mean() < 1.25 * rates[90:].mean() < 0.5


def test_rates_follow_their_definition_and_visits_follow_the_rates():
    logits = torch.rand(240, 1) * 6 * one_hot(Y)
    scores = (1 - logits.softmax(1).square().sum(1)).numpy()
    excess = (scores - np.quantile(scores, 0.1)).clip(0)
    weights = 0.9 * excess / excess.mean() + 0.1
    rates = np.minimum(1, brentq(lambda c: np.minimum(1, c * weights).sum() - 120, 0, 99) * weights)
    assert sharp_rates(scores, Y, 120) == pytest.approx(rates, abs=1e-5)
    assert abs(served(make(), logits, Y, 42)[2:].sum(0) - 40 * rates).max() < 2


@pytest.mark.parametrize("keep", [0.5, 0.2])
def test_no_sample_waits_longer_than_twenty_over_keep_epochs(keep):
    logits = SURE * (torch.arange(240) % 3 == 0)[:, None]
    table = served(make(batch_size=240, keep=keep), logits, Y, int(45 / keep))
    gaps = [np.diff(np.flatnonzero([True, *column, True])).max() for column in table.T]
    assert 5 / keep < max(gaps) <= 20 / keep


def test_a_rare_class_that_is_confidently_wrong_does_not_starve():
    labels = (torch.arange(240) < 6).long()
    logits = torch.randn(240, 2)
    logits[:6] = torch.tensor([20.0, 0])
    assert served(make(labels=labels), logits, labels, 22)[2:, :6].mean() > 0.4


@pytest.mark.parametrize("kernel", [Kernel(), Kernel(rank=200)], ids=["exact", "nystrom"])
def test_the_choice_is_far_closer_to_the_weighted_set_than_a_draw(kernel):
    x, labels = digits(1500)
    labels = torch.tensor(labels)
    logits = 2 * torch.randn(1500, 10) + 6 * one_hot(labels)
    delta = (logits.softmax(1) - one_hot(labels)).numpy()
    gram = gaussian_kernel(x) * (delta @ delta.T + 0.16 * np.square(delta).sum(1).mean())
    rates = sharp_rates((1 - logits.softmax(1).square().sum(1)).numpy(), labels, 750)
    wide = np.tile(x.reshape(1500, 64), 3)  # the same kernel, with a thorough solve
    sampler = make(wide, 50, labels=labels, kernel=kernel, solver="admm")
    errors = served(sampler, logits, labels, 6)[2:] - rates
    assert np.mean([e @ gram @ e for e in errors]) < 0.2 * (rates * (1 - rates)) @ gram.diagonal()
    order = flat(sampler)
    assert ratio(x[order], np.arange(750).reshape(-1, 50)) < 0.6


def test_headroom_tells_spread_uncertainty_from_concentrated():
    found = []
    for logits in (SURE * (torch.arange(240) % 4 > 0)[:, None], torch.zeros(240, 3)):
        sampler = make()
        served(sampler, logits, Y, 1)
        assert sampler.headroom is None
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            served(sampler, logits, Y, 2)
        found.append(sampler.headroom)
    assert found == pytest.approx([1, 0], abs=0.01)


@pytest.mark.parametrize("keep", [0, 1.5, True, "half", float("nan"), 0.001])
def test_bad_keep(keep):
    with pytest.raises(ValueError, match="keep"):
        make(keep=keep)
