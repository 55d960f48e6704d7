"""The training loop, with a checkpoint after each epoch."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from mmdbatch import MMDBatchSampler, gradient_variance
from mmdbatch.support.devices import as_device
from mmdbatch.support.randomness import seeded
from mmdbatch.support.ranks import Team, group_size

from . import checkpoints
from .baselines import LossPruner, RandomSampler
from .config import SAMPLER_KEYS, Config
from .data import load
from .loading import augmented, make_loader
from .metrics import Record, measure, sample_losses
from .models import make_model
from .optimizers import make_optimizer, rate_factor
from .samplers import AnySampler, give_feedback, make_sampler


def train(
    config: Config, report: Callable[[Record], None] = lambda record: None, solver: Any = None
) -> list[Record]:
    """Train, or go on from the checkpoint in `config.out`. Returns a record for each epoch.

    `solver` is a solver object to use in place of the one that the config names.
    """
    run = _Run(config, solver)
    while len(run.records) < config.epochs:
        run.epoch(len(run.records) + 1)
        if run.team.rank == 0:
            run.save()
            report(run.records[-1])
    return run.records


class _Run:
    def __init__(self, config: Config, solver: Any) -> None:
        self.config, self.solver = config, solver
        self.team = Team.world() if group_size() > 1 else Team()
        wanted = config.device
        if wanted == "auto":
            wanted = "cuda" if torch.cuda.is_available() else "cpu"
        self.device = as_device(wanted) or torch.device("cpu")
        self.data = data = load(config)
        torch.manual_seed(config.seed)
        self.model = make_model(config.model, data.shape, data.n_outputs, data.vocabulary)
        self.model.to(self.device)
        self.optimizer = make_optimizer(
            config.optimizer, self.model.parameters(), config.lr, config.weight_decay
        )
        self.records: list[Record] = []
        self.sampler: AnySampler | None = None
        self._sampler_settings: list[Any] = []
        self._saved_sampler: dict[str, Any] = {}
        self._seconds: Counter[str] = Counter()
        self._identity = {**config.identity(), "processes": self.team.size}
        self._restore()
        self.network = DistributedDataParallel(self.model) if self.team.size > 1 else self.model

    def epoch(self, number: int) -> None:
        config, self._seconds = self.config.at(number), Counter()
        with self._timing("setup"):
            sampler = self._sampler_for(config)
        with self._timing("sampler"):
            if (
                isinstance(sampler, MMDBatchSampler)
                and config.features == "embedding"
                and number > 1
            ):
                sampler.set_features(self.model.embed)
            sampler.set_epoch(number - 1)
        record = {"epoch": number, "steps": len(sampler), **self._variance(config, sampler, number)}
        losses, batches = self._steps(config, number, sampler)
        record |= losses
        record |= {f"{part}_seconds": seconds for part, seconds in self._seconds.items()}
        due = config.measure_every and number % config.measure_every == 0
        if self.team.rank == 0 and (due or number == config.epochs):
            record |= measure(self.model, self.data, config, batches)
            if isinstance(sampler, MMDBatchSampler) and sampler.headroom is not None:
                record["headroom"] = sampler.headroom
        self.records.append(record)

    def _steps(
        self, config: Config, number: int, sampler: AnySampler
    ) -> tuple[Record, list[list[int]]]:
        """Train for an epoch. Returns its mean, first and highest loss, and its batches."""
        rng, batches, step_losses = seeded(config.seed, number, self.team.rank), [], []
        with self._timing("train"):
            order = sampler if config.ordered else _reordered(list(sampler), config.seed, number)
            loader = make_loader(self.data.train, self._timed(order), config.workers)
            for step, (inputs, labels, rows) in enumerate(loader):
                done = (number - 1 + (step + 0.5) / len(sampler)) / config.epochs
                for group in self.optimizer.param_groups:
                    group["lr"] = config.lr * rate_factor(config.schedule, done)
                outputs = self._forward(augmented(inputs, config, rng).to(self.device))
                labels = labels.to(self.device)
                losses = sample_losses(outputs, labels, config.label_smoothing)
                loss = losses.mean()
                self.optimizer.zero_grad()
                if isinstance(sampler, LossPruner):
                    sampler.mean_loss(losses, rows).backward()
                else:
                    loss.backward()
                self.optimizer.step()
                step_losses.append(loss.detach())
                batches.append(rows)
                started = time.perf_counter()
                give_feedback(sampler, config, outputs, labels, losses, rows)
                self._charge_the_sampler(started)
            means = (self.team.sum(torch.stack(step_losses)) / self.team.size).cpu().numpy()
        mean = np.average(means, weights=[len(rows) for rows in batches])
        found = {"train_loss": mean, "first_loss": means[0], "peak_loss": means.max()}
        return {name: float(value) for name, value in found.items()}, batches

    def _forward(self, inputs: Tensor) -> Tensor:
        if self.config.precision == "float32":
            return self.network(inputs)
        with torch.autocast(self.device.type, torch.bfloat16):
            return self.network(inputs).float()

    def _timed(self, batches: Iterable[list[int]]) -> Iterator[list[int]]:
        started = time.perf_counter()
        for batch in batches:
            self._charge_the_sampler(started)
            yield batch
            started = time.perf_counter()

    def _charge_the_sampler(self, started: float) -> None:
        seconds = time.perf_counter() - started
        self._seconds.update({"sampler": seconds, "train": -seconds})

    @contextmanager
    def _timing(self, part: str) -> Iterator[None]:
        wall, cpu = time.perf_counter(), time.process_time()
        yield
        self._seconds.update({part: time.perf_counter() - wall, "cpu": time.process_time() - cpu})

    def _variance(self, config: Config, sampler: AnySampler, number: int) -> Record:
        """Before the last epoch trains on them: afterwards the model is fitted to its batches."""
        wanted = config.variance_batches and number == config.epochs and self.team.rank == 0
        if not wanted or isinstance(sampler, LossPruner):  # whose batches follow from the steps
            return {}
        count = config.variance_batches
        found = gradient_variance(
            self.model, sample_losses, self.data.train, sampler, max_batches=count, seed=config.seed
        )
        return {"gradient_variance": found.ratio}

    def _sampler_for(self, config: Config) -> AnySampler:
        settings = [getattr(config, key) for key in SAMPLER_KEYS]
        if self.sampler is None or settings != self._sampler_settings:
            self.sampler = make_sampler(
                config, self.data.train, self.team, self.device, self.solver
            )
            if not isinstance(self.sampler, RandomSampler) and settings == self._sampler_settings:
                self.sampler.load_state_dict(self._saved_sampler)
            self._sampler_settings = settings
        return self.sampler

    def save(self) -> None:
        if self.config.out:
            sampler = self.sampler
            stateful = isinstance(sampler, MMDBatchSampler | LossPruner) and sampler
            contents = {
                "records": self.records,
                "model": self.model.state_dict(),
                "optimizer": self.optimizer.state_dict(),
                "sampler_settings": self._sampler_settings,
                "sampler": stateful.state_dict() if stateful else None,
            }
            checkpoints.save(self.config.out, self._identity, contents)

    def _restore(self) -> None:
        if saved := checkpoints.load(self.config.out, self._identity):
            self.model.load_state_dict(saved["model"])
            self.optimizer.load_state_dict(saved["optimizer"])
            self.records = saved["records"]
            self._sampler_settings, self._saved_sampler = (
                saved["sampler_settings"],
                saved["sampler"],
            )


def _reordered(batches: list[list[int]], seed: int, epoch: int) -> list[list[int]]:
    """In random order, but for the short one."""
    return [*(batches[j] for j in seeded(seed, epoch).permutation(len(batches) - 1)), batches[-1]]
