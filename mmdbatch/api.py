"""The solver without a DataLoader."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .data.features import STANDARDIZE
from .data.per_sample import check_budget, read_groups, read_lengths
from .data.reading import fingerprint_of, read_dataset
from .data.tensors import NotNumeric, as_tensor
from .feedback.table import Table
from .kernel.factors import Factor
from .kernel.functions import Kernel, as_kernel
from .kernel.geometry import Geometry
from .planning.cell_layout import in_cells
from .planning.layout import Layout
from .planning.planner import Planner
from .solvers import Solver, as_solver
from .solvers.problem import History, Problem
from .support.arguments import check_flag, check_int
from .support.devices import CPU, as_device, plain_torch, solving_device, to_host
from .support.memory import require_memory
from .support.randomness import seeded
from .support.storage import Cache, atomic_write, check_version, read_arrays

PARTITION_VERSION = 1
_SWAP_LIMIT = 4096


@dataclass(frozen=True)
class Partition:
    """Batches in training order, as `partition` returns them. It can serve as a `batch_sampler`.

    Attributes:
        batches: A list of indices for each batch.
        fingerprint: A hash of the features, by which `load` knows them again.
        converged: Whether the solver's relaxation ended near a binary point.
        history: The ADMM's residuals in each iteration, if the solver was asked to keep them.
        _label: For `load` alone: the column of the data that held the labels, and no feature.
    """

    batches: list[list[int]]
    fingerprint: str
    converged: bool = True
    history: History | None = None
    _label: str | int | None = field(default=None, kw_only=True, repr=False)

    def __iter__(self) -> Iterator[list[int]]:
        return (list(batch) for batch in self.batches)

    def __len__(self) -> int:
        return len(self.batches)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the batches to `path`, atomically, as an .npz file. The history is left out."""
        with atomic_write(path) as file:
            np.savez(
                file,
                version=PARTITION_VERSION,
                fingerprint=self.fingerprint,
                converged=self.converged,
                label=json.dumps(self._label),
                sizes=np.array([len(batch) for batch in self.batches], np.int64),
                order=np.array([index for batch in self.batches for index in batch], np.int64),
            )

    @classmethod
    def load(cls, path: str | os.PathLike[str], features: Any) -> Partition:
        """Read the batches that `save` wrote.

        Args:
            path: The .npz file.
            features: Those that were partitioned, with or without their column of labels.

        Raises:
            ValueError: The file is damaged, of a newer format, or was made for other features.
        """
        stored = read_arrays(path)
        version = stored["version"].item() if {"version", "order"} <= set(stored) else None
        check_version(version, PARTITION_VERSION, "a saved partition")
        if missing := {"sizes", "fingerprint", "converged"} - set(stored):
            raise ValueError(f"{path} is damaged: it lacks {sorted(missing)}. Partition anew")
        label, wanted = json.loads(str(stored.get("label", "null"))), str(stored["fingerprint"])
        matches = False
        if label is not None:
            with suppress(ValueError):  # the column may have been dropped
                matches = fingerprint_of(features, label) == wanted
        if not matches and fingerprint_of(features, None) != wanted:
            raise ValueError(
                f"{path} was saved for different data. Pass the same features, or partition anew"
            )
        batches = np.split(stored["order"], np.cumsum(stored["sizes"]))[:-1]
        return cls([b.tolist() for b in batches], wanted, bool(stored["converged"]), _label=label)


@dataclass(frozen=True)
class Solution:
    """What `solve` returns.

    Attributes:
        assignment: For each row, the column that holds its 1.
        objective: ½⟨A, XXᵀ⟩ + ⟨G, X⟩ at that assignment.
        converged: Whether the solver's relaxation ended near a binary point.
        history: The ADMM's residuals in each iteration, if the solver was asked to keep them.
    """

    assignment: Tensor
    objective: float
    converged: bool
    history: History | None = None


