"""One benchmark measurement. Each runs in a process of its own, so that peak memory is its own."""

from __future__ import annotations

import math
import re
import resource
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mmdbatch import MMDBatchSampler
from mmdbatch.diagnostics import unit_points
from mmdbatch.kernel.functions import gram
from mmdbatch.solvers import ADMM, NAMED, Solver, waves
from mmdbatch.solvers.engine import backends
from mmdbatch.solvers.problem import Outcome, Problem, Seeded
from mmdbatch.solvers.sweep import refined
from mmdbatch.support.arguments import check_name
from train.baselines import RandomSampler

_RELAXATIONS = ("admm", "lp", "shapeak", "projection")
Epoch = Callable[[int], Iterable[list[int]]]
Observer = Callable[[Any], None]


class _RefinementAlone(Solver):
    def run(self, problem: Problem, rng: np.random.Generator) -> Outcome:
        return refined(problem, Outcome(problem.start), rng)


class _InTorch(ADMM):
    """What a machine without a C compiler gets."""

    def in_waves(self, problems: list[Seeded]) -> list[Outcome]:
        steps = self.wave_schedule(problems[0][0])
        built = waves.build(problems, steps, backend=backends.load("torch"))
        return [Outcome(each.assignment) for each in built]


class _OneIteration(ADMM):
    """What rounding makes of the start."""

    must_converge = False


_OURS: dict[str, dict[str, Any]] = {
    **{name: {"solver": name} for name in NAMED},
    **{f"{name} alone": {"solver": replace(NAMED[name], refine=False)} for name in _RELAXATIONS},  # type: ignore[type-var]
    "refinement alone": {"solver": _RefinementAlone()},
    "mean matching": {"solver": "sweep", "kernel": "linear"},
    "admm, in torch": {"solver": _InTorch()},
    "admm, one iteration": {"solver": _OneIteration(iterations=1)},
    "admm, keep": {"keep": 0.5},
    "admm, keep, rounds": {"keep": 0.5, "rounds": 4},
    "admm, background": {"background": True},
    "admm, feedback, background": {"background": True},
    **{f"{name}, {kind}": {"solver": name} for name in NAMED for kind in ("labels", "feedback")},
}
METHODS = ("shuffle", "stratified", "kernel thinning", *_OURS)


def measure(path: Path, method: str, batch_size: int, epochs: int) -> dict[str, Any]:
    with np.load(path, allow_pickle=False) as stored:
        features, classes = stored["features"], stored["classes"]
    method = check_name("method", method, METHODS)
    started = time.perf_counter()
    epoch, observe = _set_up(method, features, classes, batch_size)
    setup, times, partitions = time.perf_counter() - started, [], []
    for rows in np.array_split(np.arange(len(classes)), -(-len(classes) // 8192)):
        observe(rows)
    untimed = 2 if "keep" in method else method.endswith("background")  # the first pass or solve
    first_solve = 0.0
    for number in range(epochs + untimed):
        started, training, batches = time.perf_counter(), 0.0, []
        for batch in epoch(number):
            batches.append(batch)
            if method.endswith("background"):  # a step that leaves the CPU idle, as a GPU's does
                fetched = time.perf_counter()
                first_solve = first_solve or fetched - started
                time.sleep(3 * first_solve * len(batch) / len(classes))
                observe(batch)
                training += time.perf_counter() - fetched
        times.append(time.perf_counter() - started - training)
        partitions.append(batches)
    return {
        "setup": setup,
        "seconds": float(np.median(times[-epochs:])),
        "memory": _peak_bytes(),
        "partitions": partitions[-epochs:],
    }


def plausible_logits(classes: torch.Tensor, width: int) -> torch.Tensor:
    """Those of a model that is mostly right."""
    logits = 2 * torch.randn(len(classes), width, generator=torch.manual_seed(int(classes.sum())))
    return logits + (6 + math.log(width)) * torch.nn.functional.one_hot(classes, width)


def _set_up(method: str, features: Any, classes: Any, batch_size: int) -> tuple[Epoch, Observer]:
    if method == "kernel thinning":
        return _kernel_thinning(features, batch_size), lambda rows: None
    sampler: RandomSampler | MMDBatchSampler
    feedback, width = "feedback" in method or "keep" in method, int(classes.max()) + 1

    def observe(rows: Any) -> None:
        if feedback and isinstance(sampler, MMDBatchSampler):
            targets = torch.from_numpy(classes[rows])
            sampler.observe(plausible_logits(targets, width), targets, indices=rows)

    def epoch(number: int) -> Iterable[list[int]]:
        sampler.set_epoch(number)
        return sampler

    if method in _OURS:
        labels = classes if feedback or method.endswith("labels") else None
        sampler = MMDBatchSampler(features, batch_size, labels=labels, **_OURS[method])
        # Factors are built when first read. That counts as set-up.
        geometry = sampler._run.planner.geometry
        assert geometry is not None
        _ = geometry.input_factor if feedback else geometry.block
    else:
        strata = classes if method == "stratified" else None
        sampler = RandomSampler(len(features), len(features), batch_size, classes=strata)
    return epoch, observe


def _kernel_thinning(features: Any, batch_size: int) -> Epoch:
    try:
        from goodpoints.kt import split_K
    except ImportError as error:
        raise ValueError('Kernel thinning needs goodpoints: pip install ".[bench]"') from error
    halvings = (len(features) // batch_size).bit_length() - 1
    if batch_size << halvings != len(features):
        raise ValueError("Kernel thinning needs n to be batch_size times a power of two")
    points = unit_points(features)
    kernel = gram("gaussian", points, points).double().numpy()
    return lambda number: split_K(kernel, halvings, seed=number).tolist()


def _peak_bytes() -> int:
    with suppress(OSError):  # on Linux, getrusage would report the parent's peak
        found = re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())
        if found:
            return 1024 * int(found[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak
