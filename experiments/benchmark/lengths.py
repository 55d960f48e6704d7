"""`lengths=`, `max_tokens=` and `groups=`: the padding, how runs of batches look, and the cost."""

from __future__ import annotations

import itertools
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mmdbatch import MMDBatchSampler, MMDBuffer, mmd_ratio
from mmdbatch.support.arrays import Ints
from mmdbatch.support.randomness import seeded
from train.data.files import read_text

from .costs import four_epochs, on_one_core

Rows = list[list[str]]
RANKS = (2, 4, 8)
_SELECTING: dict[str, Any] = {"keep": 0.5, "rounds": 4}
_BATCH_SIZE, _RUN = 32, 16


def padding(root: str) -> Rows:
    """On Shakespeare's speeches, in words. Also the slowest rank's tokens over the ranks' mean."""
    words = _speeches(root)
    methods = {
        "shuffling": {},
        "lengths=": {"lengths": words},
        "lengths=, keep=0.5, rounds=4": {"lengths": words, **_SELECTING},
    }
    rows = []
    for name, settings in methods.items():
        padded, real = _tokens(words, settings, 1)
        on_ranks = (_tokens(words, settings, ranks)[0] for ranks in RANKS)
        waits = (f"{each.max(0).sum() / each.mean(0).sum():.2f}" for each in on_ranks)
        rows.append([name, f"{padded.sum() / real:.2f}", *waits])
    samples = iter(seeded(0).permutation(words).tolist())
    batches = MMDBuffer(samples, _BATCH_SIZE, features=None, labels=None, lengths=int).batches
    padded_by_the_buffer = sum(len(batch) * max(batch) for batch in batches)
    rows.append(["MMDBuffer", f"{padded_by_the_buffer / words.sum():.2f}", *[""] * len(RANKS)])
    return rows


def _speeches(root: str) -> Ints:
    speeches = read_text(Path(root) / "text" / "tinyshakespeare.txt").split("\n\n")
    return np.array([len(speech.split()) for speech in speeches])


def _tokens(words: Ints, settings: dict[str, Any], ranks: int) -> tuple[Ints, int]:
    """The padded tokens of each rank in each step of five seeds' epochs, and all the real ones."""
    padded, real = [], 0
    for rank in range(ranks):
        options: dict[str, Any] = settings | {"features": None, "num_replicas": ranks, "rank": rank}
        samplers = (MMDBatchSampler(words, _BATCH_SIZE, seed=k, **options) for k in range(5))
        batches = [words[batch] for sampler in samplers for batch in sampler]
        padded.append([len(batch) * batch.max() for batch in batches])
        real += int(np.concatenate(batches).sum())
    return np.array(padded), real


def runs(root: str) -> Rows:
    """The MMD ratio of runs of steps, where the length goes with one of four classes."""
    rng, n, rows = seeded(0), 16 * _RUN * _BATCH_SIZE, []
    labels = rng.integers(4, size=n)
    features = rng.normal(size=(n, 8)) + 3 * np.eye(8)[labels]
    for name, noise in (("the length goes with the class", 0.5), ("it decides the class", 0.1)):
        lengths, ratios = np.exp(2 + 0.7 * labels + noise * rng.normal(size=n)), []
        for settings in ({"features": None, "labels": None}, {"lengths": lengths}):
            sampler = MMDBatchSampler(features, _BATCH_SIZE, **{"labels": labels} | settings)
            epochs = [np.reshape(list(sampler), (-1, _RUN * _BATCH_SIZE)) for _ in range(10)]
            ratios.append(np.mean([mmd_ratio(features, each) for each in epochs]))
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
    return rows


def scaling(root: str) -> Rows:
    """On one core: the set-up and four epochs with keep=0.5 and four rounds, at batch 32."""
    rows = []
    for features, n in itertools.product(("auto", None), (100_000, 1_000_000)):
        epochs = partial(four_epochs, n, _BATCH_SIZE, rounds=4, features=features)
        lengths = np.ceil(seeded(0).lognormal(2.8, 1.0, n))
        plain, grouped = (on_one_core(partial(epochs, lengths=each)) for each in (None, lengths))
        seconds = f"{plain:.1f}", f"{grouped:.1f}", f"{grouped / plain:.2f}"
        rows.append([f"{n:,}", f"features={features}", *seconds])
    return rows


def fill(root: str) -> Rows:
    """The share of the budget that real tokens fill, on average, in an epoch."""
    drawn = np.ceil(seeded(0).lognormal(2.8, 1.0, 20_000)).clip(max=1024).astype(np.int64)
    variants: list[dict[str, Any]] = [{}, _SELECTING, {"num_replicas": 4, "rank": 0}]
    rows = []
    for name, lengths in (("speeches", _speeches(root)), ("log-normal", drawn)):
        for budget in (1024, 4096):
            shared: dict[str, Any] = {
                "features": None,
                "labels": None,
                "max_tokens": budget,
                "seed": 0,
            }
            epochs: list[Any] = [
                [
                    lengths[batch]
                    for batch in MMDBatchSampler(lengths, 1024, lengths=lengths, **shared, **each)
                ]
                for each in variants
            ]
            samples = iter(seeded(0).permutation(lengths).tolist())
            epochs.append(list(MMDBuffer(samples, 1024, 4, lengths=int, **shared).batches))
            shares = (np.mean(list(map(np.sum, each))) / budget for each in epochs)
            rows.append([name, f"{budget:,}", *(f"{share:.2f}" for share in shares)])
    return rows


def in_cells(root: str) -> Rows:
    """On one core: as `scaling`, with a budget of about as many steps, or with ten groups."""
    rows = []
    for features, n in itertools.product(("auto", None), (100_000, 400_000)):
        lengths, groups = (
            np.ceil(seeded(0).lognormal(2.8, 1.0, n)).clip(max=1000),
            seeded(1).integers(10, size=n),
        )
        budget = {"batch_size": 1024, "lengths": lengths, "max_tokens": 1000}
        variants: list[dict[str, Any]] = [
            {"lengths": lengths},
            budget,
            {"groups": groups},
            budget | {"groups": groups},
        ]
        epochs = partial(four_epochs, n, batch_size=_BATCH_SIZE, rounds=4, features=features)
        times = [[on_one_core(partial(epochs, **each)) for each in variants] for _ in range(3)]
        alone, *others = np.min(times, 0)
        ratios = (f"{each / alone:.2f}" for each in others)
        rows.append([f"{n:,}", f"features={features}", f"{alone:.1f}", *ratios])
    return rows
