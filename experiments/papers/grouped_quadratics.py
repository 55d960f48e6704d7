"""Table 1 and Figure 2 of the paper: grouped quadratics."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch

from mmdbatch import partition
from mmdbatch.support.arguments import check_name
from mmdbatch.support.arrays import Floats, Ints
from mmdbatch.support.randomness import seeded
from train.optimizers import make_optimizer

from ..store import Store, panels, table

METHODS = {"Random": None, "Vector": "vector", "Matrix": "admm"}


@dataclass
class Settings:
    groups: list[list[int]]
    optimizers: list[str] = field(default_factory=lambda: ["sgd", "wsgd", "wmsgd", "adam"])
    dimension: int = 100
    batch_size: int = 4
    epochs: int = 400
    window: int = 100  # epochs in a row of the table, and between solves
    runs: int = 3


@dataclass(frozen=True)
class Quadratics:
    """Sample i has the loss ½xᵀQ[group[i]]x + g[i]ᵀx."""

    q: Floats
    g: Floats
    group: Ints

    @classmethod
    def draw(cls, sizes: list[int], dimension: int, rng: np.random.Generator) -> Quadratics:
        axes = np.linalg.qr(rng.standard_normal((len(sizes), dimension, dimension)))[0]
        q = axes * rng.random((len(sizes), 1, dimension)) @ axes.transpose(0, 2, 1)
        group = np.repeat(np.arange(len(sizes)), sizes)
        g = -(q @ rng.random((len(sizes), dimension, 1)))[group, :, 0]
        return cls(q, g * (1 + 0.01 * rng.standard_normal(g.shape)), group)

    def minimisers(self) -> Floats:
        """−Q⁻¹g for each sample: the paper's features."""
        every = np.linalg.solve(self.q, -self.g.T)
        return np.asarray(every[self.group, :, np.arange(len(self.g))])


def run(settings: Settings, store: Store) -> None:
    names = [check_name("optimizer", name, Settings([]).optimizers) for name in settings.optimizers]
    figure, axes = panels(len(settings.groups) * len(names), len(names), "Grouped quadratics")
    rows = []
    for size, sizes in enumerate(settings.groups):
        key = {**vars(settings), "groups": sizes, "runs": None}
        runs = [
            store.remember({**key, "seed": seed}, partial(_errors, settings, names, sizes, seed))
            for seed in range(settings.runs)
        ]
        logs = np.log(np.array(runs))  # run, epoch, error of x or f, optimiser, method
        for k, name in enumerate(names):
            ax = axes[size * len(names) + k]
            ax.plot(
                np.arange(1, settings.epochs + 1), logs[:, :, 1, k].mean(0), label=list(METHODS)
            )
            ax.set(title=f"n = {sum(sizes)}, {name}", xlabel="epoch", ylabel="ln (f − f*)")
            for first in range(0, settings.epochs, settings.window):
                least = logs[:, first : first + settings.window, :, k].min(1).mean(0)
                last = min(first + settings.window, settings.epochs)
                rows.append([sum(sizes), name, last, *(f"{value:.2f}" for value in least.ravel())])
    axes[0].legend()
    columns = [f"{error}: {method}" for error in "xf" for method in METHODS]
    store.write_table(
        "Natural log of the least error in each window of epochs, mean of the runs.",
        table(["n", "optimiser", "epoch", *columns], rows),
    )
    store.write_plot(figure)


def _errors(settings: Settings, names: list[str], sizes: list[int], seed: int) -> list[object]:
    """After each epoch: ‖x − x*‖ and f − f*, for each optimiser and method."""
    rng, b = seeded(seed), settings.batch_size
    problem = Quadratics.draw(sizes, settings.dimension, rng)
    hessian = np.tensordot(sizes, problem.q, 1)
    optimum = np.linalg.solve(hessian, -problem.g.sum(0))
    step = 0.5 / np.linalg.eigvalsh(hessian)[-1]
    x = np.zeros((len(names), len(METHODS), settings.dimension))
    gradient = np.zeros_like(x)
    optimizers = []
    for k, name in enumerate(names):  # the tensors share memory with x and gradient
        parameter = torch.from_numpy(x[k])
        parameter.grad = torch.from_numpy(gradient[k])
        optimizers.append(make_optimizer(name, [parameter], step))
    n, errors = len(problem.g), list[object]()
    orders = np.zeros((len(METHODS), n), np.int64)
    for epoch in range(settings.epochs):
        for row, solver in enumerate(METHODS.values()):
            if solver is None:
                orders[row] = rng.permutation(n)
            elif epoch % settings.window == 0:
                found = partition(
                    problem.minimisers(), b, solver=solver, seed=int(rng.integers(2**31))
                )
                orders[row] = np.concatenate(found.batches)
        firsts = np.arange(0, n, b)
        counts = np.add.reduceat(np.eye(len(sizes))[problem.group[orders]], firsts, axis=1)
        offsets = np.add.reduceat(problem.g[orders], firsts, axis=1)
        for batch in range(len(firsts)):
            products = (x.reshape(-1, settings.dimension) @ problem.q).reshape(-1, *x.shape)
            gradient[:] = np.einsum("mk,komd->omd", counts[:, batch], products) + offsets[:, batch]
            for optimizer in optimizers:
                optimizer.step()
        gap = x - optimum
        excess = (gap @ hessian * gap).sum(-1) / 2
        errors.append([np.linalg.norm(gap, axis=-1).tolist(), excess.tolist()])
    return errors
