"""Deal a pool's samples into batches, as a sampler would plan an epoch over them."""

import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.extractors import named_fields
from ..data.fields import FEATURE_NAMES, Fields, name_of
from ..data.labels import Targets, locates_labels
from ..data.per_sample import read_groups, read_lengths
from ..data.reading import Samples
from ..feedback.table import Table
from ..kernel.functions import Kernel
from ..kernel.geometry import Geometry
from ..planning.cell_layout import in_cells, require_within_budget
from ..planning.layout import Layout
from ..planning.planner import Planner
from ..solvers import ADMM
from ..support.arrays import Floats, Ints
from ..support.devices import plain_torch
from ..support.messages import warn
from ..support.modes import QUICK
from ..support.randomness import seeded
from ..support.storage import Digest
from ..support.threads import single_threaded
from .pools import Pool
from .reading import FeatureReader, as_targets, fields_of, fingerprint_of, labels_of

_FEWEST_COMPARED = 256  # samples, from which their variance is known well enough
_FAR_BEYOND_CHANCE = 30  # two pools' squared difference, over what chance gives on average


@dataclass(frozen=True)
class Contents:
    """What has been read of a full pool."""

    reader: FeatureReader
    matrix: Tensor | None
    labels: Floats | None
    lengths: Floats | None
    groups: Ints | None
    sizes: Ints  # of the batches as they came
    fingerprint: str


