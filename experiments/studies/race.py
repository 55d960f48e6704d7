"""Race shuffling, in full and at half the steps, against the sampler on the user's own data."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from mmdbatch import Race, RaceRun
from mmdbatch.racing.verdict import FULL
from mmdbatch.support.storage import Digest
from train.checkpoints import CHECKPOINT_VERSION
from train.config import Config
from train.data import load, table_digest
from train.toml_files import build

from ..store import Store
from . import budgets

_HALF, _METRIC = f"{FULL}, half", "error in %"
_METHODS = {
    FULL: {"sampler": "shuffle"},
    _HALF: {"sampler": "shuffle", "budget": 0.5},
    "mmdbatch": {"keep": 0.5, "rounds": 4, "budget": 0.5},
}
_FOR_TABLES = {"dataset": "table", "model": "table-mlp", "optimizer": "adamw"}
_FOR_IMAGES = {"dataset": "folder", "model": "cnn-small", "optimizer": "nesterov", "augment": True}
_TABLE_KEYS = ("task", "decimal", "header", "day_first", "split", "group", "columns")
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
    # As in a training config, where `validation_file` is named test_table.
    task: str = "auto"
    decimal: str = ""
    header: bool | None = None
    day_first: bool | None = None
    split: str = "auto"
    group: str = ""
    validation_file: str = ""
    columns: dict[str, Any] = field(default_factory=dict)


def run(settings: Settings, store: Store) -> None:
    if settings.epochs % 2 or len(settings.seeds) < 2:
        raise ValueError("A race needs an even number of epochs, and at least two seeds")
    path = _existing("data", settings.data)
    base: dict[str, Any] = {"schedule": "one-cycle", "epochs": settings.epochs}
    base |= {key: getattr(settings, key) for key in _TABLE_KEYS}
    if settings.validation_file:
        base["test_table"] = str(_existing("validation_file", settings.validation_file))
    if path.is_dir():
        base |= {**_FOR_IMAGES, "root": str(path), "features": "none"}
    else:
        base |= {**_FOR_TABLES, "table": str(path), "target": settings.target}
    data = load(config := build(Config, base | settings.base))
    images = f"{len(data.train):,} training images, in {data.n_outputs} classes"
    print(*data.report or [images], sep="\n", flush=True)
    base["batch_size"] = int(np.clip(len(data.train) // _FEWEST_STEPS, 4, 128))
    base["lr_grid"] = [] if "lr" in settings.base else _RATES[base["dataset"]]
    study = budgets.Settings({"race": {}}, _METHODS, "", base | settings.base, settings.seeds)
    # Runs of another version of checkpoint hold out other rows of a table, so they are not reused.
    of_table = Digest(table_digest(config), CHECKPOINT_VERSION).hex()[:8]
    folder = store.directory / (_fingerprint(path) if path.is_dir() else of_table)
    runs = [
        RaceRun(
            method,
            seed,
            {_METRIC: 100 * records[-1]["test_error"]},
            budgets.steps_of(records),
            budgets.seconds_of(records, study),
        )
        for method, each in budgets.run(study, Store(folder))["race"].items()
        for seed, records in zip(settings.seeds, each, strict=True)
    ]
    print(Race(runs, {"mmdbatch": _HALF}, _METRIC, higher_is_better=False).verdict)


def _existing(key: str, name: str) -> Path:
    path = Path(name).expanduser()
    if not (path.exists() or path.with_name(f"{path.name}.gz").exists()):
        raise ValueError(f"{path} is missing. Set {key}= to the path of your data")
    return path


def _fingerprint(folder: Path) -> str:
    """So that the results of other images, or of ones that have changed, are never reused."""
    files = sorted(folder.rglob("*"))
    stamps = [(each.resolve(), each.stat().st_size, each.stat().st_mtime_ns) for each in files]
    return Digest(stamps).hex()[:8]
