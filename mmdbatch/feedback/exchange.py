"""Give every rank every reading, so that any one rank's state is a whole checkpoint."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.ranks import Team
from .readings import MAX_WIDTH, Reading

_DIGIT = 2**16  # an index travels as two such digits, which float32 holds exactly
# A row begins with: two digits, the residuals' width, doubt, mark, rows still unsent, and veto
_HEADER = 7


class Exchange:
    """Owns the rows that this rank has yet to send.

    Each step sends one tensor of a fixed size, a parcel, so no rank waits for others' sizes.
    """

    def __init__(self, capacity: int, keeps_residuals: bool) -> None:
        self._capacity, self._keeps_residuals = capacity, keeps_residuals
        self._unsent: Tensor | None = None
        self._last: Reading | None = None  # gives the layout, which is the same on all ranks
        self._more: Tensor | None = None  # whether some rank had more than a parcel holds

    def send(self, readings: list[Reading], team: Team, veto: bool = False) -> list[Reading]:
        """Returns the readings of all ranks. If any rank gives a `veto`, they hold no rows."""
        if team.size == 1:
            return readings
        rows, found = [_packed(each, self._keeps_residuals) for each in readings], []
        if self._unsent is not None and self._unsent.shape[1] != rows[0].shape[1]:
            found = self.finish(team)  # the rows that wait are of another layout
        earlier = [self._unsent] if self._unsent is not None and len(self._unsent) else []
        self._unsent, self._last = torch.vstack([*earlier, *rows]), readings[-1]
        found.append(self._parcel(team, veto))
        return found + self.finish(team) if found[-1].values.is_cpu else found

    def finish(self, team: Team) -> list[Reading]:
        """Send what is left. On an accelerator this waits, so it comes between epochs."""
        readings = []
        while team.size > 1 and self._more is not None and bool(self._more):
            readings.append(self._parcel(team))
        return readings

    def _parcel(self, team: Team, veto: bool = False) -> Reading:
        assert self._unsent is not None and self._last is not None
        ours, self._unsent = self._unsent[: self._capacity], self._unsent[self._capacity :]
        ours = pad(ours, (0, 0, 0, self._capacity - len(ours)))
        ours[:, _HEADER - 2].fill_(len(self._unsent))
        ours[:, _HEADER - 1].fill_(veto)
        every = team.gather(ours).flatten(0, 1)
        high, low, width, doubts, marks, unsent, vetoes = every[:, :_HEADER].T
        self._more = unsent.max() > 0
        return replace(
            self._last,
            rows=(high.long() * _DIGIT + low.long() - 1).masked_fill(vetoes.max() > 0, -1),
            values=every[:, _HEADER:].reshape(len(every), len(self._last.losses), -1),
            width=width.max().long(),
            doubts=doubts > 0,
            marks=None if self._last.marks is None else marks,
        )


def _packed(reading: Reading, keeps_residuals: bool) -> Tensor:
    values, width = reading.values, reading.values.shape[2] - 1
    rows = reading.rows.to(values.device, non_blocking=values.is_cuda) + 1
    zeros = torch.zeros_like(rows)
    notes = (zeros if each is None else each for each in (reading.doubts, reading.marks))
    columns = rows // _DIGIT, rows % _DIGIT, zeros + width, *notes, zeros, zeros
    header = torch.stack([column.float() for column in columns], 1)
    # Ranks' residuals may differ in width, so they are padded to the widest that there can be.
    if keeps_residuals and (width or reading.of_gradient):
        residuals = pad(values[..., :-1], (0, MAX_WIDTH - width))
    else:  # the first column tells whether a sample is broken
        residuals = 0 * values[..., :1]
    return torch.hstack([header, torch.cat([residuals, values[..., -1:]], 2).flatten(1)])
