"""What the three steps of a plan hand to each other."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..feedback.observations import Observations
from ..kernel.geometry import Block
from ..solvers.problem import History
from ..support.arrays import Floats, Ints
from ..support.ranks import Team
from .layout import Layout
from .selection import Visits


@dataclass(frozen=True)
class Context:
    number: int  # of the round, counted from the start of the run
    layout: Layout  # of this round alone
    observed: Observations
    visits: Visits | None
    rates: Floats | None  # None while the samples take equal turns
    residuals: Floats | None
    faded: bool  # only noise is left to learn, which quieter gradients would fit sooner too
    rng: np.random.Generator
    stream: tuple[int, ...]  # seeds the blocks, whose results must not depend on who solves them
    team: Team


@dataclass(frozen=True)
class Picked:
    rows: Ints  # the round's samples, in a random order
    blocks: list[Block] | None = None  # the kernel on all samples, if picking has made it
    is_bucket: bool = False  # the rows are those of one length, and so unlike the whole set


@dataclass(frozen=True)
class Batches:
    order: Ints  # the samples, batch after batch
    converged: bool = True
    history: History | None = None
