"""The settings of one training run. docs/training.md describes each."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from typing import Any

from mmdbatch import Kernel
from mmdbatch.support.arguments import check_int, check_name, check_positive, check_share

from .solvers import SOLVERS, checked_options
from .toml_files import build

IMAGES = ("digits", "mnist", "mnist-hard", "cifar10", "folder")
TABLES = ("covertype", "casp", "adult", "letter", "photo", "table")
TEXTS = ("clinc150", "shakespeare")
_DATASETS_OF_MODEL = {
    **dict.fromkeys(["mlp", "cnn", "cnn-small", "cnn-medium", "cnn-large"], IMAGES),
    **dict.fromkeys(["resnet18", "resnet18-cifar"], IMAGES),
    "table-mlp": TABLES,
    "bag-of-words": ("clinc150",),
    "lstm": ("shakespeare",),
}
_CHOICES = {
    "dataset": (*IMAGES, *TABLES, *TEXTS),
    "model": tuple(_DATASETS_OF_MODEL),
    "precision": ("float32", "bfloat16"),
    "optimizer": ("sgd", "wsgd", "wmsgd", "nesterov", "adam", "adamw"),
    "schedule": ("constant", "cosine", "one-cycle", "step"),
    "normalize": ("none", "imagenet", "mnist"),
    "sampler": ("shuffle", "stratified", "mmd", "infobatch", "orderdp"),
    "solver": tuple(SOLVERS),
    "task": ("auto", "classes", "regression"),
    "split": ("auto", "random", "last"),
    "weights": ("none", "balanced"),
    "features": ("auto", "pixels", "hog", "standardized", "embedding", "none"),
    "observe": ("residuals", "uncertainty", "losses"),
}
_COLUMN_KINDS = ("number", "date", "text", "skip")
_LEAST = {
    "epochs": 1,
    "rounds": 1,
    "batch_size": 1,
    "refresh_every": 1,
    "image_size": 8,
    "long_tail": 1,
    "lr_decay_every": 1,
}
_COUNTS = (
    "kernel_rank",
    "pool",
    "buffers",
    "seed",
    "limit",
    "workers",
    "variance_batches",
    "shift",
    "cutout",
    "resize",
    "measure_every",
    "ratio_every",
)
_FRACTIONS = ("label_smoothing", "label_noise", "validation", "prune", "dropout")
_FREE = (
    "root",
    "download",
    "device",
    "workers",
    "cache_dir",
    "out",
    "measure_every",
    "ratio_every",
)
# Left out of the identity while at their defaults, so that version-1 runs keep their names.
_OPTIONAL = (
    *("keep", "schedule", "weight_decay", "shift", "cutout", "long_tail", "precision"),
    *("rounds", "background", "observe", "weights", "weighted_loss", "kernel_rank", "warmup"),
    *("table", "target", "task", "decimal", "header", "day_first", "split", "group", "test_table"),
    *("normalize", "resize", "lr_decay", "lr_decay_every", "solve_once", "solver_options", "pool"),
    *("columns", "pretrained", "buffers", *_FRACTIONS),
)
# Checkpoints hold their values in this order, so new ones go last.
SAMPLER_KEYS = (
    *("sampler", "solver", "features", "labels", "kernel", "feedback", "refresh_every"),
    *("keep", "rounds"),
)


@contextmanager
def in_phase(epoch: int) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"In the phase from epoch {epoch} on: {error}") from error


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
    keep: float = 1.0
    schedule: str = "constant"
    weight_decay: float | None = None
    label_smoothing: float = 0.0
    shift: int = 0
    cutout: int = 0
    label_noise: float = 0.0
    long_tail: int = 1
    validation: float = 0.0
    measure_every: int = 1
    precision: str = "float32"
    prune: float = 0.5
    rounds: int = 1
    background: bool = False
    observe: str = "residuals"
    weights: str = "none"
    weighted_loss: bool = False
    table: str = ""
    target: str = "target"
    task: str = "auto"
    decimal: str = ""
    kernel_rank: int = 0
    warmup: float = 1.0
    dropout: float = 0.0
    normalize: str = "none"
    resize: int = 0
    lr_decay: float = 1.0
    lr_decay_every: int = 1
    solve_once: bool = False
    solver_options: dict[str, Any] = field(default_factory=dict)
    header: bool | None = None
    day_first: bool | None = None
    split: str = "auto"
    group: str = ""
    test_table: str = ""
    ratio_every: int = 1
    pool: int = 0
    columns: dict[str, Any] = field(default_factory=dict)
    pretrained: str = ""
    buffers: int = 0

    def __post_init__(self) -> None:
        for key, known in _CHOICES.items():
            setattr(self, key, check_name(key, getattr(self, key), known))
        for key, least in {**_LEAST, **dict.fromkeys(_COUNTS, 0)}.items():
            check_int(key, getattr(self, key), least)
        for key in (*_FRACTIONS, "weight_decay"):
            if not 0 <= (getattr(self, key) or 0) < 1:
                raise ValueError(f"{key} must be from 0 to under 1, but got {getattr(self, key)}")
        check_positive("lr", self.lr)
        check_share("keep", self.keep)
        check_share("lr_decay", self.lr_decay)
        check_positive("warmup", self.warmup, or_zero=True)
        if self.shift and not self.augment:
            raise ValueError(f"shift={self.shift} does nothing without augment=true")
        self._check_task()
        self._check_sampler()
        self.kernel, self.device = str(Kernel(self.kernel).name), self.device.strip().lower()
        self.solver_options = checked_options(self.solver, self.solver_options)
        for phase in self.phase:
            for key in phase:
                check_name("phase key", key, ("first", "last", "lr", *SAMPLER_KEYS))
            first = check_int("A phase's first", phase.get("first", 1), 1)
            check_int("A phase's last", phase.get("last", first), first)
        self.stages()

    def _check_sampler(self) -> None:
        if self.sampler == "mmd" and self.rounds > 1 and self.refresh_every > 1:
            raise ValueError(
                f"refresh_every={self.refresh_every} needs rounds=1, but rounds is {self.rounds}"
            )
        if self.solve_once and (self.selects or self.refresh_every > 1):
            raise ValueError(
                "solve_once=true serves the same batches in every epoch. Leave out keep, rounds "
                "and refresh_every"
            )
        if self.pool and self.sampler != "shuffle":
            raise ValueError("pool= passes shuffled batches through MMDStream. Set sampler=shuffle")
        if self.buffers and not self.pool:
            raise ValueError("buffers= needs the size of each buffer's pool. Set pool=64")
        if self.weighted_loss and self.weights == "none":
            raise ValueError('weighted_loss=true needs weights="balanced"')
        if self.weights != "none" and self.sampler not in ("mmd", "shuffle"):
            raise ValueError(f"weights needs sampler=mmd or shuffle, not {self.sampler}")

    def _check_task(self) -> None:
        fitting = [model for model, sets in _DATASETS_OF_MODEL.items() if self.dataset in sets]
        if self.model not in fitting:
            raise ValueError(
                f"model={self.model} cannot read {self.dataset}. Choose from: {', '.join(fitting)}"
            )
        if self.pretrained and self.model != "resnet18":
            raise ValueError(f"pretrained= holds weights for model=resnet18, not for {self.model}")
        for_images = self.augment or self.cutout or self.resize or self.normalize != "none"
        if self.dataset not in IMAGES and for_images:
            raise ValueError(
                f"augment, cutout, resize and normalize are for images, not for {self.dataset}"
            )
        if bool(self.table) != (self.dataset == "table"):
            raise ValueError("Your own table needs both dataset=table and table=PATH")
        if not self.table and (self.split == "last" or self.group or self.test_table):
            raise ValueError("split, group and test_table are for your own table=")
        if self.group and self.split == "last":
            raise ValueError("group= holds out whole groups, at random. Leave out split=")
        self.columns = {
            name: check_name(f"kind of the column {name!r}:", kind, _COLUMN_KINDS)
            for name, kind in self.columns.items()
        }
        if self.decimal not in ("", ".", ","):
            raise ValueError(f'decimal must be "." or ",", but got {self.decimal!r}')
        if self.dataset in ("casp", "photo", "shakespeare"):
            self.require_no_classes()

    def require_no_classes(self) -> None:
        by_class = self.long_tail > 1 or self.sampler == "stratified" or self.label_smoothing
        if by_class or self.weights != "none":
            raise ValueError(
                f"{self.table or self.dataset} has no class for each sample, so leave out "
                "long_tail, label_smoothing, weights and sampler=stratified"
            )

    def stages(self) -> dict[int, Config]:
        """The settings from each epoch on in which a phase begins, or after which one ends."""
        firsts = {phase.get("first", 1) for phase in self.phase}
        stages = {}
        for epoch in sorted(
            firsts | {phase["last"] + 1 for phase in self.phase if "last" in phase}
        ):
            with in_phase(epoch):
                stages[epoch] = self.at(epoch)
        return stages

    @property
    def selects(self) -> bool:
        return self.sampler == "mmd" and (self.keep < 1 or self.rounds > 1)

    @property
    def keeps_order(self) -> bool:
        """Whether batches come in the sampler's order, and are not shuffled as wholes."""
        return self.ordered and not self.solve_once

    def at(self, epoch: int) -> Config:
        """The settings in this epoch, counted from 1. Where phases overlap, the later one wins."""
        values = {**asdict(self), "phase": []}
        for phase in self.phase:
            if phase.get("first", 1) <= epoch <= phase.get("last", epoch):
                if phase.get("keep") == 1:  # in rounds, samples would still be selected
                    values["rounds"] = 1
                if phase.get("solver", self.solver) != self.solver:
                    values["solver_options"] = {}
                values |= {key: phase[key] for key in phase.keys() - {"first", "last"}}
        return build(Config, values)

    def identity(self) -> dict[str, Any]:
        """What must stay the same for a run to resume."""
        default = Config()
        unused = {
            *_FREE,
            *(key for key in _OPTIONAL if getattr(self, key) == getattr(default, key)),
        }
        if self.split == "random":
            unused.add("split")  # it holds out the same rows as the default
        if self.schedule == "constant" and self.sampler != "infobatch":
            unused.add("epochs")  # nothing is fitted to the length of the run
        return {key: value for key, value in asdict(self).items() if key not in unused}
