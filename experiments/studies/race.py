"""Race shuffling, in full and at half the steps, against the sampler on the user's own data."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mmdbatch.support.storage import Digest
from train.config import Config
from train.data import load
from train.toml_files import build

from ..store import Store
from . import budgets

_METHODS = {
    "shuffle, full": {"sampler": "shuffle"},
    "shuffle, half": {"sampler": "shuffle", "budget": 0.5},
    "mmdbatch": {"keep": 0.5, "rounds": 4, "budget": 0.5},
}
_FOR_TABLES = {"dataset": "table", "model": "table-mlp", "optimizer": "adamw"}
_FOR_IMAGES = {"dataset": "folder", "model": "cnn-small", "optimizer": "nesterov", "augment": True}
_RATES = {"table": [0.001, 0.003, 0.01, 0.03], "folder": [0.015, 0.05, 0.15, 0.45]}
_FEWEST_STEPS = 32  # in a full epoch, so that each round of a small set has a few batches


@dataclass
class Settings:
    """`data` is a CSV or Parquet file, or a folder of images. `base` changes how it trains."""

    data: str
    target: str = "target"
    epochs: int = 12
    seeds: list[int] = field(default_factory=lambda: [0, 1, 2])
    base: dict[str, Any] = field(default_factory=dict)


def run(settings: Settings, store: Store) -> None:
    path = Path(settings.data).expanduser()
    if settings.epochs % 2 or len(settings.seeds) < 2:
        raise ValueError("A race needs an even number of epochs, and at least two seeds")
    base: dict[str, Any] = {"schedule": "one-cycle", "epochs": settings.epochs}
    if path.is_dir():
        base |= {**_FOR_IMAGES, "root": str(path), "features": "none"}
    else:
        base |= {**_FOR_TABLES, "table": str(path), "target": settings.target}
    data = load(build(Config, base | settings.base))
    task = "a regression" if data.regression else f"{data.n_outputs} classes"
    print(f"{len(data.train):,} training samples of shape {data.shape}, read as {task}", flush=True)
    base["batch_size"] = int(np.clip(len(data.train) // _FEWEST_STEPS, 4, 128))
    base["lr_grid"] = [] if "lr" in settings.base else _RATES[base["dataset"]]
    study = budgets.Settings({"race": {}}, _METHODS, "", base | settings.base, settings.seeds)
    results = budgets.run(study, Store(store.directory / _fingerprint(path)))["race"].values()
    errors = [[100 * run[-1]["test_error"] for run in runs] for runs in results]
    full, _, ours = (
        np.median([budgets.seconds_of(run, study) for run in runs]) for runs in results
    )
    print(verdict(errors, float(ours / full)))


def verdict(errors: list[list[float]], time_share: float) -> str:
    """`errors` are each seed's, in %: of shuffling in full and at half, and of the sampler."""
    full, half, ours = np.mean(errors, 1)
    spread = np.sqrt(np.var(errors, 1, ddof=1).mean())
    figures = f"{ours:.2f} % error, against {half:.2f} % for as many shuffled steps"
    figures += f" and {full:.2f} % for twice as many"
    if not np.isfinite(errors).all():
        return "No verdict: a run diverged, so give a lower base.lr."
    if ours > half + spread:
        return f"Keep shuffling: the sampler loses here, with {figures}."
    if ours >= half - spread:
        return (
            f"Keep shuffling: the sampler gains nothing beyond the seeds' spread, with {figures}."
        )
    if time_share >= 1:
        return f"The sampler saves steps but no time with so quick a model: it ends at {figures}."
    if ours <= full + spread:
        return f"Use the sampler: in {time_share:.2f} of the full run's time it ends at {figures}."
    won = (half - ours) / (half - full)
    return f"Use the sampler if time is short: it wins back {won:.0%} of the gap, with {figures}."


def _fingerprint(path: Path) -> str:
    """So that the results of other data, or of data that has changed, are never reused."""
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    stamps = [(each.resolve(), each.stat().st_size, each.stat().st_mtime_ns) for each in files]
    return Digest(stamps).hex()[:8]
