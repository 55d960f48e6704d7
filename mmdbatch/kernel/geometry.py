"""The kernel that batches are balanced under."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.features import extract
from ..data.readers import open_source
from ..data.reading import Summary, read_dataset
from ..data.targets import Targets
from ..support.arrays import Floats, Ints, members, renumbered
from ..support.devices import as_device, new_matrix, on, solving_device
from ..support.memory import require_memory
from ..support.modes import QUICK, THOROUGH, Mode, mode_for
from ..support.progress import progress
from ..support.storage import Cache, Digest
from ..support.threads import single_threaded
from .factors import Factor, kernel_factor, landmarks_for, require_factor_memory
from .functions import Kernel, as_kernel, to_unit_bandwidth
from .neighbours import nearest_neighbours, neighbours_of_some, searched_columns
from .noise import looks_like_noise
from .probe import probe_residuals
from .product import Product, residual_floor
from .ridge import MOST_TARGETS, fitted_residuals

T = TypeVar("T")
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
    points: Tensor  # the features, at unit bandwidth
    targets: Targets
    kernel: Kernel
    batch_size: int
    fingerprint: str
    cache: Cache
    summary: Summary
    mode: Mode = THOROUGH
    original: Geometry | None = None  # if the points are no longer those of the fingerprint

    @classmethod
    def of(
        cls,
        data: Any,
        features: Any,
        labels: Any,
        kernel: str | Kernel,
        device: str | torch.device | None,
        cache_dir: str | os.PathLike[str] | None,
        batch_size: int,
        *,
        rounds: int = 1,
        mode: Mode | None = None,
    ) -> Geometry:
        """Read the data. Unless a `mode` is given, it follows from the features and `rounds`."""
        kernel, cache, wanted = as_kernel(kernel), Cache(cache_dir), as_device(device)
        found, targets, summary = read_dataset(data, features, labels, cache)
        mode = mode or mode_for(*found.matrix.shape, signals=found.signals, rounds=rounds)
        home = solving_device(wanted or found.device)
        require_memory(found.matrix.numel(), home, "The features", 'Pass device="cpu"')
        points = to_unit_bandwidth(found.matrix, found.unit, kernel, mode).to(home)
        return cls(points, targets, kernel, batch_size, found.fingerprint, cache, summary, mode)

    @property
    def n(self) -> int:
        return len(self.points)

    @cached_property
    def identity(self) -> str:
        return self.targets.identity(self.fingerprint)

    @cached_property
    def classes(self) -> Ints:
        known = self.targets.classes
        return np.zeros(self.n, np.int64) if known is None else known

    @property
    def of_signals(self) -> bool:
        """Among images and long series, the nearest neighbours say little about a sample."""
        return self.summary.signals

    @property
    def _shares(self) -> Floats:
        return np.bincount(self.classes)[self.classes] * self.batch_size / self.n

    def with_features(self, data: Any, features: Any) -> Geometry:
        from_data = isinstance(features, str) or callable(features)
        if from_data and data is None:
            raise ValueError("A copied sampler has no dataset. Give set_features() an n×d array")
        data, key = (data, self.summary.key) if from_data else (self.points, None)
        found, _, summary = read_dataset(data, features, None, Cache(None), key)
        described = replace(self.summary, input=summary.input, transforms=summary.transforms)
        points = to_unit_bandwidth(found.matrix, found.unit, self.kernel, self.mode)
        return replace(self.with_points(points), summary=described)

    def with_points(self, points: Tensor) -> Geometry:
        # Features that change each epoch would only fill the cache.
        original = self.original or replace(self)  # a copy, which holds none of the factors
        points = points.to(self.points.device)
        return replace(self, points=points, cache=Cache(None), original=original)

    def as_made(self) -> Geometry:
        return self if self.original is None else replace(self.original, batch_size=self.batch_size)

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
            guessed = probe_residuals(self._uncentred, self.classes)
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

    def steadily(self, work: Callable[[], T]) -> T:
        """A round's many small operations are quickest on one core, where no thread waits."""
        if not (self.mode == QUICK and self.points.is_cpu):
            return work()
        self.make_factor()
        with single_threaded():
            return work()

    def make_factor(self) -> Tensor:
        """The inputs' factor, which is otherwise made when it is first read, by whoever does."""
        return self._uncentred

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
        return fitted_residuals(self._uncentred, targets)

    @cached_property
    def noisy(self) -> bool:
        """Whether a simple model leaves nothing but noise in the targets."""
        return self.targets.vary and looks_like_noise(
            self._uncentred, self.targets, self.some_neighbours
        )

    @cached_property
    def neighbours(self) -> Ints:
        """A column for each sample: itself and its nearest others."""
        return nearest_neighbours(searched_columns(self.points, self._uncentred))

    @cached_property
    def some_neighbours(self) -> Ints:
        """The same columns, for a random sample of the samples."""
        return neighbours_of_some(searched_columns(self.points, self._uncentred), self.classes)

    def _multiplied_by(self, multipliers: Floats, rows: Ints, floor: float = 0) -> Block:
        """k(x, x′) · (⟨wᵢ, wⱼ⟩ + floor²), in which all samples are one group."""
        product = Product.of(
            self._uncentred, multipliers, self._rank(self.mode.product_rank), rows, floor
        )
        return Block(rows, Factor(product.matrix(), self.exact))

    @cached_property
    def _leading(self) -> Tensor:
        """The columns of the inputs' factor that a choice sees."""
        return self._uncentred[:, : self.mode.choice_rank].contiguous()

    @property
    def _probed(self) -> bool:
        return bool(1 <= self.classes.max() < MOST_TARGETS) and not self.exact

    @cached_property
    def _groups(self) -> Ints:
        own = self._shares >= _OWN_GROUP_SHARE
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
    def _uncentred(self) -> Tensor:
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
        found = extract(source, scaled, Cache(None), doubts=False)
        points = to_unit_bandwidth(found.matrix, found.unit, Kernel(), THOROUGH).cpu()
        return kernel_factor("gaussian", points, np.arange(self.n), _TARGET_RANK, False).numpy()
