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
from tqdm import tqdm

from mmdbatch import MMDBatchSampler, gradient_variance
from mmdbatch.support.randomness import seeded
from mmdbatch.support.ranks import Team

from . import checkpoints
from .baselines import LossPruner
from .config import SAMPLER_KEYS, Config
from .data import load, table_digest
from .devices import kept_on, training_device
from .loading import augmented, make_loader
from .metrics import Record, batches_ratio, measure, peak_loss, sample_losses, untrained_loss
from .models import Classifier, load_pretrained, make_model
from .optimizers import make_optimizer, rate_factor
from .samplers import AnySampler, check_phases, class_weights, give_feedback, make_sampler
from .streams import buffered, streamed


def train(
    config: Config,
    report: Callable[[Record], None] = lambda record: None,
    solver: Any = None,
    *,
    progress: bool = False,
) -> list[Record]:
    """Train, or go on from the checkpoint in `config.out`. Returns a record for each epoch.

    `solver` is a solver object to use in place of the one that the config names. With `progress`,
    a terminal shows a bar for each epoch.
    """
    run = _Run(config, solver, progress)
    while len(run.records) < config.epochs:
        run.epoch(len(run.records) + 1)
        if run.team.rank == 0:
            run.save()
            report(run.records[-1])
    return run.records


