"""What the sampler costs a training loop: in observe(), and as the dataset grows."""

from __future__ import annotations

import io
import itertools
import time
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.profiler import profile
from torch.utils.data import TensorDataset

from mmdbatch import Kernel, MMDBatchSampler, MMDBuffer, MMDStream
from mmdbatch.support.threads import single_threaded
from train.config import Config
from train.data import load
from train.loading import make_loader
from train.models import make_model
from train.optimizers import make_optimizer

Rows = list[list[str]]
T = TypeVar("T")


def observing(root: str) -> Rows:
    """On one core. Small steps are only stored, and read in bulk when a round is planned."""
    tokens = torch.randn(4, 512, 50_000, dtype=torch.bfloat16), torch.randint(50_000, (4, 512))
    masks = torch.randn(16, 3, 512, 512), torch.randint(2, (16, 3, 512, 512)).float()
    classes = masks[0], torch.randint(3, (16, 512, 512))
    large: dict[str, tuple[Tensor, Tensor, Callable[[Tensor, Tensor], Tensor]]] = {
        "16 × 3 × 512 × 512, BCE": (*masks, binary_cross_entropy_with_logits),
        "16 × 3 × 512 × 512, classes": (*classes, cross_entropy),
        "4 × 512 × 50,000, bfloat16": (
            *tokens,
            lambda x, y: cross_entropy(x.flatten(0, 1), y.ravel()),
        ),
    }
    return [
        on_one_core(partial(_beside_a_step, "cross_entropy", cross_entropy)),
        on_one_core(partial(_beside_a_step, "gradient", _squared_logits)),
        *(_beside_the_loss(name, *each) for name, each in large.items()),
    ]


def _squared_logits(outputs: Tensor, labels: Tensor) -> Tensor:
    return (outputs - labels[:, None]).square().mean()


def _beside_a_step(name: str, loss: Callable[[Tensor, Tensor], Tensor]) -> list[str]:
    """The call, and the hook that it leaves for the backward pass."""
    data = TensorDataset(torch.randn(40_000, 54), torch.randint(7, (40_000,)))
    sampler, model = (
        MMDBatchSampler(data, 128, keep=0.5, rounds=4),
        make_model("table-mlp", (54,), 7),
    )
    optimizer, times = make_optimizer("adamw", model.parameters(), 0.001), []
    for inputs, labels, _ in itertools.chain.from_iterable([make_loader(data, sampler)] * 12):
        started = time.perf_counter()
        outputs, spent = model(inputs), list[float]()
        _timed(spent, partial(sampler.observe, loss=name), outputs, labels)
        for key, hook in (hooks := outputs._backward_hooks or {}).items():
            hooks[key] = partial(_timed, spent, hook)
        optimizer.zero_grad()
        loss(outputs, labels).backward()
        optimizer.step()
        times.append([sum(spent), time.perf_counter() - started - sum(spent)])
    ours, step = 1000 * np.mean(times[len(sampler) :], 0)
    return [
        f'128 × 7, loss="{name}"',
        f"{ours:.3f}",
        "the MLP's step",
        f"{step:.2f}",
        f"{ours / step:.3f}",
        "",
    ]


def _timed(spent: list[float], work: Callable[..., None], *arguments: Tensor) -> None:
    started = time.perf_counter()
    work(*arguments)
    spent.append(time.perf_counter() - started)


def _beside_the_loss(name: str, outputs: Tensor, targets: Tensor, loss: Any) -> list[str]:
    sampler, rows = MMDBatchSampler(torch.randn(64, 2), len(outputs)), range(len(outputs))
    named = "bce" if targets.is_floating_point() else "cross_entropy"
    jobs: list[Callable[[], object]] = [
        lambda: sampler.observe(outputs, targets, indices=rows, loss=named),
        lambda: loss(outputs, targets),
    ]
    ours, theirs = (1000 * on_one_core(partial(_least_seconds, job, 5)) for job in jobs)
    memory = _peak_of_tensors(jobs[0]) / _peak_of_tensors(jobs[1])
    return [
        name,
        f"{ours:.1f}",
        "the loss",
        f"{theirs:.1f}",
        f"{ours / theirs:.2f}",
        f"{memory:.2f}",
    ]


def _peak_of_tensors(work: Callable[[], object]) -> int:
    with profile(profile_memory=True) as profiler:
        work()
    assert profiler.profiler is not None and profiler.profiler.kineto_results is not None
    events = (
        each for each in profiler.profiler.kineto_results.events() if each.name() == "[memory]"
    )
    return int(
        np.cumsum([each.nbytes() for each in sorted(events, key=lambda e: e.start_ns())]).max()
    )


def scaling(root: str) -> Rows:
    """On one core: the set-up and four epochs with keep=0.5, on 54 features and seven classes."""
    rows = []
    for rounds, batch_size in itertools.product((4, 1), (32, 4096)):
        small, large = [
            on_one_core(partial(four_epochs, n, batch_size, rounds=rounds))
            for n in (50_000, 500_000)
        ]
        rows.append(
            [str(rounds), str(batch_size), f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}"]
        )
    return rows


