"""The kernel that batches are balanced under."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.datasets import open_source
from ..data.features import Features, extract
from ..data.labels import Targets
from ..support.arrays import Floats, Ints, members, renumbered
from ..support.devices import new_matrix, on, solving_device
from ..support.memory import require_memory
from ..support.messages import progress
from ..support.modes import QUICK, THOROUGH, Mode, mode_for
from ..support.storage import Cache, Digest
from ..support.threads import single_threaded
from .factors import Factor, kernel_factor, landmarks_for, require_factor_memory
from .functions import Kernel, to_unit_bandwidth
from .neighbours import nearest_neighbours, neighbours_of_some, searched_columns
from .probe import probe_residuals
from .product import Product, residual_floor
from .residuals import MOST_TARGETS, fitted_residuals, looks_like_noise

_MOST_EXACT = 4096  # samples: the exact factor takes time in n³
_TARGET_RANK = 48  # of the kernel on continuous targets, which have few dimensions
_FACTOR_VALUES = 640 * 2**20  # 2.7 GB: past this, the default rank falls
_OWN_GROUP_SHARE = 2  # a class with fewer places in a batch has too little to balance on its own


@dataclass(frozen=True)
class Block:
    """The kernel on some samples. It is 0 between samples of different `groups`."""

    samples: Ints  # of the factor's rows, in rising order
    factor: Factor
    groups: Ints | None = None  # of those rows, from 0 on. Each group has axes of its own

    def rows_of(self, samples: Ints) -> Ints:
        lookup = np.empty(self.samples[-1] + 1, np.int64)
        lookup[self.samples] = np.arange(len(self.samples))
        return lookup[samples]


@dataclass(frozen=True)
class Geometry:
    """The features and the targets, and the factors that are made of them when first needed."""

    points: Tensor  # the features, at unit bandwidth
    targets: Targets
    kernel: Kernel
    batch_size: int
    cache: Cache
    of_signals: bool  # among images and long series, near neighbours say little about a sample
    mode: Mode
    signature: tuple[float, ...]  # a few numbers by which a state knows these features again

    @classmethod
    def of(
        cls,
        found: Features,
        targets: Targets,
        kernel: Kernel,
        batch_size: int,
        device: torch.device | None = None,
        cache: Cache | None = None,
        mode: Mode | None = None,
    ) -> Geometry:
        """Scale the features, in place, and move them to the device of the solve."""
        mode = mode or mode_for(*found.matrix.shape, signals=found.signals, rounds=1)
        home = solving_device(device or found.device)
        require_memory(found.matrix.numel(), home, "The features", 'Pass device="cpu"')
        points = to_unit_bandwidth(found.matrix, found.unit, kernel, mode)
        # Unlike a hash, waves over the samples' norms survive the rounding of another machine.
        norms = torch.linalg.vector_norm(points, dim=1).double().numpy()
        waves = np.cos(np.arange(len(norms)) * np.sqrt([[2], [3], [5], [7]]))
        signature = tuple((waves @ (norms / (norms.mean() or 1) - 1) / len(norms)).tolist())
        given = kernel, batch_size, cache or Cache(None), found.signals, mode, signature
        return cls(points.to(home), targets, *given)

    @property
    def n(self) -> int:
        return len(self.points)

    @cached_property
    def classes(self) -> Ints:
        known = self.targets.classes
        return np.zeros(self.n, np.int64) if known is None else known

    def with_batch_size(self, batch_size: int) -> Geometry:
        return self if batch_size == self.batch_size else replace(self, batch_size=batch_size)

    def with_points(self, points: Tensor) -> Geometry:
        """Return this geometry on other features, which would only fill the cache."""
        return replace(self, points=points.to(self.points.device), cache=Cache(None))

    def require_memory(self) -> None:
        """Factors are built when first read. This refuses at once those that cannot fit."""
        rank, rows = self._rank(self.mode.input_rank), self.n
        if self.targets.classes is not None and self.mode == THOROUGH and not self._probed:
            rank, rows = self._rank(self.mode.class_rank), np.bincount(self._groups).max()
        require_factor_memory(self.kernel.name, self.points, rows, rank)

    @cached_property
    def block(self) -> Block:
        """Before any feedback: k(x, x′), times a kernel on whatever the targets tell."""
        everyone = np.arange(self.n)
        if self.mode == QUICK:
            return self.for_residuals(self.untrained_residuals, everyone)
        if self.targets.values is not None:
            return self._multiplied_by(self._target_factor(self.targets.values), everyone)
        if self._probed:
            guessed = probe_residuals(self.input_factor, self.classes)
            return self.for_residuals(guessed.cpu().numpy(), everyone)
        each = members(self._groups, self._groups.max() + 1)
        rank = self._rank(self.mode.input_rank, len(each))
        if len(each) == 1:
            return Block(everyone, Factor(self._factor(everyone, rank, centre=True), self.exact))
        factors = [self._factor(rows, rank, centre=True) for rows in progress(each, "classes")]
        matrix = new_matrix(self.points, self.n, width := max(f.shape[1] for f in factors))
        for rows in reversed(each):  # each factor is freed as it is copied
            matrix[on(matrix, rows)] = pad(factors[-1], (0, width - factors.pop().shape[1]))
        return Block(everyone, Factor(matrix, self.exact), self._groups)

    def round_threads(self) -> AbstractContextManager[None]:
        """Run a quick round's many small operations on one thread, where none waits for another."""
        if self.mode != QUICK or not self.points.is_cpu:
            return nullcontext()
        _ = self.input_factor  # which is large, and so is made on all threads
        return single_threaded()

    def for_residuals(self, residuals: Floats, rows: Ints) -> Block:
        """k(x, x′) · (⟨δ, δ′⟩ + c) on `rows`, given their residuals δ."""
        residuals = residuals / max(residuals.max(), -residuals.min(), 1e-30)
        return self._multiplied_by(residuals, rows, residual_floor(residuals))

    def for_choice(self, residuals: Floats) -> Product:
        """The same kernel on all samples, at the low rank that a choice among them sees."""
        return Product.of(
            self._leading, residuals, self.mode.choice_rank, None, residual_floor(residuals)
        )

    @cached_property
    def untrained_residuals(self) -> Floats:
        """Those of a ridge regression on the kernel, if the targets are few enough."""
        targets = self.targets.values
        if targets is None and self.classes.max() < MOST_TARGETS:
            targets = np.eye(self.classes.max() + 1, dtype=np.float32)[self.classes]
        if targets is None or targets.shape[1] > _TARGET_RANK:
            return np.ones((self.n, 1), np.float32)
        return fitted_residuals(self.input_factor, targets)

    @cached_property
    def noisy(self) -> bool:
        """Whether a simple model leaves nothing but noise in the targets."""
        return self.targets.width > 0 and looks_like_noise(
            self.input_factor, self.targets, self.some_neighbours
        )

    @cached_property
    def neighbours(self) -> Ints:
        """A column for each sample: itself and its nearest others."""
        return nearest_neighbours(searched_columns(self.points, self.input_factor))

    @cached_property
    def some_neighbours(self) -> Ints:
        """The same columns, for a random sample of the samples."""
        return neighbours_of_some(searched_columns(self.points, self.input_factor), self.classes)

    def _multiplied_by(self, multipliers: Floats, rows: Ints, floor: float = 0) -> Block:
        """k(x, x′) · (⟨wᵢ, wⱼ⟩ + floor²), in which all samples are one group."""
        product = Product.of(
            self.input_factor, multipliers, self._rank(self.mode.product_rank), rows, floor
        )
        return Block(rows, Factor(product.matrix(), self.exact))

    @cached_property
    def _leading(self) -> Tensor:
        """The columns of the inputs' factor that a choice sees."""
        return self.input_factor[:, : self.mode.choice_rank].contiguous()

    @property
    def _probed(self) -> bool:
        return bool(1 <= self.classes.max() < MOST_TARGETS) and not self.exact

    @cached_property
    def _groups(self) -> Ints:
        own = np.bincount(self.classes)[self.classes] * self.batch_size / self.n >= _OWN_GROUP_SHARE
        return renumbered(np.where(own, self.classes + 1, 0))

    @property
    def exact(self) -> bool:
        """Whether every sample is a landmark. Refinement then follows the solve."""
        landmarks = landmarks_for(self.kernel.rank or self.mode.input_rank)
        return self.mode == THOROUGH and self.n <= min(landmarks, _MOST_EXACT)

    def _rank(self, wanted: int, groups: int = 1) -> int:
        if self.kernel.rank is not None or self.exact:
            return self.kernel.rank or self.mode.input_rank
        wanted = max(self.mode.class_rank, wanted // groups)
        return max(64, min(wanted, _FACTOR_VALUES // self.n))

    @cached_property
    def input_factor(self) -> Tensor:
        """The factor of the kernel on the inputs alone, which is not centred."""
        return self._factor(np.arange(self.n), self._rank(self.mode.class_rank), centre=False)

    @cached_property
    def _points_digest(self) -> str:
        return Digest(self.points).hex()

    def _factor(self, rows: Ints, rank: int, centre: bool) -> Tensor:
        name = self.kernel.name
        compute = partial(kernel_factor, name, self.points, rows, rank, centre)
        if not self.cache:
            return compute()
        stored = self.cache.fetch(
            "factor",
            lambda: Digest(self._points_digest, rows, name, rank, centre),
            lambda: {"matrix": compute().cpu().numpy()},
        )
        # A copy has torch's alignment, on which the last bit of a BLAS result can depend.
        return torch.from_numpy(stored["matrix"]).to(self.points.device, copy=True)

    def _target_factor(self, values: Any) -> Floats:
        source = open_source(values, raw=False)
        binary = bool(((values == 0) | (values == 1)).all())
        scaled = "auto" if binary else "standardized"
        found = extract(source, scaled, Cache(None), advice=None)
        points = to_unit_bandwidth(found.matrix, found.unit, Kernel(), THOROUGH).cpu()
        return kernel_factor("gaussian", points, np.arange(self.n), _TARGET_RANK, False).numpy()
