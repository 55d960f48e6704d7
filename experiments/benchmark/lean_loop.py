"""The sampler's seconds in a training loop that wastes none, on Covertype and one core of Linux.

Each run is this file as a script, so that it can import mmdbatch from another checkout.
"""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import cross_entropy

from mmdbatch import MMDBatchSampler
from train.config import Config
from train.data import load
from train.models import make_model
from train.optimizers import make_optimizer, rate_factor

_EPOCHS, _BATCH_SIZE, _RATE, _SEEDS = 12, 128, 0.01, 5


def compared(root: str, baseline: str = "") -> list[list[str]]:
    """Medians over the seeds. The methods take turns, so a machine that drifts favours none."""
    here = Path(__file__).parents[2]
    methods = {"shuffling": (here, "shuffle"), "keep=0.5, rounds=4": (here, "mmd")}
    if baseline:
        methods["the same in the baseline"] = Path(baseline).resolve(), "mmd"
    runs = [[_apart(root, *each, seed) for each in methods.values()] for seed in range(_SEEDS)]
    medians, errors = np.median(runs, 0), np.mean(runs, 0)[:, -1]
    return [
        [
            name,
            f"{total:.2f}",
            f"{total / medians[0, 0]:.2f}",
            f"{ours:.2f}",
            f"{memory:.0f}",
            f"{error:.2f}",
        ]
        for name, (total, ours, memory, _), error in zip(methods, medians, errors, strict=True)
    ]


def _apart(root: str, checkout: Path, method: str, seed: int) -> list[float]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", __file__, root, method, str(seed)]
    found: list[float] = json.loads(subprocess.check_output(command, env=environment))
    return found


def measured(root: str, method: str, seed: int) -> list[float]:
    """All seconds, those in the sampler, the peak MB, and the test error in %."""
    data = load(Config(dataset="covertype", model="table-mlp", root=root))
    (inputs, labels), (test_inputs, test_labels) = data.train.tensors, data.test.tensors
    torch.manual_seed(seed)
    model = make_model("table-mlp", data.shape, data.n_outputs)
    optimizer = make_optimizer("adamw", model.parameters(), _RATE)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of reading the table
    started = time.perf_counter()
    sampler = None
    if method == "mmd":
        sampler = MMDBatchSampler(data.train, _BATCH_SIZE, keep=0.5, rounds=4, seed=seed)
    for epoch in range(_EPOCHS):
        batches = sampler or torch.randperm(len(inputs)).split(_BATCH_SIZE)
        for step, batch in enumerate(batches):
            done = (epoch + (step + 0.5) / len(batches)) / _EPOCHS
            optimizer.param_groups[0]["lr"] = _RATE * rate_factor("one-cycle", done)
            rows = torch.from_numpy(np.asarray(batch))
            outputs, targets = model(inputs[rows]), labels[rows]
            if sampler is not None:
                sampler.observe(outputs, targets)
            optimizer.zero_grad()
            cross_entropy(outputs, targets).backward()
            optimizer.step()
    seconds = time.perf_counter() - started
    memory = int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3
    error = float((model(test_inputs).argmax(1) != test_labels).float().mean())
    return [seconds, sampler.stats["seconds"] if sampler else 0, memory, 100 * error]


if __name__ == "__main__":
    print(json.dumps(measured(sys.argv[1], sys.argv[2], int(sys.argv[3]))))