def four_epochs(n: int, batch_size: int, **settings: Any) -> float:
    inputs = torch.randn(n, 54, generator=torch.manual_seed(0))
    outputs, labels = 3 * inputs[:, :7], inputs[:, :7].argmax(1)
    started = time.perf_counter()
    sampler = MMDBatchSampler(inputs, batch_size, labels=labels, keep=0.5, **settings)
    for batch in itertools.chain.from_iterable([sampler] * 4):
        rows = torch.from_numpy(np.array(batch))
        sampler.observe(outputs[rows], labels[rows])
    return time.perf_counter() - started


def without_features(root: str) -> Rows:
    """With keep=0.5 and four rounds. Times are multiples of that of torch.randperm."""
    n, rows = 10_000_000, []
    unit, scores = _least_seconds(lambda: torch.randperm(n), 3), torch.rand(n) ** 4
    for name, labels in (("no labels", None), ("1,000 classes", np.arange(n) % 1000)):
        tracemalloc.start()
        waits, held, started = [], [], time.perf_counter()
        sampler = MMDBatchSampler(range(n), 4096, keep=0.5, rounds=4, features=None, labels=labels)
        for batch in itertools.chain.from_iterable([sampler] * 4):
            waits.append(time.perf_counter() - started)
            sampler.observe(scores=scores[torch.from_numpy(np.array(batch))])
            held.append(tracemalloc.get_traced_memory()[0])
            started = time.perf_counter()
        tracemalloc.stop()
        rows.append(
            [name, f"{waits[0] / unit:.1f}", f"{max(waits[1:]) / unit:.1f}", f"{max(held) / n:.0f}"]
        )
    return rows


def state_size(root: str) -> Rows:
    """The largest state within a round, with keep=0.5 and four rounds, after the first pass."""
    n, classes, sizes = 1_280_000, 1000, []
    labels, logits = torch.arange(n) % classes, torch.randn(4096, classes)
    options: dict[str, Any] = {"kernel": Kernel(rank=16), "solver": "sweep"}  # neither is stored
    sampler = MMDBatchSampler(torch.randn(n, 4), 4096, labels=labels, keep=0.5, rounds=4, **options)
    for step, batch in enumerate(itertools.chain.from_iterable([sampler] * 3)):
        sampler.observe(logits[: len(batch)].roll(step, 1), labels[batch])
        if step - 2 * len(sampler) in (77, 78, 116):  # the start and the end of the third round
            torch.save(sampler.state_dict(), file := io.BytesIO())
            sizes.append(file.tell())
    return [[f"{max(sizes) / 1e6:.0f}", f"{max(sizes) / n:.0f}"]]


def with_weights(root: str) -> Rows:
    """CPU seconds on one core, for the set-up and six passes over seven unequal classes."""
    inputs = torch.randn(75_000, 54, generator=torch.manual_seed(0))
    outputs = 3 * inputs[:, :7] - torch.arange(7) * 1.1
    labels, rows = outputs.argmax(1), []

    def seconds(selects: bool, **options: Any) -> float:
        started, options = (
            time.process_time(),
            options | ({"keep": 0.5, "rounds": 4} if selects else {}),
        )
        sampler = MMDBatchSampler(inputs, 128, labels=labels, **options)
        for batch in itertools.chain.from_iterable([sampler] * (12 if selects else 6)):
            if selects:
                chosen = torch.from_numpy(np.array(batch))
                sampler.observe(outputs[chosen] / 3, labels[chosen])
        return time.process_time() - started

    for selects, features in itertools.product((True, False), ("auto", None)):
        plain, weighted = (
            min(
                on_one_core(partial(seconds, selects, features=features, weights=weights))
                for _ in range(2)
            )
            for weights in (None, "balanced")
        )
        name = f"{'keep=0.5, rounds=4' if selects else 'no observe'}, features={features}"
        rows.append([name, f"{plain:.2f}", f"{weighted:.2f}", f"{weighted / plain:.2f}"])
    return rows


def streaming(root: str) -> Rows:
    """On one core. The source only hands over ready batches, or ready rows for the buffer."""
    data = load(Config(dataset="covertype", model="table-mlp", root=root)).train
    batches, rows = [data[each] for each in torch.randperm(len(data)).split(128)[:-1]], []
    samples = [sample for batch in batches for sample in zip(*batch, strict=True)]
    kinds: dict[str, Any] = {
        "MMDBuffer": (partial(MMDBuffer, batch_size=128), samples),
        "MMDStream": (MMDStream, batches),
    }
    for (name, (make, source)), times in itertools.product(kinds.items(), (1, 10)):

        def work(make: Any = make, source: Any = source, times: int = times) -> None:
            for _ in make(itertools.chain.from_iterable([source] * times)):
                pass

        seconds, count = on_one_core(partial(_least_seconds, work, 3)), times * len(batches)
        rows.append([name, f"{count:,}", f"{seconds:.2f}", f"{1000 * seconds / count:.2f}"])
    return rows


def _least_seconds(work: Callable[[], object], repeats: int) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


def on_one_core(work: Callable[[], T]) -> T:
    with single_threaded():
        return work()
