"""Measurements beside the suites: a busy machine, a device's transfers, rounding and the choice."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import torch

from mmdbatch import MMDBatchSampler, partition
from mmdbatch.kernel.functions import gram
from mmdbatch.planning.selection import LEAST_FAVOUR, favour, visit_rates
from mmdbatch.planning.sharpness import sharpness
from mmdbatch.solvers import ADMM, Sweep, waves
from mmdbatch.solvers.problem import Problem
from mmdbatch.support.randomness import seeded

from . import costs, lean_loop, lengths
from .contenders import plausible_logits
from .workloads import resnet_sample_seconds, workload

Rows = list[list[str]]
_TRANSFERS = Path(__file__).parents[2] / "tests" / "simulated" / "transfers.py"


def under_load(root: str) -> Rows:
    """Seconds alone, and beside two processes that keep the cores busy as loader workers do."""
    features, classes, _ = workload("mnist", 20_000, root)
    jobs: dict[str, Callable[[], float]] = {
        "a ResNet-18 step": lambda: 256 * resnet_sample_seconds("mnist")
    }
    for solver, batch_size in (("admm", 128), ("admm", 256), ("sweep", 128)):
        sampler = MMDBatchSampler(features, batch_size, labels=classes, solver=solver)
        list(sampler)
        jobs[f"{solver}, batch {batch_size}"] = partial(_median_solve, sampler)
    alone = {name: job() for name, job in jobs.items()}
    with _busy_processes(2):
        busy = {name: job() for name, job in jobs.items()}
    return [
        [name, f"{alone[name]:.2f}", f"{busy[name]:.2f}", f"{busy[name] / alone[name]:.1f}"]
        for name in jobs
    ]


def transfers(root: str) -> Rows:
    report = subprocess.run([sys.executable, _TRANSFERS], capture_output=True, check=True).stdout
    return [[stage, *map(str, counts)] for stage, counts in json.loads(report).items()]


def registers(root: str) -> Rows:
    """Of the Triton kernel, and the bytes that it spills."""
    command = [sys.executable, "-m", "experiments.benchmark.registers"]
    rows = json.loads(subprocess.check_output(command))
    return [[str(w), str(warps), *(f"{a} / {b}" for a, b in each)] for w, warps, *each in rows]


def rounding(root: str) -> Rows:
    """How far the last X is from its rounding, and the MMD ratio that the factor sees."""
    features = workload("mnist", 60_000, root)[0]
    planner, rows = MMDBatchSampler(features, 256)._run.planner, []
    assert planner.geometry is not None
    factor = planner.geometry.block.factor
    problem = Problem.plain(factor, planner.layout.sizes, seeded(0))
    of_a_shuffle = float(factor.energies.sum()) / 2
    for steps in (1, 12, 24, 64):
        schedule = ADMM(iterations=steps).wave_schedule(problem)
        (built,) = waves.build([(problem, seeded(0))], schedule)
        ratio = problem.objective(built.assignment) / of_a_shuffle
        rows.append([str(steps), f"{built.gap:.2f}", f"{ratio:.4f}"])
    exact = Sweep().run(problem, seeded(0)).assignment
    return [*rows, ["exact assignments", "", f"{problem.objective(exact) / of_a_shuffle:.4f}"]]


def choice(root: str) -> Rows:
    """With the exact kernel, against an independent draw at the same rates. Mean of five epochs."""
    features, classes, _ = workload("mnist", 10_000, root)
    sampler, targets = (
        MMDBatchSampler(features, 128, labels=classes, keep=0.5),
        torch.from_numpy(classes),
    )
    logits = plausible_logits(targets, 10)
    sampler.observe(logits, targets, indices=np.arange(len(classes)))  # for all epochs
    scores = 1 - logits.softmax(1).square().sum(1)
    run = sampler._run
    assert run.planner.geometry is not None
    sharp = sharpness(run.recorder.read(), scores.numpy(), run.planner.geometry)
    weights = favour(scores.numpy(), sharp, LEAST_FAVOUR)
    whole = slice(None), len(classes) // 2
    rates = torch.from_numpy(visit_rates(weights, classes, [whole])).float()
    delta = logits.softmax(1) - torch.nn.functional.one_hot(targets)
    points = run.planner.geometry.points
    kernel = gram("gaussian", points, points).mul_(
        delta @ delta.T + 0.16 * delta.square().sum(1).mean()
    )
    epochs = [torch.tensor(list(sampler.sampler)).bincount(minlength=len(rates)) for _ in range(7)]
    errors = torch.stack(epochs[2:]) - rates
    ratio = (errors @ kernel * errors).sum(1).mean() / ((rates * (1 - rates)) @ kernel.diagonal())
    return [["10,000 MNIST images", f"{ratio:.3f}"]]


def fresh_buffers(root: str) -> Rows:
    """Time `partition` on new data, as PPO would call it in each iteration. The median of five."""

    def milliseconds(n: int, labelled: bool) -> float:
        rows, targets, started = torch.randn(n, 4), torch.randn(n), time.perf_counter()
        partition(rows, 256, labels=targets if labelled else None)
        return 1000 * (time.perf_counter() - started)

    return [
        [
            f"{n:,}",
            *(
                f"{np.median([milliseconds(n, each) for _ in range(5)]):.0f}"
                for each in (True, False)
            ),
        ]
        for n in (2048, 4096)
    ]


CONDITIONS: dict[str, tuple[Callable[[str], Rows], list[str]]] = {
    "under load": (under_load, ["20,000 MNIST images", "alone, s", "under load, s", "slowdown"]),
    "transfers": (
        transfers,
        [
            "simulated device, 20,000 samples",
            "waits",
            "uploads",
            "bytes fetched for each sample",
            "kernel launches",
        ],
    ),
    "rounding": (
        rounding,
        ["iterations", "squared distance to the rounding", "MMD ratio in the factor"],
    ),
    "choice": (choice, ["keep=0.5", "squared MMD / an independent draw's"]),
    "lean loop": (
        lean_loop.compared,
        ["Covertype", "seconds", "share", "in the sampler, s", "memory, MB", "test error, %"],
    ),
    "lean loop, defaults": (
        lean_loop.with_the_defaults,
        [
            "table, epochs",
            "shuffling, %",
            "defaults, %",
            "in the sampler, s",
            "of the model's time",
        ],
    ),
    "fresh buffers": (fresh_buffers, ["rows of four columns", "with targets, ms", "without, ms"]),
    "registers": (registers, ["stripe width", "warps", "sm_80", "sm_90", "gfx942"]),
    "observe": (
        costs.observing,
        ["outputs", "observe, ms", "beside it", "ms", "time ratio", "memory ratio"],
    ),
    "scaling": (
        costs.scaling,
        ["rounds", "batch", "50,000 samples, s", "500,000 samples, s", "ratio"],
    ),
    "stream": (costs.streaming, ["", "batches of Covertype", "seconds", "ms for each"]),
    "state": (costs.state_size, ["1.28 million samples, 1,000 classes: MB", "bytes a sample"]),
    "weights": (costs.with_weights, ["75,000 samples", "plain, s", "balanced, s", "ratio"]),
    "padding": (
        lengths.padding,
        ["speeches, batch 32", "padded / real", *(f"{n} ranks" for n in lengths.RANKS)],
    ),
    "fill": (
        lengths.fill,
        ["lengths", "budget", "plain", "keep=0.5, rounds=4", "4 ranks", "buffer"],
    ),
    "cells": (lengths.in_cells, ["samples", "settings", "lengths=, s", "budget", "groups", "both"]),
    "runs of batches": (lengths.runs, ["16 steps in a row", "shuffled", "lengths="]),
    "lengths": (lengths.scaling, ["samples", "settings", "plain, s", "lengths=, s", "ratio"]),
    "no features": (
        costs.without_features,
        ["10 million samples", "start", "a round", "bytes a sample"],
    ),
}


def _median_solve(sampler: MMDBatchSampler) -> float:
    times = []
    for _ in range(3):
        started = time.perf_counter()
        list(sampler)
        times.append(time.perf_counter() - started)
    return float(np.median(times))


@contextmanager
def _busy_processes(count: int) -> Iterator[None]:
    spin = "import time\nend = time.time() + 600\nwhile time.time() < end: pass"
    with ExitStack() as stack:
        for _ in range(count):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", spin])).kill)
        yield
