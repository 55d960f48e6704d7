"""Does the sampler work on this device, and what does it cost there? It reads no data."""

from __future__ import annotations

import itertools
import platform
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, interpolate
from torch.utils.data import TensorDataset

import mmdbatch
from mmdbatch import MMDBatchSampler
from mmdbatch.diagnostics import unit_points
from mmdbatch.kernel.ratio import RatioMeter
from mmdbatch.solvers import ADMM, waves
from mmdbatch.solvers.engine import backends
from mmdbatch.solvers.problem import Problem
from mmdbatch.support.arguments import check_int
from mmdbatch.support.arrays import spans
from mmdbatch.support.devices import CPU, as_device
from mmdbatch.support.randomness import seeded
from train.devices import described, kept_on
from train.models import make_model
from train.optimizers import make_optimizer

from ..store import Store

_CLASSES = 10
_MOST_WORSE = 1.08  # the device's MMD ratio over the host's; its stripes are narrower


@dataclass
class Settings:
    device: str = "auto"
    samples: int = 50_000
    batch_size: int = 250
    model: str = "resnet18-cifar"
    training_seconds: float = 30  # a longer epoch is estimated from the steps that fit

    def __post_init__(self) -> None:
        check_int("samples", self.samples, 4 * check_int("batch_size", self.batch_size, 2))


def run(settings: Settings, store: Store) -> None:
    checks = _Checks(settings)
    lines, failed = [*_machine(checks.device)], False
    for check in (checks.training, checks.batches, checks.backends, checks.selection):
        print(f"Checking: {check.__name__}", file=sys.stderr, flush=True)
        try:
            for line in check():
                lines.append(line)
        except Exception:  # whatever it is belongs in the report, and the other checks may work
            lines += [f"FAILED in {check.__name__}:", traceback.format_exc(-4).rstrip()]
            failed = True
    lines.append("Some checks FAILED." if failed else "All checks passed.")
    store.write_table("Paste this into a bug report:", "\n".join(["```text", *lines, "```"]))
    if failed:
        sys.exit(1)


def _machine(device: torch.device) -> Iterator[str]:
    versions = mmdbatch.__version__, torch.__version__, platform.python_version()
    yield "mmdbatch {}, torch {}, Python {}".format(*versions)
    yield f"{platform.platform()}, {torch.get_num_threads()} threads"
    yield f"device: {described(device)}"
    if device == CPU:
        yield "No accelerator is in use, so this compares the CPU with itself."


