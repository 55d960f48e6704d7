"""The training loop, with a checkpoint after each epoch."""

from __future__ import annotations

import json
import pickle
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

from mmdbatch import MMDBatchSampler, gradient_variance
from mmdbatch.kernel.geometry import Geometry
from mmdbatch.support.devices import as_device
from mmdbatch.support.randomness import seeded
from mmdbatch.support.ranks import Team, group_size
from mmdbatch.support.storage import atomic_write, check_version

from .config import SAMPLER_KEYS, Config
from .data import augmented, batches_of, load
from .metrics import loss_and_error, sampled_ratio
from .models import make_model, make_optimizer
from .samplers import RandomSampler, input_features, make_sampler

CHECKPOINT_VERSION = RESULTS_VERSION = 1
Record = dict[str, float]


def train(config: Config, report: Callable[[Record], None] = lambda record: None) -> list[Record]:
    """Train, or go on from the checkpoint in `config.out`. Returns a record for each epoch."""
    run = _Run(config)
    while len(run.records) < config.epochs:
        run.epoch(len(run.records) + 1)
        if run.team.rank == 0:
            run.save()
            report(run.records[-1])
    return run.records


class _Run:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.team = Team.world() if group_size() > 1 else Team()
        automatic = "cuda" if torch.cuda.is_available() else "cpu"
        device = as_device(automatic if config.device == "auto" else config.device)
        assert device is not None
        self.device = device
        self.data = load(config)
        torch.manual_seed(config.seed)
        self.model = make_model(config.model, self.data.shape, self.data.n_classes).to(self.device)
        self.optimizer = make_optimizer(config.optimizer, self.model.parameters(), config.lr)
        self.records: list[Record] = []
        self.sampler: RandomSampler | MMDBatchSampler | None = None
        self._sampler_settings: list[Any] = []
        self._saved_sampler: dict[str, Any] | None = None
        self._measured: tuple[tuple[str, str], Geometry] | None = None
        self._restore()
        self.network = DistributedDataParallel(self.model) if self.team.size > 1 else self.model

    def epoch(self, number: int) -> None:
        config = self.config.at(number)
        for group in self.optimizer.param_groups:
            group["lr"] = config.lr
        started = time.perf_counter()
        sampler = self._sampler_for(config)
        prepared = time.perf_counter()
        observer = sampler if isinstance(sampler, MMDBatchSampler) else None
        if observer is not None and config.features == "embedding" and number > 1:
            observer.set_features(self.model.embed)
        sampler.set_epoch(number - 1)
        batches = list(sampler)
        if not config.ordered:
            batches[:-1] = [
                batches[j] for j in seeded(config.seed, number).permutation(len(batches) - 1)
            ]
        planned = time.perf_counter()
        variance = self._variance(config, batches)
        resumed = time.perf_counter()
        loss, observing = self._steps(
            config, number, batches, observer if config.feedback else None
        )
        record = {
            "epoch": number,
            "train_loss": loss,
            "setup_seconds": prepared - started,
            "sampler_seconds": planned - prepared + observing,
            "train_seconds": time.perf_counter() - resumed - observing,
            **variance,
        }
        self.records.append(record | (self._measure(config, batches) if not self.team.rank else {}))

    def _steps(
        self,
        config: Config,
        number: int,
        batches: list[list[int]],
        observer: MMDBatchSampler | None,
    ) -> tuple[float, float]:
        """Train on the batches. Returns the mean loss, and the seconds spent in observe()."""
        rng = seeded(config.seed, number, self.team.rank)
        total, observing = torch.zeros(2, device=self.device), 0.0
        loaded = batches_of(self.data.train, batches, config.workers)
        for rows, (images, labels) in zip(batches, loaded, strict=True):
            if config.augment:
                images = augmented(images, config.dataset in ("cifar10", "folder"), rng)
            outputs, labels = self.network(images.to(self.device)), labels.to(self.device)
            loss = cross_entropy(outputs, labels)
            self.optimizer.zero_grad()
            loss.backward()
            self.optimizer.step()
            total[0] += loss.detach() * len(rows)
            total[1] += len(rows)
            if observer is not None:
                started = time.perf_counter()
                observer.observe(outputs, labels, indices=rows)
                observing += time.perf_counter() - started
        total = self.team.sum(total)
        return float(total[0] / total[1]), observing

    def _variance(self, config: Config, batches: list[list[int]]) -> Record:
        """Before the last epoch trains on them: afterwards the model is fitted to its batches."""
        if not config.variance_batches or len(self.records) + 1 < config.epochs or self.team.rank:
            return {}
        count = config.variance_batches
        found = gradient_variance(
            self.model, cross_entropy, self.data.train, batches, max_batches=count, seed=config.seed
        )
        return {"gradient_variance": found.ratio}

    def _measure(self, config: Config, batches: list[list[int]]) -> Record:
        train = self.data.train
        view = input_features(config), config.kernel
        if self._measured is None or self._measured[0] != view:
            cache = config.cache_dir or None
            self._measured = view, Geometry.of(train, view[0], None, view[1], self.device, cache, 1)
        record = {
            "test_error": loss_and_error(self.model, self.data.test, config.workers)[1],
            "mmd_ratio": sampled_ratio(config.kernel, self._measured[1].points, batches),
        }
        if config.full_loss:
            record["full_loss"] = loss_and_error(self.model, train, config.workers)[0]
        return record

    def _sampler_for(self, config: Config) -> RandomSampler | MMDBatchSampler:
        settings = [getattr(config, key) for key in SAMPLER_KEYS]
        if self.sampler is None or settings != self._sampler_settings:
            self.sampler = make_sampler(config, self.data.train, self.team, self.device)
            if isinstance(self.sampler, MMDBatchSampler) and settings == self._sampler_settings:
                self.sampler.load_state_dict(self._saved_sampler or {})
            self._sampler_settings = settings
        return self.sampler

    def _identity(self) -> dict[str, Any]:
        return {**self.config.identity(), "processes": self.team.size}

    def save(self) -> None:
        if not self.config.out:
            return
        ours = self.sampler if isinstance(self.sampler, MMDBatchSampler) else None
        checkpoint = {
            "version": CHECKPOINT_VERSION,
            "config": self._identity(),
            "records": self.records,
            "model": self.model.state_dict(),
            "optimizer": self.optimizer.state_dict(),
            "sampler_settings": self._sampler_settings,
            "sampler": None if ours is None else ours.state_dict(),
        }
        # Results first: a kill between the two files then repeats an epoch, and loses nothing.
        results = {"version": RESULTS_VERSION, "config": self._identity(), "epochs": self.records}
        with atomic_write(Path(self.config.out) / "results.json") as file:
            file.write(json.dumps(results, indent=1).encode())
        with atomic_write(Path(self.config.out) / "checkpoint.pt") as file:
            torch.save(checkpoint, file)

    def _restore(self) -> None:
        path = Path(self.config.out) / "checkpoint.pt"
        if not self.config.out or not path.exists():
            return
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
        except (RuntimeError, OSError, EOFError, pickle.UnpicklingError) as error:
            raise ValueError(f"{path} is damaged. Delete it, or set another out=") from error
        check_version(saved.get("version"), CHECKPOINT_VERSION, "a training checkpoint")
        for key, value in saved["config"].items():
            if self._identity()[key] != value:
                raise ValueError(
                    f"{path} is from a run with {key}={value!r}, not {self._identity()[key]!r}. "
                    "Set another out=, or delete it"
                )
        self.model.load_state_dict(saved["model"])
        self.optimizer.load_state_dict(saved["optimizer"])
        self.records = saved["records"]
        self._sampler_settings, self._saved_sampler = saved["sampler_settings"], saved["sampler"]
