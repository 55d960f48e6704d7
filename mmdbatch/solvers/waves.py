"""Fill the batches in waves. A wave is a stack of stripes, which are placed at the same time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Floats, spans
from ..support.devices import add_rows, on
from ..support.ranks import Team
from .problem import Problem
from .stripes import Slots, Stripes

LOOKAHEAD = 10.0
TIE_DECAY = float(np.exp(-1 / 8))  # from one batch to the next, about as momentum fades
_TIED_RUN = 256  # batches are tied in runs of at most this many, which keeps the cost linear
_JITTER, _JITTER_TO_IMPROVE = 0.02, 0.3  # on the norms: enough to give each pass other stripes
_TAPER = 64  # over a batch's last samples, this many, the waves shrink to a single stripe
_WAVE_VALUES = {True: 2**22, False: 2**25}  # in one tensor, on a CPU and on an accelerator
_COUPLED_RANK = 256  # the columns through which the stripes of a wave see each other


@dataclass(frozen=True)
class Wave:
    """Problem (1.1), with one permutation matrix in X for each stripe."""

    costs: Tensor  # G, stripes × samples × batches: each sample's product with each batch's error
    counts: Tensor
    batches: Tensor
    n_batches: int
    # A = PPᵀ. Within a stripe its term is constant, so it only couples the stripes to each other.
    points: Tensor | None = None


Assign = Callable[[Wave], Tensor]  # gives each sample's column


class Waves:
    """One solve. It never waits for the device."""

    def __init__(
        self, problem: Problem, rng: np.random.Generator, team: Team, rank: int | None = None
    ) -> None:
        self.problem, self.rng, self.team = problem, rng, team
        self.slots = Slots(problem, rng)
        self.factor = problem.factor.matrix[:, :rank]
        self.spectrum = problem.factor.spectrum[:rank]
        self._rows = on(self.factor, problem.rows)
        self._energies = problem.factor.energies[self._rows]

    def lay_out(self) -> tuple[Stripes, Tensor]:
        """The stripes for empty batches, the largest samples first, and each one's look-ahead.

        Later samples can cancel an error along a strong axis cheaply. So the error along axis k is
        discounted by 1/(1 + look-ahead · λₖ), where λₖ is its share of the variance. Early waves
        then spend their freedom on the weak axes, which nobody can mend later.
        """
        self.slots.deal(self._priority(_JITTER))
        stripes, energies = self._by_falling_energy()
        left = (energies.sum() - energies.cumsum(0)).clamp_min(0) / self.problem.n_batches
        to_come = (left * stripes.counts / energies.clamp_min(1e-30)).clamp_max(1e9)
        return stripes, to_come * (LOOKAHEAD if self.problem.linear is None else 0)

    def build(self, assign: Assign, depth: int, tie: float = 0.0) -> None:
        """Fill empty batches. A wave gives each about `depth` samples, or is a single stripe."""
        (stripes, lookahead), sums = self.lay_out(), self.empty_sums()
        tied = self.ties(tie) if tie else None
        for span in self._spans(depth):
            self.team.check()
            wave, errors = stripes[span], sums if tied is None else tied(sums)
            points = self.points(wave)
            columns = assign(self.pose(wave, points, errors, lookahead[span.stop - 1]))
            add_rows(sums, wave.batches.gather(1, columns), points)
            self.slots.move(wave, columns)

    def pose(self, wave: Stripes, points: Tensor, errors: Tensor, lookahead: Tensor) -> Wave:
        weights, coupled = 1 / (1 + lookahead * self.spectrum), None
        costs = self._costs(wave, points, _rows_of(errors, wave.batches).mul_(weights))
        if len(wave) > 1:
            coupled = points[..., :_COUPLED_RANK] * weights[:_COUPLED_RANK].sqrt()
        return Wave(costs, wave.counts, wave.batches, self.problem.n_batches, coupled)

    def improve(self, assign: Assign, waves: int) -> None:
        """Place each sample again, in this many waves. The objective never rises."""
        self.slots.sort(self._priority(_JITTER_TO_IMPROVE))
        stripes, sums = self._by_falling_energy()[0], self.empty_sums()
        each = [stripes[span] for span in spans(len(stripes), -(-len(stripes) // waves))]
        for wave in each:
            add_rows(sums, wave.batches, self.points(wave))
        for wave in each:
            self.team.check()
            self._place_again(assign, wave, sums)

    def empty_sums(self) -> Tensor:
        """A row for each batch, and one for the padding."""
        return self.factor.new_zeros(self.problem.n_batches + 1, self.factor.shape[1])

    def factor_rows(self, stripes: Stripes) -> Tensor:
        return self._rows[self.slots.held[stripes.slots]]

    def points(self, wave: Stripes) -> Tensor:
        return _rows_of(self.factor, self.factor_rows(wave))

    def shares(self, length: int) -> Floats:
        """Each batch's share of the samples."""
        return np.bincount(self.problem.start, minlength=length) / len(self.problem)

    def ties(self, tie: float) -> Callable[[Tensor], Tensor]:
        """Adds to each batch's error a part of the errors of those that are trained on near it."""
        runs = -(-(self.problem.n_batches + 1) // _TIED_RUN)
        steps = np.arange(-(-(self.problem.n_batches + 1) // runs))
        near = tie * TIE_DECAY ** np.abs(steps[:, None] - steps) + (1 - tie) * np.eye(len(steps))
        ties, shares = on(self.factor, near), on(self.factor, self.shares(runs * len(steps)))

        def tied(sums: Tensor) -> Tensor:
            errors = torch.nn.functional.pad(sums[:-1], (0, 0, 0, len(shares) + 1 - len(sums)))
            errors.addr_(shares, errors.sum(0), alpha=-1)  # no move changes the total
            return (ties @ errors.view(runs, len(ties), -1)).flatten(0, 1)

        return tied

    def _place_again(self, assign: Assign, wave: Stripes, sums: Tensor) -> None:
        """Each stripe is solved as if the others stayed. Then as many move as lowers the total."""
        points = self.points(wave)
        costs = self._costs(wave, points, _rows_of(sums, wave.batches).sub_(points))
        stay = torch.arange(costs.shape[1], device=costs.device)
        columns = assign(Wave(costs, wave.counts, wave.batches, len(sums) - 1))
        columns = torch.where(_change(costs, columns)[:, None] < 0, columns, stay)
        moved = torch.empty_like(points).scatter_(1, columns[..., None].expand_as(points), points)
        moved -= points
        if len(wave) > 1:
            each = sums.new_zeros(len(wave), *sums.shape)
            each.scatter_(1, wave.batches[..., None].expand_as(moved), moved)
            together = (each.cumsum(0).sub_(each) * each).sum((1, 2))
            last = (_change(costs, columns) + together).cumsum(0).argmin()
            moving = (torch.arange(len(wave), device=costs.device) <= last)[:, None]
            columns, moved = torch.where(moving, columns, stay), moved.mul_(moving[..., None])
        add_rows(sums, wave.batches, moved)
        self.slots.move(wave, columns)

    def _costs(self, wave: Stripes, points: Tensor, errors: Tensor) -> Tensor:
        costs = points @ errors.mT
        if (linear := self.problem.linear) is not None:
            batches = wave.batches.clamp_max(linear.shape[1] - 1)
            costs += linear[self.slots.held[wave.slots][:, :, None], batches[:, None]]
        return costs

    def _priority(self, jitter: float) -> Tensor:
        noise = self.rng.standard_normal(len(self.problem), dtype=np.float32)
        if self.problem.linear is not None:  # norms say nothing about where G wants a sample
            return on(self.factor, np.exp(noise))
        return self._energies * on(self.factor, np.exp(jitter * noise))

    def _by_falling_energy(self) -> tuple[Stripes, Tensor]:
        stripes = self.slots.stripes
        real = stripes.slots < len(self.problem)
        energies = (self._energies[self.slots.held[stripes.slots]] * real).sum(1)
        turn = (energies / stripes.counts).argsort(descending=True, stable=True)
        return stripes[turn], energies[turn]

    def _spans(self, depth: int) -> list[slice]:
        count, width = self.slots.stripes.slots.shape
        layer = -(-self.problem.n_batches // width)  # stripes that give each batch one sample
        fitting = _WAVE_VALUES[self.factor.is_cpu] // (width * max(width, self.factor.shape[1]))
        found, first = list[slice](), 0
        while first < count:
            height = max(min(-(-depth * (count - first) // _TAPER), fitting), layer)
            found.append(slice(first, min(first + max(min(height, depth * layer), 1), count)))
            first = found[-1].stop
        return found


def _rows_of(matrix: Tensor, table: Tensor) -> Tensor:
    return matrix.index_select(0, table.flatten()).view(*table.shape, -1)


def _change(costs: Tensor, columns: Tensor) -> Tensor:
    """In each stripe's cost, if its samples moved to these columns."""
    return (costs.gather(2, columns[..., None])[..., 0] - costs.diagonal(dim1=1, dim2=2)).sum(1)
