"""The runs whose files are in v4-cecc4e3/. That commit wrote them, by running this as a script."""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from runs_of_version_2 import X, Y
from torch.nn.functional import binary_cross_entropy_with_logits

from mmdbatch import MMDBatchSampler, partition

EPOCHS, SMOOTHED = 6, 0.05 + 0.9 * (Y[:, None] == 0)
# The sampler's options, and the step after which its state was saved. A round has two steps.
STATES = {
    "several-losses-possible": ({}, 3),
    "several-losses-and-a-plan-pending": ({"rounds": 2}, 6),
    "lengths": ({"lengths": 1 + np.arange(120) % 17}, 27),
    "weights": ({"weights": 1 + np.arange(120) % 5}, 27),
    "no-warmup": ({"warmup": 0}, 11),
}


def make(**options):
    return MMDBatchSampler(X, 8, labels=None, keep=0.5, **{"rounds": 4} | options)


def steps(sampler, **options):
    """Smoothed binary targets leave the loss open until their gradients have voted."""
    while sampler.epoch < EPOCHS:
        for rows in sampler:
            outputs = (X[rows, :1] / 101).requires_grad_()
            sampler.observe(outputs, SMOOTHED[rows], **options)
            binary_cross_entropy_with_logits(outputs, SMOOTHED[rows]).backward()
            yield rows


def write(folder):
    batches = {}
    for name, (options, done) in STATES.items():
        sampler, batches[name] = make(**options), []
        for rows in steps(sampler):
            batches[name].append(rows)
            if len(batches[name]) == done:
                torch.save(sampler.state_dict(), folder / f"{name}.pt")
    (made := partition(X, 8, labels=Y)).save(folder / "partition.npz")
    (folder / "batches.json").write_text(json.dumps(batches | {"partition": made.batches}))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
