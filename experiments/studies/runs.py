"""Run many trainings, each in a folder of its own from which it resumes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, get_type_hints

import torch

from train.config import Config
from train.loop import train
from train.metrics import Record
from train.toml_files import build

from ..store import Store, fresh_processes
from .ablations import ABLATIONS

T = TypeVar("T")


@dataclass(frozen=True)
class Run:
    config: Config
    ablation: str | None = None

    def seeded(self, seed: int) -> Run:
        return Run(replace(self.config, seed=seed), self.ablation)


def keys_of(study: type[T], values: dict[str, Any]) -> T:
    """The keys that a study reads itself, which are the fields of the dataclass `study`."""
    own = get_type_hints(study)
    return build(study, {key: value for key, value in values.items() if key in own})


def as_config(values: dict[str, Any], study: type) -> Config:
    """All the other keys."""
    own = get_type_hints(study)
    return build(Config, {key: value for key, value in values.items() if key not in own})


@contextmanager
def runner(
    store: Store, processes: int, one_thread: bool = False, clock: bool = False
) -> Iterator[Callable[[list[Run]], list[list[Record]]]]:
    """With `clock`, runs write no checkpoints, during which a background solve would go untimed."""
    with ExitStack() as stack:
        each: Callable[..., Any] = map
        if processes > 1 or one_thread or clock:
            each = stack.enter_context(fresh_processes(processes, _one_thread)).map
        yield lambda runs: list(each(partial(_timed if clock else _train, store), runs))


def _one_thread() -> None:
    torch.set_num_threads(1)


def _key(run: Run) -> dict[str, Any]:
    key = {**run.config.identity(), "epochs": run.config.epochs}
    return key | ({"ablate": run.ablation} if run.ablation else {})


def folder(store: Store, run: Run) -> Path:
    return store.place(_key(run))


def _timed(store: Store, run: Run) -> list[Record]:
    def after_a_warm_up() -> list[Record]:
        train(replace(run.config, sampler="shuffle", keep=0.05, epochs=1, phase=[]))
        return train(run.config, solver=ABLATIONS.get(run.ablation or ""))

    records: list[Record] = store.remember(_key(run) | {"clock": True}, after_a_warm_up)
    return records


def _train(store: Store, run: Run) -> list[Record]:
    config, out = run.config, folder(store, run)
    label = f"{config.dataset} {config.model} {config.sampler} lr {config.lr:g} seed {config.seed}"

    def report(record: Record) -> None:
        if record["epoch"] == config.epochs or record["train_seconds"] > 30:
            print(f"{label}: epoch {record['epoch']} of {config.epochs}", flush=True)

    return train(replace(config, out=str(out)), report, ABLATIONS.get(run.ablation or ""))
