"""The ℓ1/2-ADMM on one wave. Equation numbers are those of Xie, Gu and Liu."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..support.devices import add_rows
from .iteration import Log
from .permutations import Permutations
from .prox import half_prox
from .waves import Wave

COST_UNIT = 0.58  # of the costs' root mean square; β is relative to it
SPREADS = 1.0  # how far under its mean a row's or a column's chosen cost lies, roughly
NOISE = 0.02  # on the scaled costs; without it, copies of a sample would tie for ever
SECOND_CHOICE = 0.65  # the weight of the gains in rounding: they know each row's next best
_AVERAGING = 1.75  # the average that A acts on moves this far towards X over all iterations


class WaveADMM:
    """Assigns the waves of one solve, and notes how far rounding had to move their iterates."""

    def __init__(self, schedule: list[tuple[float, float]], noise: Tensor, logs: bool) -> None:
        self.schedule, self.noise, self.logs = schedule, noise, logs
        self.log: Log | None = None  # of the last wave
        self._gaps, self._counts = list[Tensor](), list[Tensor]()

    def __call__(self, wave: Wave) -> Tensor:
        feasible = Permutations(wave.counts, wave.costs)
        x, gains = self.iterate(wave, feasible)
        columns = feasible.round(x.add(gains, alpha=SECOND_CHOICE))
        chosen = x.gather(2, columns[..., None]).sum((1, 2))
        self.note(x.square().sum((1, 2)) - 2 * chosen + wave.counts, wave.counts)
        return columns

    def note(self, gaps: Tensor, counts: Tensor) -> None:
        self._gaps.append(gaps)
        self._counts.append(counts)

    def gap(self) -> Tensor:
        """‖X − its rounding‖² for each sample.

        The first stripe meets empty batches, so all its permutations tie, and it never settles.
        """
        return torch.cat(self._gaps)[1:].sum() / torch.cat(self._counts).sum()

    def iterate(self, wave: Wave, feasible: Permutations) -> tuple[Tensor, Tensor]:
        """The last X, and what each entry would gain: U − ∇f/β, with the multiplier U = Λ/β.

        As in Algorithm 4.1, the X-step takes the objective as linear. It does so at a running
        average of X: at X itself, all stripes would correct the same error at once, and swing.
        """
        costs, u, coupling = self._scaled(wave, feasible)
        x = y = average = torch.zeros_like(u)
        gradient, last_beta = costs, 1.0
        self.log = Log(partial(_objective, costs, coupling)) if self.logs else None
        for beta, tau in self.schedule:
            if beta != last_beta:
                u, last_beta = u * (last_beta / beta), beta
            previous = y
            x = half_prox((y + u).sub_(gradient, alpha=1 / beta).add_(tau), tau)  # (4.4)
            y = feasible.project(x)  # (4.7), in which U drops out
            u += feasible.long_step(x).add_(y).sub_(x)  # (4.8)
            if coupling is not None:
                average = average.lerp(x, min(_AVERAGING / len(self.schedule), 0.5))
                gradient = coupling(average).add_(costs)
            if self.log:
                self.log.add(beta * (y - previous), beta * (y - x), x, beta * u, beta, beta * tau)
        return x, u.sub_(gradient, alpha=1 / last_beta)

    def _scaled(
        self, wave: Wave, feasible: Permutations
    ) -> tuple[Tensor, Tensor, Callable[[Tensor], Tensor] | None]:
        """G, the first Λ, and X ↦ AX. At unit scale, one schedule suits every wave."""
        costs = feasible.centred(wave.costs)
        rows, columns, spread = feasible.root_mean_squares(costs)
        points = None if wave.points is None else feasible.centred_rows(wave.points)
        if points is not None:  # each other sample that a batch gets adds to the costs' variance
            others = (len(points) - 1) * points.shape[1] / wave.n_batches
            products = (points.mT @ points).square().sum((1, 2)) / wave.counts.square()
            spread = (spread.square() + others * products[:, None, None]).sqrt()
        scale = 1 / (COST_UNIT * spread).clamp_min(1e-30)
        costs = torch.addcmul(costs * scale, self.noise, feasible.mask, value=NOISE)
        # The multipliers start where each row and each column has about one entry that gains.
        duals = (rows + columns) * (-SPREADS * scale) * feasible.mask
        return costs, duals, None if points is None else _coupling(wave, points, scale)


def _objective(costs: Tensor, coupling: Callable[[Tensor], Tensor] | None, x: Tensor) -> Tensor:
    return (x * (costs if coupling is None else costs + coupling(x) / 2)).sum()


def _coupling(wave: Wave, points: Tensor, scale: Tensor) -> Callable[[Tensor], Tensor]:
    scaled = points * scale

    def times(x: Tensor) -> Tensor:
        own, sums = x.mT @ points, points.new_zeros(wave.n_batches + 1, points.shape[2])
        add_rows(sums, wave.batches, own)
        return scaled @ sums[wave.batches].sub_(own).mT

    return times