class _Checks:
    """Owns synthetic images of CIFAR-10's shape, and the time of an epoch of training on them."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.epoch_seconds = settings, float("nan")
        found = torch.accelerator.current_accelerator(check_available=True)
        self.device = as_device(found if settings.device == "auto" else settings.device) or CPU
        generator = torch.Generator().manual_seed(0)
        self.labels = torch.randint(_CLASSES, (settings.samples,), generator=generator)
        coarse = torch.rand(_CLASSES + settings.samples, 3, 6, 6, generator=generator)
        mixed = 100 * coarse[self.labels] + 155 * coarse[_CLASSES:]
        self.images = torch.cat(
            [interpolate(each, (32, 32), mode="bilinear").byte() for each in mixed.split(4096)]
        )

    def training(self) -> Iterator[str]:
        model = make_model(self.settings.model, (3, 32, 32), _CLASSES).to(self.device)
        optimizer = make_optimizer("wmsgd", model.parameters(), 0.01)
        data = kept_on(self.device, TensorDataset(self.images, self.labels))
        batches = spans(len(data), self.settings.batch_size)

        def step(rows: slice) -> None:
            images, labels = (each.to(self.device) for each in data[rows])
            optimizer.zero_grad()
            cross_entropy(model(images), labels).backward()
            optimizer.step()

        step(batches[0])  # the first loads kernels
        started, done = self._now(), 0
        for rows in batches:
            step(rows)
            done += 1
            if time.perf_counter() - started > self.settings.training_seconds:
                break
        self.epoch_seconds = (self._now() - started) * len(batches) / done
        yield (
            f"an epoch of {self.settings.model}: {self.epoch_seconds:.2f} s, from {done} of its "
            f"{len(batches)} steps of {self.settings.batch_size} images"
        )

    def batches(self) -> Iterator[str]:
        ratios = []
        for name, device in (("device", self.device), ("host", CPU)):
            started = self._now()
            sampler = MMDBatchSampler(self.images, self.settings.batch_size, device=device)
            first = list(sampler)
            ready = self._now()
            sampler.reset()
            batches = list(sampler)
            seconds = self._now() - ready
            ratios.append(self._meter.ratio(batches))
            yield f"{name}: {_path(sampler)}"
            yield f"  MMD ratio {ratios[-1]:.3f}, where shuffling has 1"
            yield f"  the set-up and the first solve {ready - started:.2f} s"
            yield f"  each later solve {self._beside_training(seconds)}"
            _require(
                sorted(itertools.chain(*batches)) == list(range(len(self.images))),
                f"The batches of the {name} do not hold each sample once",
            )
            _require(batches == first, f"The {name} gives other batches for the same inputs")
            _require_no_fallback(sampler, device)
        _require(
            ratios[0] <= _MOST_WORSE * ratios[1] + 0.01,
            "The device's batches are worse than the host's",
        )

    def backends(self) -> Iterator[str]:
        """Each one that is there places the same stripes."""
        planner = MMDBatchSampler(
            self.images, self.settings.batch_size, device=self.device
        )._run.planner
        assert planner.geometry is not None
        factor = planner.geometry.block.factor
        problem = Problem.plain(factor, planner.layout.sizes, seeded(0))
        yield f"each backend, on a factor of {len(problem):,} × {factor.matrix.shape[1]:,}:"
        for name in backends.PREFERRED.get(factor.matrix.device.type, backends.PREFERRED["cpu"]):
            try:
                backend = backends.load(name)
            except ImportError as error:
                yield f"  {name}: not installed ({error})"
                continue
            steps, started = ADMM().wave_schedule(problem), self._now()
            (built,) = waves.build([(problem, seeded(0))], steps, backend=backend)
            seconds = self._now() - started
            ratio = 2 * problem.objective(built.assignment) / factor.energies.sum()
            yield f"  {name}: {seconds:.3f} s, for an MMD ratio of {ratio:.4f} in the factor"

    def selection(self) -> Iterator[str]:
        """Half of the samples are easy. The first two epochs are the first pass."""
        size, hard = self.settings.batch_size, torch.arange(len(self.labels)) % 2 == 0
        logits = torch.eye(_CLASSES)[self.labels] * torch.where(hard, 2.0, 9.0)[:, None]
        make = partial(MMDBatchSampler, self.images, size, labels=self.labels, keep=0.5, rounds=4)
        for name, device in (("device", self.device), ("host", CPU)):
            sampler = make(device=device)
            for _ in range(4):
                observing, served, before = 0.0, [], sampler.stats["seconds"]
                for rows in sampler:
                    outputs = logits[rows].to(self.device).requires_grad_()
                    targets = self.labels[rows].to(self.device)
                    observing += self._seconds(sampler.observe, outputs, targets)
                    cross_entropy(outputs, targets).backward()
                    served += rows
            share = float(hard[served].float().mean())
            yield f"keep=0.5, rounds=4 on the {name}: {_path(sampler)}"
            yield f"  {share:.0%} of the samples served are from the hard half"
            yield f"  all of an epoch {self._beside_training(sampler.stats['seconds'] - before)}"
            yield f"  observe {1000 * observing / len(sampler):.3f} ms for each step"
            _require(share > 0.6, "The sampler does not favour the hard samples")
            _require_no_fallback(sampler, device)

    @cached_property
    def _meter(self) -> RatioMeter:
        """On the host, so that a fault of the device cannot hide in it."""
        points = unit_points(self.images)
        return RatioMeter("gaussian", points)

    def _beside_training(self, seconds: float) -> str:
        return f"{seconds:.3f} s, or {seconds / self.epoch_seconds:.1%} of the epoch above"

    def _seconds(self, work: Callable[..., None], *arguments: Tensor) -> float:
        started = self._now()
        work(*arguments)
        return self._now() - started

    def _now(self) -> float:
        """The time at which the device has finished all that it was given."""
        torch.zeros(1, device=self.device).item()
        return time.perf_counter()


def _path(sampler: MMDBatchSampler) -> str:
    """A backend that fails is not tried again, so after a solve this names the one that ran."""
    (line,) = (line for line in repr(sampler).splitlines() if "batches:" in line)
    return line.partition(":")[2].strip()


def _require_no_fallback(sampler: MMDBatchSampler, device: torch.device) -> None:
    wanted = f"in {'C' if device == CPU else 'Triton'} waves, on {device}"
    _require(
        wanted in _path(sampler),
        f"The solve has fallen back, and is not {wanted}. Training works, but may be slower",
    )


def _require(holds: bool, failure: str) -> None:
    if not holds:
        raise RuntimeError(failure)
