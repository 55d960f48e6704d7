"""Data and losses on which selection or class balance would silently harm."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

from mmdbatch import MMDBatchSampler
from mmdbatch.planning.sharpness import agreement

N = 2000
X = torch.randn(N, 4, generator=torch.manual_seed(0))
SELECTING = {"keep": 0.5, "rounds": 4}


def neighbours(x):
    return MMDBatchSampler(x, 50, **SELECTING)._run.planner.geometry.some_neighbours


def run(sampler, outputs, targets, loss=None, epochs=3):
    """`outputs` and `targets` are functions of the rows."""
    for _ in range(epochs):
        for rows in sampler:
            found, wanted = outputs(rows).requires_grad_(loss is not None), targets(rows)
            sampler.observe(found, wanted, loss="mse" if wanted.is_floating_point() else "auto")
            if loss is not None:
                loss(found, wanted).backward()
    return repr(sampler)


def test_noise_that_overlapping_windows_share_is_no_agreement():
    series, noise = lfilter([0.3], [1, -0.95], np.random.randn(2, 8024))
    windows = torch.tensor(series).float().unfold(0, 24, 1)[:8000].contiguous()
    found = neighbours(windows)
    assert abs(agreement(noise[found, None].astype("f4"), found, False)) < 0.04


def test_noise_that_copies_share_is_no_agreement():
    rows = np.random.permutation(np.arange(4 * N) % N)
    found, noise = neighbours(X[rows]), np.random.randn(N, 1).astype("f4")
    assert abs(agreement(noise[rows][found], found, False)) < 0.05
    assert agreement(X[rows, :1].numpy()[found], found, False) > 0.7


def test_with_weights_the_agreement_is_that_of_the_weighted_set():
    y = (torch.rand(N) < 0.1).long()
    sampler = MMDBatchSampler(X, 50, labels=y, weights="balanced", **SELECTING)
    run(sampler, lambda rows: torch.zeros(len(rows), 2), lambda rows: y[rows])
    assert abs(sampler.stats["agreement"]) < 0.06


def test_neighbours_that_never_agreed_lead_to_no_advice_on_the_run(caplog):
    y = torch.arange(N) % 2
    sampler = MMDBatchSampler(X[:, :1], 50, labels=y, **SELECTING)
    run(sampler, lambda rows: torch.zeros(len(rows), 2), lambda rows: y[rows], epochs=4)
    assert caplog.text.count("uninformative") == 1 and "shorter run" not in caplog.text


@pytest.mark.parametrize("shape", [(1,), (2,), (3, 8, 8)])
@pytest.mark.parametrize("labels", [None, torch.arange(N) % 3], ids=["plain", "conditional"])
def test_targets_that_are_drawn_anew_are_never_selected_by(shape, labels):
    if labels is not None and shape == (1,):
        shape = (5,)  # one target for each sample would be taken for its label

    def noise(rows):
        return torch.randn(len(rows), *shape)

    sampler = MMDBatchSampler(X, 50, labels=labels, **SELECTING)
    with pytest.raises(RuntimeError, match=r"indices=.*diffusion, use keep=1"):
        run(sampler, noise, noise, epochs=3)
    with warnings.catch_warnings(action="error"):
        run(MMDBatchSampler(X, 50, labels=labels), noise, noise)


@pytest.mark.filterwarnings("error")
def test_logits_of_rare_classes_are_not():
    ids, logits = torch.arange(N) // 10, torch.randn(N, 200)
    sampler = MMDBatchSampler(X, 32, labels=ids, features=None, **SELECTING)
    loss = torch.nn.functional.cross_entropy
    assert "selection at" in run(sampler, lambda r: logits[r], lambda r: ids[r], loss)


def test_assigning_weights_is_refused():
    with pytest.raises(AttributeError, match="new sampler with weights="):
        MMDBatchSampler(X, 50, features=None).weights = torch.ones(N)


@pytest.mark.parametrize("position", [0, 2, -2, -4])
def test_a_labels_position_counts_the_weights_column_too(position):
    rows = np.arange(200)
    frame = pd.DataFrame({"a": rows % 2, "w": 1.0 + rows % 5, "b": rows % 3, "x": np.sin(rows)})
    sampler = MMDBatchSampler(frame, 20, labels=position, weights="w")
    assert f"{frame.columns[position]!r} →" in repr(sampler)


def test_balanced_weights_warn_of_ignored_labels():
    labels = np.where(np.arange(N) < 20, -100, np.arange(N) % 2)
    with pytest.warns(UserWarning, match="20 samples have the label -100"):
        MMDBatchSampler(X, 50, labels=labels, weights="balanced", features=None)


def test_epochs_that_end_early_without_feedback_leave_no_weighted_sample_out():
    sampler = MMDBatchSampler(X[:320], 10, weights=np.ones(320), features=None, **SELECTING)
    seen = {row for _ in range(60) for rows in itertools.islice(sampler, 8) for row in rows}
    assert len(seen) == 320


def test_windows_are_not_called_pixels():
    assert "(windows of a series)" in repr(MMDBatchSampler(torch.randn(100, 24, 3), 10))
    assert "(pixels)" in repr(MMDBatchSampler(torch.randn(100, 8, 8), 10))
