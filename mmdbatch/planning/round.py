"""What the three steps of a plan hand to each other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from ..feedback.observations import Observations
from ..kernel.geometry import Block
from ..solvers.problem import History
from ..support.arrays import Floats, Ints
from .layout import Layout
from .scores import filled_residuals
from .selection import Visits


@dataclass(frozen=True)
class Context:
    number: int  # of the round, counted from the start of the run
    layout: Layout  # of this round alone
    observed: Observations
    visits: Visits | None
    rates: Floats | None  # None while the samples take equal turns
    classes: Ints | None
    faded: bool  # selection has nothing but noise to go by
    rng: np.random.Generator
    stream: tuple[int, ...]  # seeds the problems, whose results must not depend on who solves them

    @cached_property
    def residuals(self) -> Floats | None:
        """For every sample. A round of samples that have never been observed needs none."""
        return filled_residuals(self.observed, self.classes)


@dataclass(frozen=True)
class Picked:
    rows: Ints  # the round's samples, bucket after bucket, and in a random order within each
    block: Block | None = None  # the kernel on all samples, if picking has made it
    bucket_sizes: Sequence[int] = ()  # with `lengths=`. Each bucket is batched on its own

    def buckets(self, layout: Layout) -> list[tuple[slice, Layout]]:
        """Each one's part of `rows`, and its batches, given the `layout` of the round."""
        if not self.bucket_sizes:
            return [(slice(0, len(self.rows)), layout)]
        edges = pairwise(accumulate(self.bucket_sizes, initial=0))
        return [(slice(first, end), replace(layout, n=end - first)) for first, end in edges]


@dataclass(frozen=True)
class Batches:
    order: Ints  # the samples, batch after batch
    converged: bool = True
    history: History | None = None
