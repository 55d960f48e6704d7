"""From a round's samples to their order: part them by cell, batch each part, and join them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.reading import Samples
from ..kernel.geometry import Block, Geometry
from ..solvers import Solver
from ..solvers.problem import Outcome
from ..support.arrays import Ints, members, stable_order
from .balance import balance, dealt
from .buckets import interleaved, into_buckets
from .cell_layout import CellRound
from .cells import Cell, opened_by
from .layout import Layout
from .weights import SampleWeights, kept_apart

Part = tuple[Ints, Layout]  # a round's samples from one cell, and the sizes of their batches


@dataclass(frozen=True)
class Batcher:
    """Puts the samples that a round has chosen into batches. Each visit counts as a sample."""

    samples: Samples
    cells: list[Cell]
    weights: SampleWeights | None

    def parts(self, rows: Ints, layout: Layout, first_round: bool) -> list[Part]:
        """Part a round's samples into those that may share a batch."""
        if isinstance(layout, CellRound):
            places = members(self._cell_of[rows], len(self.cells))
            return [(rows[own], cell) for own, cell in zip(places, layout.cells, strict=True)]
        lengths = self.samples.lengths
        buckets = [rows] if lengths is None else into_buckets(rows, lengths, layout, first_round)
        return [(bucket, replace(layout, n=len(bucket))) for bucket in buckets]

    def dealt(self, part: Part, by_class: bool, rng: np.random.Generator) -> Part:
        """Put a part's samples into random batches."""
        rows, layout = part
        if not layout.has_choices:
            return part
        if self.weights is None:
            classes = self.samples.targets.classes if by_class else None
            return dealt(rows, classes, layout, rng, False), layout
        classes = self.weights.classes if by_class else np.zeros_like(self.weights.classes)
        rows = dealt(rows, classes, layout, rng, True)
        return kept_apart(rows, layout.sizes, classes, rng), layout

    def balanced(
        self,
        parts: list[Part],
        geometry: Geometry,
        block: Block,
        solver: Solver,
        rng: np.random.Generator,
        stream: tuple[int, ...],
    ) -> tuple[list[Part], Outcome]:
        """Put each part's samples into batches of least MMD."""
        free = [k for k, (_, layout) in enumerate(parts) if layout.has_choices]
        rows, layouts = np.concatenate([parts[k][0] for k in free]), [parts[k][1] for k in free]
        centre = self.samples.lengths is not None or len(parts) > 1
        given = block, rows, geometry.classes[rows], layouts, solver, geometry.mode
        outcome, parts = balance(*given, rng, stream, centre), list(parts)
        edges = np.cumsum([layout.n for layout in layouts])[:-1]
        orders = np.split(rows[stable_order(outcome.assignment)], edges)
        for k, order, layout in zip(free, orders, layouts, strict=True):
            if self.weights is not None:
                order = kept_apart(order, layout.sizes, self.weights.classes, rng)
            parts[k] = order, layout
        return parts, outcome

    def joined(
        self, parts: list[Part], layout: Layout, first_round: bool, rng: np.random.Generator
    ) -> Ints:
        """Let the parts' steps take turns. The run's first steps hold the longest samples."""
        orders, lengths = [order for order, _ in parts], self.samples.lengths
        if isinstance(layout, CellRound):
            for k in layout.turns[:2] if first_round else ():
                if (opener := self.cells[k].opener) is not None:
                    orders[k] = opened_by(int(self.cells[k].at(opener)), *parts[k])
            return layout.in_turns(orders)
        if lengths is None:
            return orders[0]
        return interleaved(orders, lengths, layout.per_step, rng, first_round)

    @cached_property
    def _cell_of(self) -> Ints:
        found = np.zeros(self.samples.n, np.int64)
        for number, cell in enumerate(self.cells):
            found[cell.rows] = number
        return found