class _Run:
    def __init__(self, config: Config, solver: Any, progress: bool) -> None:
        self.config, self.solver, self.progress = config, solver, progress
        self.team = Team.world()
        self.device = training_device(config.device)
        self.data = data = load(config)
        self._served = kept_on(self.device, data.train)
        check_phases(config, data.train, self.team, self.device)
        # Selection in any phase needs the feedback of all of them.
        self._selects = any(each.selects for each in (config, *config.stages().values()))
        self._class_weights = None
        if config.weighted_loss:
            self._class_weights = (
                torch.from_numpy(class_weights(data.train)).float().to(self.device)
            )
        torch.manual_seed(config.seed)
        self.model = make_model(config.model, data.shape, data.n_outputs, data.vocabulary)
        if config.pretrained:
            load_pretrained(self.model, config.pretrained)
        self.model.dropout.p = config.dropout
        if isinstance(self.model, Classifier):
            self.model.normalize(config.normalize, data.shape[0])
        self.model.to(self.device)
        self.optimizer = make_optimizer(
            config.optimizer, self.model.parameters(), config.lr, config.weight_decay
        )
        self.records: list[Record] = []
        self.sampler: AnySampler | None = None
        self._sampler_settings: list[Any] = []
        self._states: dict[str, dict[str, Any]] = {}  # the last of each kind of sampler
        self._seconds: Counter[str] = Counter()
        self._identity = {**config.identity(), "processes": self.team.size}
        self._table, self._rounded_otherwise = table_digest(config), False
        self._version = checkpoints.CHECKPOINT_VERSION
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
        if number == 1:
            record["untrained_loss"] = untrained_loss(self.model, self.data.train)
        losses, batches = self._steps(config, number, sampler)
        record |= losses
        if isinstance(sampler, MMDBatchSampler) and "converged" in sampler.stats:
            record["converged"] = sampler.stats["converged"]
        record |= {f"{part}_seconds": seconds for part, seconds in self._seconds.items()}
        if self._is_due(number, config.measure_every):
            record |= measure(self.model, self.data, config)
            if self._is_due(number, config.ratio_every):
                record["mmd_ratio"] = batches_ratio(self.data, config, batches)
            if isinstance(sampler, MMDBatchSampler) and sampler.headroom is not None:
                record["headroom"] = sampler.headroom
        self.records.append(record)

    def _is_due(self, epoch: int, every: int) -> bool:
        return self.team.rank == 0 and (
            epoch == self.config.epochs or (every > 0 and epoch % every == 0)
        )

    def _steps(
        self, config: Config, number: int, sampler: AnySampler
    ) -> tuple[Record, list[list[int]]]:
        """Train for an epoch. Returns its mean, first and highest loss, and its batches."""
        rng, batches, step_losses = seeded(config.seed, number, self.team.rank), [], []
        rate = config.lr * config.lr_decay ** ((number - 1) // config.lr_decay_every)
        # Dropout draws from torch's own generator, which a resumed run must find as it would be.
        torch.manual_seed(int(seeded(config.seed, number, self.team.rank, 1).integers(2**63)))
        with self._timing("train"):
            order: Iterable[list[int]] = sampler
            if not config.keeps_order:
                order = _reordered(list(sampler), config.seed, number)
            on_cuda = next(self.model.parameters()).is_cuda
            pin = self.device.type == "cuda" and self._served is self.data.train
            if config.buffers:
                loader: Iterable[Any] = buffered(self.data.train, order, config, number - 1)
            else:
                plain = make_loader(self._served, self._timed(order), config.workers, pin)
                loader = streamed(plain, config, number - 1)
            for step, (inputs, labels, rows) in enumerate(self._with_a_bar(loader, number)):
                done = (number - 1 + (step + 0.5) / len(sampler)) / config.epochs
                for group in self.optimizer.param_groups:
                    group["lr"] = rate * rate_factor(config.schedule, done)
                inputs = inputs.to(self.device, non_blocking=on_cuda)
                labels = labels.to(self.device, non_blocking=on_cuda)
                outputs = self._forward(augmented(inputs, config, rng))
                losses = sample_losses(outputs, labels, config.label_smoothing)
                weights = self._class_weights
                loss = (losses if weights is None else losses * weights[labels]).mean()
                if config.feedback or self._selects:
                    started = time.perf_counter()
                    give_feedback(sampler, config, outputs, labels, losses, rows)
                    self._charge_the_sampler(started)
                self.optimizer.zero_grad()
                if isinstance(sampler, LossPruner):
                    sampler.mean_loss(losses, rows).backward()
                else:
                    loss.backward()
                self.optimizer.step()
                step_losses.append(loss.detach())
                batches.append(rows)
            means = self.team.gather(torch.stack(step_losses)).mean(0).cpu().numpy()
        mean = np.average(means, weights=[len(rows) for rows in batches])
        peak = peak_loss(means, len(batches[0]) * self.team.size)
        found = {"train_loss": mean, "first_loss": means[0], "peak_loss": peak}
        return {name: float(value) for name, value in found.items()}, batches

    def _with_a_bar(self, loader: Iterable[Any], number: int) -> Iterable[Any]:
        if not (self.progress and self.team.rank == 0 and self.sampler):
            return loader
        title = f"epoch {number} of {self.config.epochs}"
        return tqdm(iter(loader), title, len(self.sampler), leave=False, disable=None)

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
        """A new one takes over the feedback of the last of its kind."""
        settings = [getattr(config, key) for key in SAMPLER_KEYS]
        if self.sampler is None or settings != self._sampler_settings:
            self._keep_the_samplers_state()
            sampler = make_sampler(config, self.data.train, self.team, self.device, self.solver)
            state = self._states.get(config.sampler)
            if state is not None and isinstance(sampler, MMDBatchSampler):
                same = settings == self._sampler_settings and not self._rounded_otherwise
                sampler.load_state_dict(state, strict=same)
            elif state is not None and isinstance(sampler, LossPruner):
                sampler.load_state_dict(state)
            self.sampler, self._sampler_settings = sampler, settings
        return self.sampler

    def _keep_the_samplers_state(self) -> None:
        if isinstance(self.sampler, MMDBatchSampler | LossPruner):
            self._states[self._sampler_settings[0]] = self.sampler.state_dict()

    def save(self) -> None:
        if self.config.out:
            self._keep_the_samplers_state()
            earlier = dict(self._states)
            contents = {
                "version": self._version,
                "records": self.records,
                "model": self.model.state_dict(),
                "optimizer": self.optimizer.state_dict(),
                "sampler_settings": self._sampler_settings,
                "sampler": earlier.pop(self._sampler_settings[0], None),
                "earlier_samplers": earlier,
                "table": self._table,
                "standardized_in": "float64",
            }
            checkpoints.save(self.config.out, self._identity, contents)

    def _restore(self) -> None:
        if saved := checkpoints.load(self.config.out, self._identity):
            then, now = saved["model"], self.model.state_dict()
            reshaped = any(then[name].shape != now[name].shape for name in now)
            if self._table and (reshaped or saved.get("table", self._table) != self._table):
                raise ValueError(
                    f"{self.config.table} has changed since the run in {self.config.out}, or is "
                    "now read otherwise. Set another out=, or delete that folder"
                )
            self.model.load_state_dict(saved["model"])
            self.optimizer.load_state_dict(saved["optimizer"])
            self._rounded_otherwise = checkpoints.rounded_otherwise(saved, self.config)
            self._version = saved["version"]
            self.records = saved["records"]
            settings = self._sampler_settings = checkpoints.sampler_settings(saved, self.config)
            self._states = saved.get("earlier_samplers", {})
            if saved["sampler"] is not None:
                self._states[settings[0]] = saved["sampler"]


def _reordered(batches: list[list[int]], seed: int, epoch: int) -> list[list[int]]:
    """In random order, but for the short one."""
    return [*(batches[j] for j in seeded(seed, epoch).permutation(len(batches) - 1)), batches[-1]]
