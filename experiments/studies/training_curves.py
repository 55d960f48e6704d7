"""Training loss by epoch: every method, in every setting, with several seeds."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, PercentFormatter

from train.config import Config
from train.metrics import Record

from ..store import Store, panels, spread, table
from .runs import Run, as_config, keys_of, runner

Runs = list[list[Record]]  # one run for each seed
_LOSS_LABELS = {"full_loss": "full training loss", "train_loss": "mean loss of the steps"}


@dataclass
class Settings:
    """The first method is the baseline. `lr_grid` in a table picks the baseline's best rate."""

    methods: dict[str, Any]
    title: str = ""
    base: dict[str, Any] = field(default_factory=dict)
    vary: dict[str, Any] = field(default_factory=dict)
    seeds: list[int] = field(default_factory=lambda: [0, 1, 2])
    processes: int = 1  # with more than one, each run gets one thread


@dataclass
class _Keys:
    lr_grid: list[float] = field(default_factory=list)


def run(settings: Settings, store: Store) -> None:
    if not settings.seeds or not settings.methods:
        raise ValueError("An experiment needs at least one seed and one method")
    setups, methods = _setups(settings), list(settings.methods)

    def config(setup: str, method: str, **more: Any) -> Config:
        values = {"full_loss": True, **setups[setup], **settings.methods[method], **more}
        return as_config(values, _Keys)

    # A mistake in the last config should not wait for all the others.
    configs = [config(setup, method) for setup, method in itertools.product(setups, methods)]
    loss = "full_loss" if all(each.full_loss for each in configs) else "train_loss"
    with runner(store, settings.processes) as train_all:
        grid = [(setup, lr) for setup in setups for lr in keys_of(_Keys, setups[setup]).lr_grid]
        trials = [
            Run(config(setup, methods[0], seed=settings.seeds[0], lr=lr)) for setup, lr in grid
        ]
        losses = [np.nan_to_num(r[-1][loss], nan=np.inf) for r in train_all(trials)]
        for _, (setup, lr) in sorted(zip(losses, grid, strict=True), reverse=True):
            setups[setup]["lr"] = lr  # the best comes last
        cells = list(itertools.product(setups, methods, settings.seeds))
        done = train_all([Run(config(setup, method, seed=seed)) for setup, method, seed in cells])
        results: dict[str, dict[str, Runs]] = {setup: {} for setup in setups}
        for (setup, method, _), records in zip(cells, done, strict=True):
            results[setup].setdefault(method, []).append(records)
    rates = {setup: config(setup, methods[0]).lr for setup in setups}
    store.write_table(settings.title, _table(results, loss, rates))
    _plot(results, loss, _LOSS_LABELS[loss], settings, store, "plot")
    _plot(results, "test_error", "test error", settings, store, "test-error")


def epochs_to_reach(losses: np.ndarray, goal: float) -> float | None:
    """Interpolated on the log of the loss between the ends of epochs. None if never reached."""
    reached = np.flatnonzero(losses <= goal)
    if not len(reached) or reached[0] == 0:
        return 1.0 if len(reached) else None
    before, after = np.log(losses[reached[0] - 1 : reached[0] + 1])
    return float(reached[0] + (before - np.log(goal)) / (before - after))


def _setups(settings: Settings) -> dict[str, dict[str, Any]]:
    setups = {}
    for choice in itertools.product(*(axis.items() for axis in settings.vary.values())):
        values = dict(settings.base)
        for _, changes in choice:
            values |= changes
        setups[", ".join(name for name, _ in choice)] = values
    return setups


def _column(runs: Runs, key: str) -> np.ndarray:
    """Seeds × epochs."""
    return np.array([[record.get(key, np.nan) for record in records] for records in runs])


def _table(results: dict[str, dict[str, Runs]], loss: str, rates: dict[str, float]) -> str:
    rows = []
    for setup, by_method in results.items():
        goal = _column(next(iter(by_method.values())), loss)[:, -1].mean()
        for method, runs in by_method.items():
            losses, variance = _column(runs, loss), _column(runs, "gradient_variance")[:, -1]
            parts = (_column(runs, f"{part}_seconds") for part in ("setup", "sampler", "train"))
            clock = np.sum(list(parts), 0).mean(0).cumsum()
            epochs = epochs_to_reach(losses.mean(0), goal * (1 + 1e-9))
            seconds = np.interp(epochs or 0, np.arange(1, len(clock) + 1), clock)
            rows.append(
                [
                    ", ".join(filter(None, [setup, f"lr {rates[setup]:g}"])),
                    method,
                    f"{np.nanmean(_column(runs, 'mmd_ratio')):.2f}",
                    "–" if np.isnan(variance).all() else f"{variance.mean():.2f}",
                    spread(losses[:, -1].tolist(), 4),
                    spread((100 * _column(runs, "test_error")[:, -1]).tolist(), 2),
                    f"{epochs:.2f}" if epochs else f"over {len(clock)}",
                    f"{seconds:.1f}" if epochs else f"over {clock[-1]:.1f}",
                ]
            )
    header = ["setting", "method", "MMD ratio", "gradient variance", "training loss"]
    return table([*header, "test error, %", "epochs to baseline", "seconds to baseline"], rows)


def _plot(
    results: dict[str, dict[str, Runs]],
    key: str,
    label: str,
    settings: Settings,
    store: Store,
    name: str,
) -> None:
    figure, axes = panels(len(results), 4, settings.title)
    for ax, (setup, by_method) in zip(axes, results.items(), strict=True):
        for k, (method, runs) in enumerate(by_method.items()):
            values = _column(runs, key)
            epochs = np.arange(1, values.shape[1] + 1)
            (line,) = ax.plot(epochs, values.mean(0), marker=".", label=method)
            ax.fill_between(
                epochs, values.min(0), values.max(0), color=line.get_color(), alpha=0.15
            )
            if k == 0:
                ax.axhline(values[:, -1].mean(), color=line.get_color(), linestyle=":")
        ax.set(xlabel="epoch", ylabel=label)
        ax.set_title(setup, parse_math=False)
        ax.xaxis.get_major_locator().set_params(integer=True)
        if key == "test_error":
            ax.yaxis.set_major_formatter(PercentFormatter(1))
        else:
            _use_a_log_scale(ax)
    axes[0].legend()
    store.write_plot(figure, name)


def _use_a_log_scale(ax: Axes) -> None:
    ax.set_yscale("log")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("{x:g}")
    if np.divide(*ax.get_ylim()) < 0.2:  # labels from 6 to 9 would collide
        ax.yaxis.set_minor_locator(LogLocator(subs=(2, 3, 5)))