@dataclass
class Dealer:
    """Owns the settings of a buffer or a stream, and what it has understood of the samples.

    Each pool is a problem of its own, so a state needs nothing that was fitted to any sample.
    """

    features: Any
    labels: Any
    kernel: Kernel
    lengths: Any = None
    groups: Any = None
    max_tokens: float | None = None
    device: torch.device | None = None
    fields: Fields | None = None  # as the first pool showed them
    summary: str = ""
    _moments: list[tuple[Floats, Floats, int]] | None = field(default_factory=list)  # of the last

    def __post_init__(self) -> None:
        features = self.features
        if isinstance(features, str) and features.strip().lower() in FEATURE_NAMES:
            self.features = features.strip().lower()
        elif not (features is None or callable(features) or named_fields(features)):
            raise TypeError(
                "A stream has no indices for an array of features. Pass a name or a callable"
            )
        if not (self.labels is None or isinstance(self.labels, str) or locates_labels(self.labels)):
            raise TypeError(
                "A stream has no indices for an array of labels. Name their field instead"
            )

    @property
    def in_cells(self) -> bool:
        """Whether the batches that it deals can have other sizes than those that came."""
        return self.groups is not None or self.max_tokens is not None

    @plain_torch()
    def contents(self, pool: Pool, reader: FeatureReader, step: int, number: int) -> Contents:
        """Read all of pool `number` that `reader` has not yet read, `step` samples at a time."""
        if len(pool.sizes) > 1 and max(pool.sizes) == 1:
            raise ValueError(
                "The batches have one sample each, and cannot be balanced. Give the loader a "
                "larger batch_size, or batch_size=None if the dataset yields whole batches"
            )
        fields = self.fields = self.fields or fields_of(pool, self.features, self.labels)
        reader.catch_up(pool, fields, step)
        matrix, labels = reader.matrix(), labels_of(pool, fields, self.labels)
        samples = pool.samples(range(len(pool))) if self.in_cells or self.lengths else []
        lengths = read_lengths(samples, self.lengths, self.max_tokens)
        groups = read_groups(samples, self.groups)
        fingerprint = fingerprint_of(pool, labels, matrix)
        if lengths is not None:
            require_within_budget(lengths, self.max_tokens, number * pool.capacity * pool.sizes[0])
        if self.in_cells:  # a stored order must not break the budget, or mix the groups
            fingerprint = Digest(fingerprint, groups, lengths if self.max_tokens else None).hex()
        return Contents(reader, matrix, labels, lengths, groups, np.array(pool.sizes), fingerprint)

    @plain_torch()
    @single_threaded()  # so that busy loader workers cannot stall a team of threads
    def deal(
        self, pool: Contents, seed: tuple[int, ...], noisy: bool | None
    ) -> tuple[Ints, Ints, bool]:
        """Return the samples in their new order, the batches' sizes, and whether labels are noise.

        With `noisy=None` that is found out. Samples change places only between batches of one size,
        apart from a short last one, so without cells the sizes come as they did.
        """
        self._warn_if_unlike_the_last(pool)
        sizes, order = pool.sizes, np.arange(pool.sizes.sum())
        size_of_row = np.repeat(np.append(sizes[:-1], sizes.max()), sizes)
        for size in np.unique(size_of_row)[::-1].tolist():
            rows = np.flatnonzero(size_of_row == size)
            targets, geometry = as_targets(None if pool.labels is None else pool.labels[rows]), None
            samples = Samples(len(rows), targets, "", {}, lengths=pool.lengths, groups=pool.groups)
            layout = in_cells(Layout(len(rows), size, False), samples, self.max_tokens)
            if pool.matrix is not None and layout.of_round(0).has_choices and not noisy:
                found = pool.reader.features(
                    pool.matrix if len(rows) == len(order) else pool.matrix[rows]
                )
                geometry = Geometry.of(
                    found, targets, self.kernel, layout.batch_size, self.device, mode=QUICK
                )
                self._describe(f"{found.matrix.shape[1]:,} features ({found.words})", targets)
                noisy = noisy is None and not geometry.of_signals and geometry.noisy
            elif not self.summary:
                self._describe("not read", targets)
            given = None if noisy else geometry, layout, ADMM(), int(seeded(*seed).integers(2**63))
            planner = Planner(samples, *given)
            order[rows] = rows[planner.plan(0, Table(len(rows)), None).order]
            sizes = planner.layout.of_round(0).sizes if self.in_cells else sizes
        return order, sizes, bool(noisy)

    def _describe(self, features: str, targets: Targets) -> None:
        assert self.fields is not None
        origin = "labels=" if callable(self.labels) else name_of([self.fields.label])
        labels = "none" if str(targets) == "none" else f"{origin} → {targets}"
        self.summary = (
            f"  input:   {name_of(self.fields.inputs)} → {features}\n  labels:  {labels}\n"
        )
        kinds = {
            "from one group": self.groups,
            "of like length": self.lengths,
            f"within {self.max_tokens or 0:g} tokens": self.max_tokens,
        }
        if asked := [words for words, given in kinds.items() if given is not None]:
            self.summary += f"  batches: {', '.join(asked)}\n"

    def _warn_if_unlike_the_last(self, pool: Contents) -> None:
        """Warn once if the means of the features or the labels are far from the last pool's."""
        if self._moments is None or pool.sizes.sum() < _FEWEST_COMPARED:
            return
        columns = (
            [] if pool.matrix is None else [pool.matrix[:: 1 + len(pool.matrix) // 2048].numpy()]
        )
        if (labels := pool.labels) is not None and labels.dtype.kind in "US":
            labels = np.vectorize(lambda name: zlib.crc32(str(name).encode()))(labels)
        columns += [] if labels is None else [labels]
        values = (np.nan_to_num(each.astype(float), posinf=0, neginf=0) for each in columns)
        before, self._moments = self._moments, [(v.mean(0), v.var(0), len(v)) for v in values]
        for (mean, spread, n), (was, spread_was, m) in zip(self._moments, before, strict=False):
            if mean.shape != was.shape:
                continue
            # The larger variance, since one of the two may lack a rare class or an outlier.
            chance = (np.maximum(spread, spread_was) + 1e-12 * mean**2).sum() * (1 / n + 1 / m)
            if np.square(mean - was).sum() > _FAR_BEYOND_CHANCE * chance:
                self._moments = None
                return warn(
                    "The stream's pools differ from each other far more than chance allows, which "
                    "no pool can mend. Shuffle the source better, such as its files and shards. It "
                    "seems to be sorted, or poorly shuffled"
                )
