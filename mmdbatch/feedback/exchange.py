"""Give every rank every reading, so that any one rank's state is a whole checkpoint."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.ranks import Team
from .readings import MAX_WIDTH, Reading

_DIGIT = 2**16  # an index travels as two such digits, which float32 holds exactly
_HEADER = 4  # those digits, the residuals' width, and how many rows the rank has yet to send


class Exchange:
    """Owns the rows that this rank has yet to send.

    Each step is one parcel of a fixed size, so no rank waits to learn the others' sizes.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._unsent: Tensor | None = None
        self._losses: tuple[str, ...] = ()
        self._more: Tensor | None = None  # whether some rank had more than a parcel holds

    def send(self, reading: Reading, team: Team) -> list[Reading]:
        """Returns the readings of all ranks."""
        if team.size == 1:
            return [reading]
        values, width = reading.values, reading.values.shape[2] - 1
        rows = reading.rows.to(values.device, non_blocking=values.is_cuda) + 1
        header = torch.stack([rows // _DIGIT, rows % _DIGIT, rows * 0 + width, rows * 0], 1)
        residuals = pad(values[..., :-1], (0, MAX_WIDTH - width))
        if not width:  # the first column tells whether a sample is broken
            residuals = residuals + 0 * values
        packed = torch.hstack(
            [header.float(), torch.cat([residuals, values[..., -1:]], 2).flatten(1)]
        )
        if self._unsent is not None and len(self._unsent):
            packed = torch.vstack([self._unsent, packed])
        self._unsent, self._losses = packed, reading.losses
        first = self._parcel(team)
        return [first, *self.finish(team)] if first.values.is_cpu else [first]

    def finish(self, team: Team) -> list[Reading]:
        """Send what is left. On an accelerator this waits, so it comes between epochs."""
        readings = []
        while team.size > 1 and self._more is not None and bool(self._more):
            readings.append(self._parcel(team))
        return readings

    def _parcel(self, team: Team) -> Reading:
        assert self._unsent is not None
        ours, self._unsent = self._unsent[: self._capacity], self._unsent[self._capacity :]
        ours = pad(ours, (0, 0, 0, self._capacity - len(ours)))
        ours[:, _HEADER - 1].fill_(len(self._unsent))
        every = team.gather(ours).flatten(0, 1)
        high, low, width, unsent = every[:, :_HEADER].long().T
        self._more = unsent.max() > 0
        values = every[:, _HEADER:].reshape(len(every), len(self._losses), -1)
        return Reading(high * _DIGIT + low - 1, self._losses, values, width.max())
