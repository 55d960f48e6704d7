"""Quality, time and memory of every way to make batches."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from mmdbatch.diagnostics import unit_points
from mmdbatch.kernel.ratio import RatioMeter
from mmdbatch.support.arguments import check_name
from mmdbatch.support.randomness import seeded
from train.metrics import sampled_ratio

from ..store import Store, fresh_processes, panels, table
from .conditions import CONDITIONS
from .contenders import METHODS, measure
from .workloads import peak_flops, resnet_sample_seconds, workload

_EXACT_LIMIT = 100_000  # the exact ratio takes time in n²


@dataclass
class Suite:
    name: str
    data: str
    n: int
    batch_size: int
    methods: list[str]
    epochs: int = 3


@dataclass
class Settings:
    suite: list[Suite]
    root: str = "data"
    only: list[str] = field(default_factory=list)  # names of suites and conditions
    conditions: list[str] = field(default_factory=list)
    baseline: str = ""  # another checkout, whose sampler takes turns with ours in the lean loop


class _Data:
    """Made only when a result is missing, and shared by the suites that use it."""

    def __init__(self, name: str, n: int, root: str, scratch: Path) -> None:
        self.key, self.root, self.path = (name, n), root, scratch / "data.npz"

    @cached_property
    def hog_seconds(self) -> float:
        features, classes, seconds = workload(*self.key, self.root)
        np.savez(self.path, features=features, classes=classes)
        return seconds

    @cached_property
    def points(self) -> torch.Tensor:
        with np.load(self.path, allow_pickle=False) as stored:
            return unit_points(stored["features"])

    @cached_property
    def meter(self) -> RatioMeter:
        return RatioMeter("gaussian", self.points)

    def measure(self, suite: Suite, method: str) -> dict[str, Any]:
        result: dict[str, Any] = {"hog": self.hog_seconds}
        with fresh_processes(1) as pool:
            result |= pool.submit(
                measure, self.path, method, suite.batch_size, suite.epochs
            ).result()
        partitions, rng = result.pop("partitions"), seeded(0)
        if suite.n <= _EXACT_LIMIT and "keep" not in method:
            ratios = [self.meter.ratio(batches) for batches in partitions]
        else:
            ratios = [
                sampled_ratio(self.points, batches, rng)
                for batches in partitions * (20 // len(partitions) + 1)
            ]
        return result | {"ratio": float(np.mean(ratios))}


def run(settings: Settings, store: Store) -> None:
    conditions = [check_name("condition", name, CONDITIONS) for name in settings.conditions]
    names = [suite.name.lower() for suite in settings.suite] + conditions
    wanted = [check_name("suite", name, names) for name in settings.only] or names
    suites = [suite for suite in settings.suite if suite.name.lower() in wanted]
    for method in (method for suite in suites for method in suite.methods):
        check_name("method", method, METHODS)
    flops = store.remember({"machine": "peak"}, peak_flops)
    parts = [
        f"Peak of a matrix product: {flops / 1e9:.0f} GFLOP/s on {torch.get_num_threads()} threads."
    ]
    figure, axes = panels(max(len(suites), 1), 3, "Quality against time")
    with tempfile.TemporaryDirectory() as scratch:
        data = None
        for suite, ax in zip(suites, axes, strict=False):
            if data is None or data.key != (suite.data, suite.n):
                data = _Data(suite.data, suite.n, settings.root, Path(scratch))
            key = {**vars(suite), "name": None, "methods": None}
            results = {
                method: store.remember(
                    {**key, "method": method}, partial(data.measure, suite, method)
                )
                for method in suite.methods
            }
            timer = partial(resnet_sample_seconds, suite.data)
            epoch = suite.n * store.remember({"resnet": suite.data == "cifar10-hog"}, timer)
            parts += _report(suite, results, epoch, flops)
            _plot(ax, suite, results)
    for name in (name for name in conditions if name in wanted):
        measure_it, header = CONDITIONS[name]
        more = {"baseline": settings.baseline} if name == "lean loop" else {}
        rows = store.remember(
            {"condition": name, **more}, partial(measure_it, settings.root, **more)
        )
        parts.append(table(header, rows))
    store.write_table(*parts)
    store.write_plot(figure)


def _report(suite: Suite, results: dict[str, Any], epoch: float, flops: float) -> list[str]:
    hog = max(result["hog"] for result in results.values())
    caption = f"{suite.name}: a ResNet-18 epoch takes {epoch:.0f} s."
    caption += f" HOG takes {hog:.1f} s." if hog else ""
    caption += " The ratio is an estimate." if suite.n > _EXACT_LIMIT else ""
    rows = [
        [
            method,
            f"{result['ratio']:.3f}",
            *(f"{result[key]:.2f} ({result[key] / epoch:.1%})" for key in ("setup", "seconds")),
            f"{result['seconds'] * flops / 1e9:,.0f}",
            f"{result['memory'] / 1e9:.1f}",
        ]
        for method, result in results.items()
    ]
    header = ["method", "MMD ratio", "set-up, s", "each epoch, s", "peak GFLOP spent", "memory, GB"]
    return [caption, table(header, rows)]


def _plot(ax: Any, suite: Suite, results: dict[str, Any]) -> None:
    for k, (method, result) in enumerate(results.items()):
        if not method.endswith("background"):  # a wait, not a solve time
            ax.plot(result["seconds"], result["ratio"], "o^sD"[k % 4], label=method)
    ax.set(xlabel="seconds for each epoch", ylabel="MMD ratio", xscale="log", ylim=(0, 1.1))
    low, high = ax.get_xlim()
    ax.set_xlim(low / 3, high * 3)  # wide enough for whole decades as ticks
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    ax.set_title(suite.name, parse_math=False)
    ax.legend(fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1))
