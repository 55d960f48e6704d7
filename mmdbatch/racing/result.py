"""The runs of a race, as a table, a verdict and a plot."""

import os
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..support.storage import atomic_write
from .verdict import CONFIDENCE, FULL, Runs, verdict


@dataclass(frozen=True)
class RaceRun:
    """One call of the training function.

    Attributes:
        method: "shuffling" or another rival, the same with its `keep`, "mmdbatch", or the name of
            a variant.
        seed: The one that the function was given.
        results: What it returned. A bare number has the key "error", or that of `metric`.
        steps: The batches that its loader took.
        seconds: By the wall clock, with the sampler's set-up.
    """

    method: str
    seed: int
    results: dict[str, float]
    steps: int
    seconds: float


@dataclass(frozen=True, repr=False)
class Race:
    """What `race` returns. Printed, it is a table that ends with a verdict.

    Attributes:
        runs: Every finished run, in order.
        baselines: For each way to set the sampler, the shuffling whose epochs are as long.
        metric: The result that decides. A run in which it is not finite is lost.
        higher_is_better: Whether that is a score, and no error. With None, only "error" and
            "loss" get a verdict.
        margin: A result this much worse still matches. With None, it is 2 % of the full run's.
        rivals: For each way to set the sampler that has weights or lengths, the methods that it
            is judged against: one whose epochs are as long, and one in full.
        _settings: For `race` alone: those of each sampler, which added runs must share.
    """

    runs: list[RaceRun]
    baselines: Mapping[str, str]
    metric: str = "error"
    higher_is_better: bool | None = None
    _: KW_ONLY
    margin: float | None = None
    rivals: Mapping[str, tuple[str, str]] | None = None
    _settings: Mapping[str, Mapping[str, Any]] | None = None

    @property
    def verdict(self) -> str:
        """A few lines for each way to set the sampler, of which the first gives the advice."""
        # Each variant is one more chance of a false claim, so they share the 5 %.
        lines, confidence = [], 1 - (1 - CONFIDENCE) / max(len(self.baselines), 1)
        rules = self.metric, self.higher_is_better, self.margin, confidence
        for name, baseline in self.baselines.items():
            equal, full = (self.rivals or {}).get(name, (baseline, FULL))
            shuffled = None if full == FULL else self._of(FULL)
            text = verdict(self._of(name), self._of(equal), self._of(full), *rules, shuffled)
            lines.append(f"{name}: {text}" if len(self.baselines) > 1 else text)
        return "\n\n".join(lines)

    def __repr__(self) -> str:
        names = list(dict.fromkeys(name for run in self.runs for name in run.results))
        rows = [["", *names, "steps", "seconds", "runs"]]
        for method in self._methods:
            runs = self._of(method)
            lost = f", {runs.lost} lost" if runs.lost else ""
            means = [_mean_and_spread([*self._of(method, name).finite.values()]) for name in names]
            costs = f"{runs.steps:,.0f}", _mean_and_spread(list(runs.seconds.values()), 3)
            rows.append([method, *means, *costs, f"{len(runs.values)}{lost}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([*lines, "", self.verdict])

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A matplotlib figure of each run's result against its seconds, saved to any `path`."""
        try:
            from matplotlib.figure import Figure
        except ImportError as error:
            raise ImportError("Drawing a race needs matplotlib: pip install matplotlib") from error
        figure = Figure((6, 4), layout="constrained")
        axes, everyone = figure.add_subplot(), map(self._of, self._methods)
        dots = [axes.scatter(list(runs.seconds.values()), runs.values) for runs in everyone]
        for text in axes.legend(dots, self._methods).get_texts():
            text.set_parse_math(False)
        axes.set(xlabel="seconds, with the sampler's set-up", xlim=(0, None))
        axes.set_ylabel(self.metric, parse_math=False)
        if path is not None:
            with atomic_write(path) as file:
                figure.savefig(file, format=Path(path).suffix[1:] or "png")
        return figure

    @property
    def _methods(self) -> list[str]:
        return list(dict.fromkeys(run.method for run in self.runs))

    def _of(self, method: str, result: str | None = None) -> Runs:
        runs = {run.seed: run for run in self.runs if run.method == method}.values()
        values = [run.results.get(result or self.metric, np.nan) for run in runs]
        steps = sum(run.steps for run in runs) / max(len(runs), 1)
        return Runs(values, steps, {run.seed: run.seconds for run in runs}, method)


def _mean_and_spread(values: list[float], digits: int = 4) -> str:
    if len(values) < 2:
        return f"{values[0]:.{digits}g}" if values else "nan"
    return f"{np.mean(values):.{digits}g} ± {np.std(values, ddof=1):.2g}"
