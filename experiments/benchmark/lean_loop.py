"""The sampler's seconds in a training loop that wastes none, on a table and one core of Linux.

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
from typing import Any

import numpy as np
import torch
from torch.nn.functional import cross_entropy, mse_loss

from mmdbatch import MMDBatchSampler
from train.config import Config
from train.data import load
from train.models import make_model
from train.optimizers import make_optimizer, rate_factor

_BATCH_SIZE, _RATE, _SEEDS = 128, 0.01, 5
_HERE = Path(__file__).parents[2]
_SETTINGS: dict[str, dict[str, Any]] = {"selecting": {"keep": 0.5, "rounds": 4}, "defaults": {}}


def compared(root: str, baseline: str = "") -> list[list[str]]:
    """Medians over the seeds. The methods take turns, so a machine that drifts favours none."""
    methods = {"shuffling": (_HERE, "shuffle"), "keep=0.5, rounds=4": (_HERE, "selecting")}
    if baseline:
        methods["the same in the baseline"] = Path(baseline).resolve(), "selecting"
    runs = [
        [_apart(root, *each, "covertype", 12, seed) for each in methods.values()]
        for seed in range(_SEEDS)
    ]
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


def with_the_defaults(root: str) -> list[list[str]]:
    """Compare a sampler without settings or `observe` with shuffling, at equal steps."""
    rows = []
    for table, epochs in (("covertype", 6), ("casp", 12)):
        runs = np.array(
            [
                [
                    _apart(root, _HERE, method, table, epochs, seed)
                    for method in ("shuffle", "defaults")
                ]
                for seed in range(_SEEDS)
            ]
        )
        total, ours = np.median(runs[:, 1, :2], 0)
        errors = (f"{each.mean():.2f} ± {each.std(ddof=1):.2f}" for each in runs[:, :, -1].T)
        rows.append([f"{table}, {epochs}", *errors, f"{ours:.2f}", f"{ours / (total - ours):.2f}"])
    return rows


def _apart(
    root: str, checkout: Path, method: str, table: str, epochs: int, seed: int
) -> list[float]:
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-P", __file__, root, method, table, str(epochs), str(seed)]
    found: list[float] = json.loads(subprocess.check_output(command, env=environment))
    return found


def measured(root: str, method: str, table: str, epochs: int, seed: int) -> list[float]:
    """All seconds, those in the sampler, the peak MB, and the test error in %."""
    data = load(Config(dataset=table, model="table-mlp", root=root))
    (inputs, labels), (test_inputs, test_labels) = data.train.tensors, data.test.tensors
    torch.manual_seed(seed)
    model = make_model("table-mlp", data.shape, data.n_outputs)
    optimizer = make_optimizer("adamw", model.parameters(), _RATE)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak of reading the table
    started = time.perf_counter()
    sampler = None
    if method in _SETTINGS:
        sampler = MMDBatchSampler(data.train, _BATCH_SIZE, seed=seed, **_SETTINGS[method])
    for epoch in range(epochs):
        batches = sampler or torch.randperm(len(inputs)).split(_BATCH_SIZE)
        for step, batch in enumerate(batches):
            done = (epoch + (step + 0.5) / len(batches)) / epochs
            optimizer.param_groups[0]["lr"] = _RATE * rate_factor("one-cycle", done)
            rows = torch.from_numpy(np.asarray(batch))
            outputs, targets = model(inputs[rows]), labels[rows]
            if sampler is not None and sampler.keep < 1:
                sampler.observe(outputs, targets, loss="mse" if data.regression else "auto")
            optimizer.zero_grad()
            (mse_loss if data.regression else cross_entropy)(outputs, targets).backward()
            optimizer.step()
    seconds = time.perf_counter() - started
    memory = int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3
    outputs = model(test_inputs).detach()
    if data.regression:
        error = float(mse_loss(outputs, test_labels).sqrt())
    else:
        error = float((outputs.argmax(1) != test_labels).float().mean())
    return [seconds, sampler.stats["seconds"] if sampler else 0, memory, 100 * error]


if __name__ == "__main__":
    print(json.dumps(measured(sys.argv[1], sys.argv[2], sys.argv[3], *map(int, sys.argv[4:]))))
