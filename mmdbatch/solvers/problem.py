"""What a solver is given, and what it gives back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..kernel.factors import Factor
from ..support.arrays import Bools, Floats, Ints
from ..support.devices import group_sums, take
from ..support.modes import THOROUGH, Mode


class ConvergenceWarning(UserWarning):
    """A relaxation stopped short of a binary point. The rounded result is still feasible.

    The message says which of the solver's settings to change.
    """


@dataclass(frozen=True)
class Problem:
    """Minimise ½‖ΦᵀX‖² + ⟨G, X⟩ over assignments X: problem (1.1) with A = ΦΦᵀ.

    `start` is one feasible assignment, and thereby states the constraints: every batch keeps its
    size and its count of each class. A `rare` class is looser: at most one member in any batch.
    """

    factor: Factor
    rows: Ints  # the row of Φ for each sample
    start: Ints
    n_batches: int
    classes: Ints
    rare: Bools
    linear: Tensor | None = None  # G, samples × batches
    mode: Mode = THOROUGH

    @classmethod
    def plain(
        cls, factor: Factor, sizes: Ints, rng: np.random.Generator, linear: Tensor | None = None
    ) -> Problem:
        """The problem with column sums `sizes` and no classes."""
        n = int(sizes.sum())
        start = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
        classes, rare = np.zeros(n, np.int64), np.zeros(n, bool)
        return cls(factor, np.arange(n), start, len(sizes), classes, rare, linear)

    def __len__(self) -> int:
        return len(self.rows)

    def on_host(self) -> Problem:
        """For sweeps and swaps, whose many small steps would each wait for a device."""
        linear = None if self.linear is None else self.linear.cpu()
        return replace(self, factor=self.factor.on_host(), linear=linear)

    def points(self, samples: Ints, rank: int | None = None) -> Tensor:
        return take(self.factor.matrix[:, :rank], self.rows[samples])

    def sums(self, assignment: Ints) -> Tensor:
        """XᵀΦ: one row for each batch."""
        return group_sums(self.factor.matrix, self.rows, assignment, self.n_batches)

    def stripe_costs(self, samples: Ints, sums: Tensor) -> Tensor:
        """Of each of these samples in the place of each other, given the `sums` of `start`."""
        points, batches = self.points(samples), self.start[samples]
        costs = points @ take(sums, batches).sub_(points).T
        return (
            costs if self.linear is None else costs + take(take(self.linear, samples).T, batches).T
        )

    def objective(self, assignment: Ints) -> float:
        value = 0.5 * float(self.sums(assignment).square().sum())
        if self.linear is not None:
            value += float(self.linear[np.arange(len(self)), assignment].sum())
        return value


Seeded = tuple[Problem, np.random.Generator]


@dataclass(frozen=True)
class Choice:
    """Minimise ½‖Φᵀ(x − π)‖² − λ⟨urgency, x⟩ over 0/1 vectors x with as many ones as `start`.

    That is problem (1.1) with two columns. x may differ from `start` only in the `free` rows.
    """

    start: Bools
    rates: Floats  # π
    free: Ints
    urgency: Floats
    # Makes the free rows of Φ, and Φᵀ(start − π). A solver that keeps `start` never calls it.
    terms: Callable[[], tuple[Tensor, Tensor]]
    mode: Mode = THOROUGH


@dataclass(frozen=True)
class History:
    """The quantities of the paper's Figure 1 and three more, for each ADMM iteration.

    X is the iterate in the box from 0 to 1, Y the one with the right row and column sums, and Λ
    their multiplier. The norms are Frobenius norms.
    """

    h: Floats  # how far Y still moves: ‖(A/2 − βI)(Yᵏ − Yᵏ⁻¹)‖, or in `ADMM` β‖Yᵏ − Yᵏ⁻¹‖
    p: Floats  # how far X and Y are apart: β‖Y − X‖
    distance_to_binary: Floats  # ‖X − round(X)‖
    nonbinary_share: Floats  # of X's entries, those that are neither 0 nor 1
    dual_norm: Floats  # ‖Λ‖
    objective: Floats  # at X, without the penalty
    beta: Floats
    eta: Floats


@dataclass(frozen=True)
class Outcome:
    assignment: Ints
    converged: bool = True
    history: History | None = None
