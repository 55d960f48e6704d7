"""The runs whose files are in v5/. Commit b4f0539 wrote them, by running this as a script."""

import itertools
import json
import os
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import runs_of_version_3
import torch
from runs_of_version_2 import X, Y
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.utils.data import TensorDataset
from torchdata.stateful_dataloader import StatefulDataLoader

from mmdbatch import MMDBatchSampler, MMDStream
from train.__main__ import main
from train.config import Config
from train.data import load
from train.models import Network

SMOOTHED = 0.05 + 0.9 * (Y[:, None] == 0)
# Samplers with no other settings than these, and the step after which each state was saved.
PLAIN_STATES = {"defaults": ({}, 19), "ending-in-a-trial": ({"keep": 0.5, "rounds": 2}, 6)}
# The stream's labels, and the batch of its second pass after which its state was saved.
STREAMS = {"stream-of-classes": (Y, 6), "stream-of-values": (X[:, :2].sin(), 9)}
# The keys that each run of the training command adds to CONFIG.
TABLE_RUNS = {"random": {"target": "age"}, "last": {"target": "sales", "split": "last"}}
CONFIG = {"dataset": "table", "table": "shops.csv", "model": "table-mlp", "batch_size": 16}


def plain(**options):
    return MMDBatchSampler(X, 8, labels=None, **options)


def stream(labels):
    return MMDStream(StatefulDataLoader(TensorDataset(X, labels, torch.arange(120)), 8), pool=4)


def rows_of(batches):
    return [batch[2].tolist() for batch in batches]


def write_table(path):
    """Three series, one below the other, in which every row stands twice."""
    rng, lines = np.random.default_rng(0), ["month,shop,sales,age"]
    for shop, month in itertools.product("abc", np.arange("2020-01", "2023-01", dtype="M8[M]")):
        lines += [f"{month},{shop},{rng.normal():.3f},{rng.integers(20, 50)}"] * 2
    path.write_text("\n".join(lines) + "\n")


def linear_model(name, shape, n_outputs, vocabulary):
    """The tables' own model would make checkpoints of a megabyte."""
    return Network(torch.nn.Identity(), shape[0], n_outputs)


def train_on_table(keys, epochs):
    """In the present directory, which holds the table."""
    Path("config.toml").write_text("".join(f"{k} = {v!r}\n" for k, v in (CONFIG | keys).items()))
    with patch("train.loop.make_model", linear_model):
        main(["config.toml", f"epochs={epochs}"])


def write(folder):
    runs_of_version_3.write(folder)
    batches = json.loads((folder / "batches.json").read_text())
    for name, (options, done) in PLAIN_STATES.items():
        sampler, batches[name] = plain(**options), []
        for rows in (rows for _ in range(2) for rows in sampler):
            if options:  # smoothed targets leave the loss open until their gradients have voted
                outputs = (X[rows, :1] / 101).requires_grad_()
                sampler.observe(outputs, SMOOTHED[rows])
                binary_cross_entropy_with_logits(outputs, SMOOTHED[rows]).backward()
            batches[name].append(rows)
            if len(batches[name]) == done:
                torch.save(sampler.state_dict(), folder / f"{name}.pt")
    for name, (labels, done) in STREAMS.items():
        list(loader := stream(labels))
        batches[name] = rows_of(itertools.islice(second := iter(loader), done))
        torch.save(loader.state_dict(), folder / f"{name}.pt")
        batches[name] += rows_of(second)
    os.chdir(folder)
    write_table(Path(CONFIG["table"]))
    for name, keys in TABLE_RUNS.items():
        train_on_table(keys, epochs=2)
        data = load(Config(**CONFIG, **keys))
        batches[f"held out, {name}"] = data.test.tensors[1].ravel().tolist()
    Path("config.toml").unlink()
    Path("batches.json").write_text(json.dumps(batches))


if __name__ == "__main__":
    write(Path(sys.argv[1]).resolve())