def partition(
    features: Any,
    batch_size: int,
    *,
    labels: Any = None,
    lengths: Any = None,
    max_tokens: float | None = None,
    groups: Any = None,
    kernel: str | Kernel = "gaussian",
    solver: str | Solver = "admm",
    drop_last: bool = False,
    seed: int = 0,
    device: str | torch.device | None = None,
) -> Partition:
    """Split the rows of `features` into batches of least MMD: the sampler's first epoch.

    >>> batches = partition(embeddings, 256, labels=classes).batches

    Args:
        features: A tensor, array, frame or dataset with one row for each sample.
        batch_size: Samples in each batch.
        labels: Classes or targets to balance along with the features, as for the sampler.
        lengths: Each sample's length, so that a batch needs little padding: one number for each
            sample, a column's name, or a function of the sample.
        max_tokens: The most that a batch's count times its longest length may be. `batch_size` is
            then the most samples in a batch.
        groups: Each sample's group, given as for `lengths`. A batch then holds one group alone.
        kernel: "gaussian", "laplacian", "exponential", "linear", or a `Kernel`.
        solver: A solver's name, or an object from `mmdbatch.solvers`.
        drop_last: Leave out a random set of samples, so that every batch is full.
        seed: With the data and the settings, it decides the batches.
        device: Where the solve runs. By default, where the features are.

    Returns:
        The batches, in training order.
    """
    batch_size, seed = check_int("batch_size", batch_size, 1), check_int("seed", seed)
    drop_last, solver = check_flag("drop_last", drop_last), as_solver(solver)
    kernel, device, budget = as_kernel(kernel), as_device(device), check_budget(max_tokens, lengths)
    known: dict[str, Any] = {
        "lengths": read_lengths(features, lengths, budget),
        "groups": read_groups(features, groups),
    }
    with plain_torch():
        found, samples = read_dataset(
            features, "auto", labels, Cache(None), leave_out=(lengths, groups), advice=STANDARDIZE
        )
        samples = replace(samples, **known)
        layout = in_cells(Layout(samples.n, batch_size, drop_last), samples, budget)
        geometry = Geometry.of(found, samples.targets, kernel, layout.batch_size, device)
    planner = Planner(samples, geometry, layout, solver, seed, may_shuffle=False)
    plan = planner.plan(0, Table(geometry.n), None)
    solver.warn_unless(plan.converged)
    batches = [batch.tolist() for batch in planner.layout.of_round(0).split(plan.order)]
    return Partition(batches, samples.fingerprint, plan.converged, plan.history, _label=samples.key)


def solve(
    A: Any,
    G: Any,
    sizes: Any,
    *,
    solver: str | Solver = "admm",
    seed: int = 0,
    device: str | torch.device | None = None,
) -> Solution:
    """Problem (1.1): minimise ½⟨A, XXᵀ⟩ + ⟨G, X⟩ over 0/1 matrices X with one 1 in each row.

    Args:
        A: An n×n matrix, or None for zero. Only its symmetric part counts. An indefinite one is
            shifted by a multiple of I, which is constant on assignments.
        G: An n×m matrix, or None for zero.
        sizes: The m column sums of X, which add up to n.
        solver: A solver's name, or an object from `mmdbatch.solvers`.
        seed: Of the solver's random start.
        device: Where the solve runs. By default, where A is, or else G.

    Returns:
        A feasible assignment and its objective. It is a good local minimum, not always the best.
    """
    solver, rng = as_solver(solver), seeded(check_int("seed", seed))
    column_sums = np.array(
        [check_int("Each size", size, 0) for size in to_host(sizes).ravel().tolist()]
    )
    n, m = int(column_sums.sum()), len(column_sums)
    if n == 0:
        raise ValueError(f"sizes must sum to the number of rows, at least 1, but got {sizes!r}")
    require_memory(
        8.0 * n * (m if A is None else max(n, m)),
        as_device(device) or CPU,
        f"A dense problem of {n:,} rows",
        "Use partition(), which needs only features",
    )
    with plain_torch():
        given = G if A is None else A
        home = as_device(device) or (given.device if isinstance(given, Tensor) else CPU)
        there = solving_device(home)
        quadratic = None if A is None else _matrix("A", A, (n, n)).to(there)
        linear = None if G is None else _matrix("G", G, (n, m)).to(there)
        factor = torch.zeros(n, 1).double().to(there) if quadratic is None else _factor(quadratic)
        problem = Problem.plain(Factor(factor, n <= _SWAP_LIMIT), column_sums, rng, linear)
        outcome = solver.run_general(problem, rng)
        assignment, objective = torch.from_numpy(outcome.assignment).to(there), 0.0
        if quadratic is not None:
            objective += float(quadratic[assignment[:, None] == assignment].sum()) / 2
        if linear is not None:
            objective += float(linear.gather(1, assignment[:, None]).sum())
    solver.warn_unless(outcome.converged)
    return Solution(assignment.to(home), objective, outcome.converged, outcome.history)


def _factor(quadratic: Tensor) -> Tensor:
    """Of the symmetric part, shifted until it is positive semidefinite. Strong axes come first."""
    values, vectors = torch.linalg.eigh((quadratic + quadratic.T) / 2)
    factor: Tensor = vectors * (values - values[0].clamp_max(0)).sqrt()
    return factor.flip(1)


def _matrix(name: str, value: Any, shape: tuple[int, int]) -> Tensor:
    try:
        matrix = as_tensor(value).cpu().double()
    except NotNumeric as error:
        raise TypeError(f"{name} must be a matrix of real numbers") from error
    if matrix.shape != shape:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}, but sizes calls for {shape}")
    bad = torch.isfinite(matrix).all(1).logical_not().nonzero()
    if len(bad):
        raise ValueError(f"{name} holds NaN or infinity, first in row {int(bad[0])}. Replace them")
    return matrix
