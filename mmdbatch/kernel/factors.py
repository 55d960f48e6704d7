"""Thin factors Φ with K ≈ ΦΦᵀ: exact for few samples, Nyström for many."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Floats, Ints, spans
from ..support.devices import new_matrix, on, take
from ..support.memory import require_memory
from ..support.messages import progress
from ..support.randomness import seeded
from .functions import Function, gram

_CHUNK = 2048


def landmarks_for(rank: int) -> int:
    """Keeping the best three quarters of the axes loses almost nothing, and speeds every epoch."""
    return -(-4 * rank // 3)


def require_factor_memory(
    name: str | Function, points: Tensor, n: int, rank: int
) -> tuple[int, bool]:
    """Returns the number of landmarks, and whether the features themselves take their place."""
    count = min(landmarks_for(rank), n)
    direct = name == "linear" and points.shape[1] <= count
    count = points.shape[1] if direct else count
    require_memory(
        n * min(rank, count) + 6.0 * count**2,
        points.device,
        f"A kernel factor of {n:,} × {min(rank, count):,}",
        "Pass kernel=Kernel(rank=...) with a lower rank",
    )
    return count, direct


def kernel_factor(
    name: str | Function, points: Tensor, rows: Ints, rank: int, centre: bool
) -> Tensor:
    """A factor of the kernel on `points[rows]`, centred or not, on its principal axes."""
    count, direct = require_factor_memory(name, points, len(rows), rank)
    if count == len(rows) and not direct:
        chosen = take(points, rows)
        return _exact(gram(name, chosen, chosen), centre)
    landmarks, axes = fit_nystrom(name, points, rank, rows, centre)
    factor = nystrom_factor(name, points, landmarks, axes, rows)
    return factor.sub_(factor.mean(0)) if centre else factor


def fit_nystrom(
    name: str | Function, points: Tensor, rank: int, rows: Ints | None = None, centre: bool = False
) -> tuple[Tensor | None, Tensor]:
    """The landmarks, and the matrix that takes a point's kernel with them to the principal axes."""
    rows = np.arange(len(points)) if rows is None else rows
    count, direct = require_factor_memory(name, points, len(rows), rank)
    sample = take(points, seeded(0).permutation(rows)[: max(6 * count, 4096)])
    landmarks = None if direct else _landmarks(name, sample, count)
    lifted = sample if landmarks is None else gram(name, sample, landmarks)
    if centre:
        lifted -= lifted.mean(0)
    if landmarks is None:
        return None, principal_axes(lifted.T @ lifted, count, floor=None)[1]
    lower = _cholesky(gram(name, landmarks, landmarks))
    lifted = torch.linalg.solve_triangular(lower, lifted.T, upper=False)
    axes = principal_axes(lifted @ lifted.T, rank)[1]
    return landmarks, torch.linalg.solve_triangular(lower.T, axes, upper=True).contiguous()


def nystrom_factor(
    name: str | Function,
    points: Tensor,
    landmarks: Tensor | None,
    axes: Tensor,
    rows: Ints | None = None,
) -> Tensor:
    indices = on(points, np.arange(len(points)) if rows is None else rows)
    factor = new_matrix(points, len(indices), axes.shape[1])
    for span in progress(spans(len(indices), _CHUNK), "kernel factor"):
        chunk = points.index_select(0, indices[span])
        torch.mm(
            chunk if landmarks is None else gram(name, chunk, landmarks), axes, out=factor[span]
        )
    return factor


def _exact(kernel: Tensor, centre: bool) -> Tensor:
    if centre:
        kernel -= kernel.mean(0)
        kernel -= kernel.mean(1, keepdim=True)
    variances, axes = principal_axes(kernel, len(kernel))
    return axes.mul_(variances.clamp_min(0).sqrt())


def principal_axes(
    symmetric: Tensor, rank: int, floor: float | None = 1e-7
) -> tuple[Tensor, Tensor]:
    """The leading eigenpairs: at least one, and none that is under `floor` of the largest."""
    try:
        values, vectors = torch.linalg.eigh(symmetric)
    except torch.linalg.LinAlgError:  # float32 can fail on many equal eigenvalues
        values, vectors = (t.to(symmetric) for t in torch.linalg.eigh(symmetric.cpu().double()))
    if floor is not None:
        rank = max(1, min(rank, int((values > floor * values[-1]).sum())))
    return values[-rank:].flip(0), vectors[:, -rank:].flip(1).contiguous()


def _landmarks(name: str | Function, sample: Tensor, count: int) -> Tensor:
    """Two rounds of k-means. Centres span a smooth kernel better than samples do."""
    centres = sample[:count]
    for _ in range(0 if name == "laplacian" else 2):
        closeness = torch.addmm(-0.5 * centres.square().sum(1), sample, centres.T)
        nearest, order = closeness.argmax(1).sort(stable=True)
        ends = torch.searchsorted(nearest, torch.arange(count + 1, device=sample.device))
        sums = torch.nn.functional.embedding_bag(order, sample, ends[:-1], mode="sum")
        centres = (sums + centres) / (ends.diff() + 1)[:, None]
    return centres


def _cholesky(kernel: Tensor) -> Tensor:
    """With as little jitter as float32 allows."""
    jitter = 1e-4 * kernel.diagonal().clamp_min(1e-6)
    for _ in range(10):
        lower, failed = torch.linalg.cholesky_ex(kernel + torch.diag(jitter))
        if not failed:
            return torch.as_tensor(lower, device=kernel.device)
        jitter *= 10
    return torch.diag((kernel.diagonal() + 1).sqrt())


@dataclass(frozen=True)
class Factor:
    """Φ with A ≈ ΦΦᵀ. Columns are principal axes, largest first, so a prefix is a good Φ too."""

    matrix: Tensor
    exact: bool = False  # A = ΦΦᵀ, and the whole data set is small enough for pairwise swaps

    def on_host(self) -> Factor:
        return self if self.matrix.is_cpu else self._host_copy

    @cached_property
    def _host_copy(self) -> Factor:
        return Factor(self.matrix.cpu(), self.exact)

    @cached_property
    def energies(self) -> Floats:
        """‖φᵢ‖² for each row, on the host."""
        return np.square(torch.linalg.vector_norm(self.matrix, dim=1).cpu().numpy())
