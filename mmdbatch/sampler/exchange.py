"""Give every rank every residual, so that any one rank's state is a whole checkpoint."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.ranks import Team
from .ledger import Ledger
from .residuals import MAX_WIDTH

_DIGIT = 2**16  # an index travels as two such digits, which float32 holds exactly
_HEADER = 4  # those digits, the residuals' width, and how many rows the rank has yet to send


class Exchange:
    """Each step is one parcel of a fixed size, so no rank waits to learn the others' sizes."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._unsent: Tensor | None = None
        self._losses: Sequence[str] = ()
        self._more: Tensor | None = None  # whether some rank had more than a parcel holds

    def send(
        self, losses: Sequence[str], rows: Tensor, values: Tensor, ledger: Ledger, team: Team
    ) -> None:
        width, rows = values.shape[2] - 1, rows.to(values.device, non_blocking=values.is_cuda) + 1
        header = torch.stack([rows // _DIGIT, rows % _DIGIT, rows * 0 + width, rows * 0], 1)
        widened = torch.cat([pad(values[..., :-1], (0, MAX_WIDTH - width)), values[..., -1:]], 2)
        packed = torch.hstack([header.float(), widened.flatten(1)])
        waiting = self._unsent is not None and len(self._unsent)
        self._unsent = torch.vstack([self._unsent, packed]) if waiting else packed  # type: ignore[list-item]
        self._losses = losses
        if self._parcel(ledger, team).is_cpu:
            self.finish(ledger, team)

    def finish(self, ledger: Ledger, team: Team) -> None:
        """Send what is left. On an accelerator this waits, so it comes between epochs."""
        while team.size > 1 and self._more is not None and bool(self._more):
            self._parcel(ledger, team)

    def _parcel(self, ledger: Ledger, team: Team) -> Tensor:
        assert self._unsent is not None
        ours, self._unsent = self._unsent[: self._capacity], self._unsent[self._capacity :]
        ours = pad(ours, (0, 0, 0, self._capacity - len(ours)))
        ours[:, _HEADER - 1].fill_(len(self._unsent))
        every = team.gather(ours).flatten(0, 1)
        high, low, width, unsent = every[:, :_HEADER].long().T
        values = every[:, _HEADER:].reshape(len(every), len(self._losses), -1)
        ledger.add(self._losses, high * _DIGIT + low - 1, values, width.max())
        self._more = unsent.max() > 0
        return every
