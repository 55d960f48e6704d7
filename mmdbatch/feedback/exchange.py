"""Give every rank every reading, so that any one rank's state is a whole checkpoint."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.ranks import Team
from .losses import MAX_WIDTH, Reading
from .steps import GRADIENT

_DIGIT = 2**16  # an index travels as two such digits, which float32 holds exactly
_HEADER = 4  # columns: the two digits, the residuals' width, and the rows that are still unsent


class Exchange:
    """Owns the rows that this rank has yet to send.

    Each step sends the same number of rows, so that no rank must wait for the others' sizes.
    """

    def __init__(self, keeps_residuals: bool) -> None:
        self._keeps_residuals, self._loss, self._capacity = keeps_residuals, "", 0
        self._unsent = torch.empty(0, 0, device="cpu")
        self._more: Tensor | bool = False  # whether some rank had more than it could send

    def send(self, readings: list[Reading], team: Team, capacity: int) -> list[Reading]:
        """Send up to `capacity` rows, and return the readings of all ranks."""
        rows, found = [self._packed(each) for each in readings], []
        if (self._loss, self._unsent.shape[1]) != (readings[0].loss, rows[0].shape[1]):
            found = self.finish(team)  # the rows that wait are of another kind
        self._unsent = torch.vstack([self._unsent, *rows] if len(self._unsent) else rows)
        self._loss, self._capacity = readings[0].loss, capacity
        found.append(self._gathered(team))
        return found + self.finish(team) if found[-1].values.is_cpu else found

    def finish(self, team: Team) -> list[Reading]:
        """Send what is left. On an accelerator this waits, so it comes between epochs."""
        readings = []
        while team.size > 1 and self._more:
            readings.append(self._gathered(team))
        return readings

    def _gathered(self, team: Team) -> Reading:
        ours, self._unsent = self._unsent[: self._capacity], self._unsent[self._capacity :]
        ours = pad(ours, (0, 0, 0, self._capacity - len(ours)))
        ours[:, _HEADER - 1].fill_(len(self._unsent))
        every = team.gather(ours).flatten(0, 1)
        high, low, width, unsent = every[:, :_HEADER].T
        self._more, rows = unsent.max() > 0, high.long() * _DIGIT + low.long() - 1
        return Reading(rows, self._loss, every[:, _HEADER:], width.max().long())

    def _packed(self, reading: Reading) -> Tensor:
        values, width = reading.values, reading.values.shape[1] - 1
        rows = reading.rows.to(values.device, non_blocking=values.is_cuda) + 1
        zeros = torch.zeros_like(rows)
        header = torch.stack([rows // _DIGIT, rows % _DIGIT, zeros + width, zeros], 1).float()
        # Ranks' residuals may differ in width, so they are padded to the widest that there can be.
        if self._keeps_residuals and (width or reading.loss == GRADIENT):
            residuals = pad(values[:, :-1], (0, MAX_WIDTH - width))
        else:  # the first column tells whether a sample is broken
            residuals = 0 * values[:, :1]
        return torch.hstack([header, residuals, values[:, -1:]])
