"""The constraints of a wave: their projection, and rounding onto them."""

from __future__ import annotations

import torch
from torch import Tensor

LONG_STEP = 0.37
ROUNDING_PASSES = 6


class Permutations:
    """A stack of permutation matrices of several sizes, padded with zeros to one size."""

    def __init__(self, counts: Tensor, like: Tensor) -> None:
        self._places = torch.arange(like.shape[1], device=like.device)
        self._real = self._places < counts[:, None]
        self._ones = self._real.to(like.dtype)[:, :, None]
        self._shares = self._ones / counts[:, None, None]
        self.mask = self._ones * self._ones.mT
        self._step = (LONG_STEP - self._shares).clamp_min_(0) * self.mask

    def centred(self, x: Tensor) -> Tensor:
        x = x - x @ self._shares
        return x.sub_(self._shares.mT @ x).mul_(self.mask)

    def centred_rows(self, points: Tensor) -> Tensor:
        return (points - self._shares.mT @ points).mul_(self._ones)

    def root_mean_squares(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Of each row, of each column, and of each whole matrix."""
        squares = x.square()
        rows = squares @ self._shares
        return rows.sqrt(), (self._shares.mT @ squares).sqrt(), (self._shares.mT @ rows).sqrt()

    def project(self, x: Tensor) -> Tensor:
        """(4.7): the nearest matrix whose rows and columns each sum to 1."""
        return self.centred(x).addcmul_(self._shares, self._ones.mT)

    def long_step(self, x: Tensor) -> Tensor:
        """A further step for the multipliers of the sums.

        (4.8) spreads a row's shortfall over all its entries, but only two or three of them are
        near enough to the threshold to respond. A wide stripe would take thousands of iterations.
        """
        rows, columns = x.sum(2, keepdim=True), x.sum(1, keepdim=True)
        short = (1 - rows).div_(rows.clamp_min_(1)) + (1 - columns).div_(columns.clamp_min_(1))
        return short.mul_(self._step)

    def round(self, scores: Tensor) -> Tensor:
        """Each row's column. A row asks for its best free column, which takes its best asker."""
        places, waiting, free = self._places, self._real, self._real
        columns = places.expand_as(waiting)
        for _ in range(ROUNDING_PASSES):
            best, asked = scores.masked_fill(~free[:, None], -torch.inf).max(2)
            asking = (asked[:, :, None] == places) & waiting[:, :, None]
            taker = torch.where(asking, best[:, :, None], -torch.inf).argmax(1)
            taken = waiting & (taker.gather(1, asked) == places) & free.gather(1, asked)
            columns, waiting = torch.where(taken, asked, columns), waiting & ~taken
            free = free & ~(taken.gather(1, taker) & (asked.gather(1, taker) == places))
        # The few rows that are left take the free columns in order.
        spare = (~free).to(torch.uint8).argsort(stable=True)
        return torch.where(waiting, spare.gather(1, (waiting.cumsum(1) - 1).clamp_min(0)), columns)
