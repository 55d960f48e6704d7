"""Test error against steps and seconds. Each budget is a run with a schedule of its own."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mmdbatch.support.arguments import check_name
from train.metrics import Record

from ..store import Store, panels, spread, table
from .ablations import ABLATIONS
from .runs import Run, as_config, keys_of, runner

Results = dict[str, dict[str, list[list[Record]]]]  # setting → method → seed → epoch
_VALIDATION = 1 / 6
_WORSE = 1.25  # an epoch's mean loss over that of the one before
_AXES = {"seconds": "seconds, with the sampler's set-up", "steps": "steps"}


@dataclass
class Settings:
    """Each of `settings` is a training config, which each of `methods` then changes.

    In a setting, `methods` names those to run, and `lr_grid` picks the rate with which the first
    of each batch size has the least validation error. If the setting holds out a `validation` share
    itself, the best of those trials is also the first seed's run. In a method, `budget` is its
    steps as a share of those of shuffling for `epochs`, and `ablate` names a part of the solver to
    replace with chance.
    """

    settings: dict[str, Any]
    methods: dict[str, Any]
    title: str = ""
    base: dict[str, Any] = field(default_factory=dict)
    seeds: list[int] = field(default_factory=lambda: [0, 1, 2])
    processes: int = 1  # with more than one, each run gets one thread
    cpu_time: bool = False  # one thread for each run, timed by the CPU seconds that it uses
    clock: bool = False  # one thread for the model, and time ratios by the wall clock
    only: list[str] = field(default_factory=list)  # names of settings, of methods, or both
    tune_each_budget: bool = False  # `lr_grid` is tried with the first method of each budget
    against: str = "seconds"  # the plot's other axis, or "steps"

    def __post_init__(self) -> None:
        self.against = check_name("axis", self.against, _AXES)
        if self.clock and (self.processes > 1 or self.cpu_time):
            raise ValueError("clock=true times one run at a time. Leave out processes and cpu_time")


@dataclass
class _Keys:
    lr_grid: list[float] = field(default_factory=list)
    methods: list[str] | None = None
    budget: float = 1
    ablate: str = ""


def run(settings: Settings, store: Store) -> Results:
    plan, notes = planned(settings), []
    with runner(store, settings.processes, settings.cpu_time, settings.clock) as train_all:
        for name, methods in plan.items():
            grid = keys_of(_Keys, settings.base | settings.settings[name]).lr_grid
            for tuned, followers in _tunings(settings, name, list(methods)).items() if grid else ():
                first = _run_of(settings, name, tuned)
                held_out = first.config.validation or _VALIDATION
                tuning: dict[str, Any] = {"seed": settings.seeds[0], "validation": held_out}
                trials = train_all([Run(replace(first.config, lr=lr, **tuning)) for lr in grid])
                best, tried = best_rate(grid, trials)
                for method in followers:
                    methods[method].config.lr = best
                notes.append([f"{name}: {tuned}", tried])
        results: Results = {}
        for name, methods in plan.items():
            # Seed by seed, so that a machine whose speed drifts favours no method.
            done = train_all([each.seeded(s) for s in settings.seeds for each in methods.values()])
            results[name] = {method: done[k :: len(methods)] for k, method in enumerate(methods)}
    rates = [table(["setting", "validation error at each learning rate"], notes)] if notes else []
    store.write_table(settings.title, _table(results, settings), *rates)
    _plot(results, settings, store)
    return results


def _tunings(settings: Settings, name: str, wanted: list[str]) -> dict[str, list[str]]:
    """The methods with which a rate is picked, each with those of `wanted` that then use it."""

    def decisive(method: str) -> tuple[int | None, float]:
        """Return what the best rate depends on: the batch size, and perhaps the budget."""
        own = settings.methods[method]
        return own.get("batch_size"), keys_of(_Keys, own).budget if settings.tune_each_budget else 1

    groups: dict[str, list[str]] = {}
    for method in wanted:
        tuned = next(m for m in _methods_of(settings, name) if decisive(m) == decisive(method))
        groups.setdefault(tuned, []).append(method)
    return groups


def best_rate(grid: list[float], trials: list[list[Record]]) -> tuple[float, str]:
    """The rate of least validation error, where a run that diverges loses to any that does not."""
    verdicts = [
        (_diverged(records), float(np.nan_to_num(records[-1]["validation_error"], nan=np.inf)), lr)
        for lr, records in zip(grid, trials, strict=True)
    ]
    tried = (f"{lr:g}: {error:.2%}{' (diverged)' if lost else ''}" for lost, error, lr in verdicts)
    return min(verdicts)[2], ", ".join(tried)


def _diverged(records: list[Record]) -> bool:
    """Whether the loss was ever NaN, or over twice that at the start in an epoch that got worse.

    The loss of a small first step can be low by chance, so the untrained model's counts too.
    """
    # Older results lack these two, and the peak.
    first = max(records[0].get("first_loss", np.inf), records[0].get("untrained_loss", 0))
    means = [record.get("train_loss", np.nan) for record in records]
    for record, mean, before in zip(records, means, [first, *means], strict=False):
        peak, got_worse = record.get("peak_loss", 0), not mean <= _WORSE * before
        if not np.isfinite(peak) or (peak > 2 * first and got_worse):
            return True
    return False


def planned(settings: Settings) -> dict[str, dict[str, Run]]:
    """Every run, so that a mistake in the last does not wait for all the others."""
    if not (settings.seeds and settings.methods and settings.settings):
        raise ValueError("A study needs at least one seed, one method and one setting")
    only = {check_name("part", n, [*settings.settings, *settings.methods]) for n in settings.only}
    methods = only & set(settings.methods) or set(settings.methods)
    plan = {
        name: {m: _run_of(settings, name, m) for m in _methods_of(settings, name) if m in methods}
        for name in settings.settings
        if name in only or not only & set(settings.settings)
    }
    return {name: runs for name, runs in plan.items() if runs}


def _methods_of(settings: Settings, name: str) -> list[str]:
    named = keys_of(_Keys, settings.base | settings.settings[name]).methods
    wanted = list(settings.methods) if named is None else named
    return [check_name("method", method, settings.methods) for method in wanted]


def _run_of(settings: Settings, name: str, method: str) -> Run:
    values = {"measure_every": 0, **settings.base, **settings.settings[name]}
    values |= settings.methods[method]
    config, keys = as_config(values, _Keys), keys_of(_Keys, values)
    epochs = config.epochs * keys.budget / config.keep
    if abs(epochs - round(epochs)) > 0.01 * epochs:
        raise ValueError(f"{method} needs {epochs:.2f} epochs in {name}. Change epochs or budget")
    ablation = check_name("ablation", keys.ablate, ABLATIONS) if keys.ablate else None
    return Run(replace(config, epochs=round(epochs)), ablation)


def seconds_of(records: list[Record], settings: Settings) -> float:
    parts = ["cpu"] if settings.cpu_time else ["setup", "sampler", "train"]
    return sum(record[f"{part}_seconds"] for record in records for part in parts)


def steps_of(records: list[Record]) -> int:
    return int(sum(record["steps"] for record in records))


def _in_the_sampler(runs: list[list[Record]]) -> str:
    """The mean seconds by the wall clock, with the set-up, and their share of a run."""
    ours, rest = (
        sum(record[f"{part}_seconds"] for run in runs for record in run for part in parts)
        for parts in (["setup", "sampler"], ["train"])
    )
    return f"{ours / len(runs):.1f} s, {ours / (ours + rest):.0%}"


def _percentages(runs: list[list[Record]], key: str) -> str:
    """The mean and spread of an error after the last epoch, or nothing if it was not measured."""
    errors = [100 * run[-1][key] for run in runs if key in run[-1]]
    return spread(errors, 2) if errors else ""


def _table(results: Results, settings: Settings) -> str:
    rows = []
    for name, by_method in results.items():
        baseline = np.array([seconds_of(run, settings) for run in next(iter(by_method.values()))])
        for method, runs in by_method.items():
            seconds = np.array([seconds_of(run, settings) for run in runs])
            headroom = [run[-1]["headroom"] for run in runs if "headroom" in run[-1]]
            rows.append(
                [
                    name,
                    method,
                    _percentages(runs, "test_error"),
                    _percentages(runs, "test_class_error"),
                    spread([run[-1]["test_loss"] for run in runs], 3),
                    f"{steps_of(runs[0]):,}",
                    f"{seconds.mean():.1f}",
                    _in_the_sampler(runs),
                    f"{np.mean(headroom):.2f}" if headroom else "",
                    _percentages(runs, "validation_error"),
                    *([spread((seconds / baseline).tolist(), 2)] if settings.clock else []),
                ]
            )
    header = ["test error, %", "mean class error, %", "test loss", "steps", "seconds"]
    header += ["in the sampler", "headroom", "validation error, %"]
    ratio = ["time / the first's"] if settings.clock else []
    return table(["setting", "method", *header, *ratio], rows)


def _plot(results: Results, settings: Settings, store: Store) -> None:
    """Methods whose names agree up to the first comma share a line. The rest labels a point."""
    figure, axes = panels(len(results), 3 if len(results) != 4 else 2, settings.title)
    families = list(dict.fromkeys(method.split(",")[0] for method in settings.methods))
    lines = {}
    for ax, (name, by_method) in zip(axes, results.items(), strict=True):
        for k, family in enumerate(families):
            points = []
            for method in (method for method in by_method if method.split(",")[0] == family):
                runs, label = by_method[method], method.partition(",")[2]
                errors = [100 * run[-1]["test_error"] for run in runs]
                seconds = np.mean([seconds_of(run, settings) for run in runs])
                cost = seconds if settings.against == "seconds" else steps_of(runs[0])
                points.append((cost, np.mean(errors), np.std(errors, ddof=len(runs) > 1)))
                ax.text(*points[-1][:2], label, c=f"C{k}", size=8, va="bottom", parse_math=False)
            if points:
                style = {"color": f"C{k}", "marker": "osD^v<>"[k % 7], "capsize": 2}
                lines[family] = ax.errorbar(*zip(*sorted(points), strict=True), **style)
        ax.set(xlabel=_AXES[settings.against], ylabel="test error, %", xlim=(0, None))
        ax.set_title(name, parse_math=False)
    labels = [name.replace("$", r"\$") for name in lines]
    figure.legend(list(lines.values()), labels, loc="outside lower center", ncols=4)
    store.write_plot(figure)
