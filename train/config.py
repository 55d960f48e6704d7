"""The settings of one training run. docs/training.md describes each."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

from mmdbatch import Kernel
from mmdbatch.data.features import NAMES as FEATURES
from mmdbatch.solvers import NAMED as SOLVERS
from mmdbatch.support.arguments import check_int, check_name, check_positive

from .settings import build

_CHOICES = {
    "dataset": ("digits", "mnist", "mnist-hard", "cifar10", "folder"),
    "model": ("mlp", "cnn", "resnet18", "resnet18-cifar"),
    "optimizer": ("sgd", "wsgd", "wmsgd", "adam"),
    "sampler": ("shuffle", "stratified", "mmd"),
    "solver": tuple(SOLVERS),
    "features": (*FEATURES, "embedding"),
}
_LEAST = {"epochs": 1, "batch_size": 1, "refresh_every": 1, "image_size": 8}
_COUNTS = ("seed", "limit", "workers", "variance_batches")
SAMPLER_KEYS = ("sampler", "solver", "features", "labels", "kernel", "feedback", "refresh_every")


@dataclass
class Config:
    dataset: str = "digits"
    root: str = "data"
    download: bool = False
    limit: int = 0
    image_size: int = 32
    augment: bool = False
    model: str = "mlp"
    optimizer: str = "adam"
    lr: float = 0.002
    epochs: int = 10
    batch_size: int = 64
    seed: int = 0
    sampler: str = "mmd"
    solver: str = "admm"
    features: str = "auto"
    labels: bool = True
    kernel: str = "gaussian"
    feedback: bool = False
    refresh_every: int = 1
    ordered: bool = True
    full_loss: bool = False
    variance_batches: int = 0
    device: str = "auto"
    workers: int = 0
    cache_dir: str = ""
    out: str = ""
    phase: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        for key, known in _CHOICES.items():
            setattr(self, key, check_name(key, getattr(self, key), known))
        for key, least in {**_LEAST, **dict.fromkeys(_COUNTS, 0)}.items():
            check_int(key, getattr(self, key), least)
        check_positive("lr", self.lr)
        self.kernel, self.device = Kernel(self.kernel).name, self.device.strip().lower()
        for phase in self.phase:
            for key in phase:
                check_name("phase key", key, ("first", "last", "lr", *SAMPLER_KEYS))
            first = check_int("A phase's first", phase.get("first", 1), 1)
            check_int("A phase's last", phase.get("last", first), first)
            self.at(first)

    def at(self, epoch: int) -> Config:
        """The settings in this epoch, counted from 1. Where phases overlap, the later one wins."""
        values = {**asdict(self), "phase": []}
        for phase in self.phase:
            if phase.get("first", 1) <= epoch <= phase.get("last", epoch):
                values |= {key: phase[key] for key in phase.keys() - {"first", "last"}}
        return build(Config, values)

    def identity(self) -> dict[str, Any]:
        """What must stay the same for a run to resume."""
        free = ("epochs", "root", "download", "device", "workers", "cache_dir", "out")
        return {key: value for key, value in asdict(self).items() if key not in free}
