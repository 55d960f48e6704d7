"""A run's folder: results.json, and the checkpoint that it resumes from."""

from __future__ import annotations

import json
import pickle
from pathlib import Path
from typing import Any

import torch

from mmdbatch.support.storage import atomic_write, check_version

from .config import SAMPLER_KEYS, TABLES, Config

# Versions 1 and 2 have the same keys. They differ in which rows of a user's table are held out, so
# a run keeps the version that it began with.
CHECKPOINT_VERSION, RESULTS_VERSION = 2, 1


def save(folder: str, identity: dict[str, Any], contents: dict[str, Any]) -> None:
    # Results first: a kill between the two files then repeats an epoch, and loses nothing.
    results = {"version": RESULTS_VERSION, "config": identity, "epochs": contents["records"]}
    with atomic_write(Path(folder) / "results.json") as file:
        file.write(json.dumps(results, indent=1).encode())
    with atomic_write(Path(folder) / "checkpoint.pt") as file:
        torch.save({"config": identity, **contents}, file)


def outputs_in_version_1(folder: str) -> int:
    """Return the number of the model's outputs, or 0 unless the checkpoint is of version 1."""
    saved = _read(folder)
    return len([*saved["model"].values()][-1]) if saved and saved["version"] == 1 else 0


def rounded_otherwise(saved: dict[str, Any], config: Config) -> bool:
    """Say whether an older release standardized the table in float32, which gave other rows."""
    return "standardized_in" not in saved and config.dataset in TABLES


def sampler_settings(saved: dict[str, Any], config: Config) -> list[Any]:
    """Return the saved settings, with those that an older release's phases could not change."""
    stored = saved["sampler_settings"]
    return [*stored, *(getattr(config, key) for key in SAMPLER_KEYS[len(stored) :])]


def _read(folder: str) -> dict[str, Any] | None:
    path = Path(folder) / "checkpoint.pt"
    if not folder or not path.exists():
        return None
    try:
        saved: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
    except (RuntimeError, OSError, EOFError, pickle.UnpicklingError) as error:
        raise ValueError(f"{path} is damaged. Delete it, or set another out=") from error
    check_version(saved.get("version"), CHECKPOINT_VERSION, "a training checkpoint")
    return saved


def load(folder: str, identity: dict[str, Any]) -> dict[str, Any] | None:
    if (saved := _read(folder)) is None:
        return None
    for key in identity | saved["config"]:
        then, now = (each.get(key, "its default") for each in (saved["config"], identity))
        if then != now:
            raise ValueError(
                f"The checkpoint in {folder} is from a run with {key}={then!r}, not {now!r}. "
                "Set another out=, or delete it"
            )
    return saved
