"""From a call of observe() to the evidence for a solve."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.targets import Targets
from ..support.arguments import check_int, check_name
from ..support.arrays import Ints
from ..support.devices import fetched, takes_threads
from ..support.ranks import Team
from .attribution import Witness, began_late, cannot_tell, checked_indices
from .epochs import Pass
from .exchange import Exchange
from .ledger import Ledger
from .residuals import LOSSES, Reading, class_axes, read_classes, read_values, refutes

Check = Callable[[Tensor], Any]


class Feedback:
    """`live` is all that a resume needs. It changes in place until the next epoch begins.

    torchdata takes a state when it sends a batch to a worker, and saves it several steps later.
    """

    def __init__(self, n: int, labels: Targets, batch_size: int) -> None:
        self._n, self._witness, self._exchange = n, Witness(labels), Exchange(batch_size)
        self._labels = labels
        self._checks: list[tuple[Check, Tensor]] = []  # those that would wait for the device
        self._confirmed = False  # the labels have shown this epoch's calls to be in step
        self.live: dict[str, Any] = {
            "book": Ledger.empty(n, LOSSES).book,
            "calls": 0,  # in this epoch
            "frozen": None,  # the number of a background solve, and the book that it reads
            "classes": None,
            "class_axis": None,
        }

    @property
    def ledger(self) -> Ledger:
        return Ledger(self._n, self.live["book"])

    def read(
        self,
        outputs: Tensor,
        targets: Tensor,
        loss: str,
        ignore_index: int | None,
        class_axis: int | None,
    ) -> Reading:
        loss = check_name("loss", loss, ("auto", *LOSSES))
        if ignore_index is not None:
            check_int("ignore_index", ignore_index, -(2**63))
        if class_axis not in (None, 1, -1, outputs.ndim - 1):
            raise ValueError(f"class_axis must be 1 or -1, but got {class_axis!r}")
        if outputs.numel() == targets.numel():
            if class_axis is not None and outputs.ndim > 2:
                outputs, targets = (
                    t.reshape(outputs.shape).movedim(class_axis, 1) for t in (outputs, targets)
                )
            return read_values(outputs, targets, loss, self._possible(outputs), ignore_index)
        axes = [
            axis
            for axis in class_axes(outputs, targets)
            if class_axis in (None, axis, axis - outputs.ndim)
        ]
        if not axes or loss not in ("auto", "cross_entropy"):
            raise ValueError(
                f"outputs of shape {tuple(outputs.shape)} and targets of shape "
                f"{tuple(targets.shape)} do not fit loss={loss!r}. Pass what the loss gets, with "
                "classes on axis 1 or the last"
            )
        if len(axes) > 1 and self.live["class_axis"] is None:
            warnings.warn(
                f"Outputs of shape {tuple(outputs.shape)} could hold the classes on axis 1 or the "
                "last. observe() takes axis 1. Pass class_axis=1 or class_axis=-1",
                stacklevel=4,
            )
        axis = self.live["class_axis"] if self.live["class_axis"] in axes else axes[0]
        if self.live["classes"] not in (None, outputs.shape[axis]):
            raise ValueError(
                f"The outputs now have {outputs.shape[axis]} classes, but earlier ones had "
                f"{self.live['classes']}. Make a new sampler for a new model head"
            )
        reading = read_classes(outputs, targets, axis, ignore_index)
        if reading.beyond is not None:
            self._check(partial(_check_classes, outputs.shape[axis], ignore_index), reading.beyond)
        if len(axes) == 1:
            self.live["classes"], self.live["class_axis"] = outputs.shape[axis], axis
        return reading

    def _possible(self, outputs: Tensor) -> list[str]:
        """The dataset's own targets can rule out a loss before any batch does."""
        book, known = self.live["book"], self._labels.floats
        if not self.ledger and known is not None and known.shape[1] == outputs[0].numel():
            book["possible"] = [
                loss for loss in LOSSES if not refutes(loss, torch.from_numpy(known)).any()
            ]
            if self._labels.values is not None:  # the loop may smooth or mix them
                book["possible"] = book["possible"][:1]
        return list(book["possible"])

    def named(self, indices: Any, reading: Reading) -> Tensor:
        check = partial(checked_indices, indices, len(reading.values), self._n)
        on_device = isinstance(indices, Tensor) and not (indices.is_cpu or reading.values.is_cpu)
        if (
            not on_device
            or indices.shape != reading.values.shape[:1]
            or indices.is_floating_point()
        ):
            return torch.from_numpy(check())
        rows: Tensor = indices.to(torch.int64, copy=True)
        self._check(partial(checked_indices, count=len(rows), n=self._n), rows)
        return rows

    def expected(self, rows: Ints, doubt: str | None, reading: Reading) -> Tensor:
        if reading.targets[0].numel() == self._witness.width:
            targets = reading.targets.reshape(len(rows), -1).to(torch.float32, copy=True)
            self._check(partial(self._verify, rows, doubt), targets)
        elif doubt:
            raise cannot_tell(doubt)
        return torch.from_numpy(rows)

    def _verify(self, rows: Ints, doubt: str | None, targets: Tensor) -> None:
        if self._witness.confirms(rows, targets.numpy()):
            self._confirmed = True
        elif doubt:
            raise cannot_tell(doubt)

    def _check(self, check: Check, values: Tensor) -> None:
        if values.is_cpu:
            check(values)
        else:
            self._checks.append((check, values))

    def record(self, rows: Tensor, reading: Reading, team: Team) -> None:
        if team.size == 1:
            self.ledger.add(reading.losses, rows, reading.values, reading.values.shape[2] - 1)
        else:
            self._exchange.send(reading.losses, rows, reading.values, self.ledger, team)
        self.live["calls"] += 1
        pending = self.live["book"]["pending"]
        if len(pending) > 1024 and len(pending) * len(rows) > 2 * self._n:
            self.settled()  # a rank that never iterates would hoard them

    def settled(self) -> Ledger:
        """Make the checks that were put off, and enter the steps unless one of them fails."""
        checks, self._checks = self._checks, []
        try:
            host = fetched([values for _, values in checks])
            for (check, _), values in zip(checks, host, strict=True):
                check(values)
        except (RuntimeError, ValueError):
            self.live["book"]["pending"], self.live["frozen"] = [], None
            raise
        self.ledger.table()
        return self.ledger

    def freeze(self, solve: int, device: torch.device) -> None:
        """Fix what `solve` will see. The thread that solves fetches it from the device."""
        ledger = self.ledger if takes_threads(device) else self.settled()
        self.live["frozen"] = [solve, ledger.copy().book]

    def basis(self, solve: int) -> Ledger:
        frozen = self.live["frozen"]
        return Ledger(self._n, frozen[1]) if frozen and frozen[0] == solve else self.ledger

    def is_frozen(self, solve: int) -> bool:
        return self.basis(solve).book is not self.live["book"]

    def close(self, walk: Pass | None, team: Team) -> None:
        """Finish the last epoch, and move to a new `live` so that its states stay as they are."""
        self._exchange.finish(self.ledger, team)
        self.live = {**self.live, "book": self.settled().copy().book}
        confirmed, self._confirmed = self._confirmed, False
        if walk is not None and not confirmed and began_late(walk):
            self.ledger.forget(np.concatenate(walk.batches[walk.first : walk.observed]))
            self.live["frozen"], walk.lead = None, None
            raise cannot_tell("it was not called for the first batches of the last epoch")

    def open(self, solve: int, midway: bool) -> None:
        if not self.is_frozen(solve + 1) or not midway:
            self.live["frozen"] = None
        self.live["calls"] *= midway

    def state(self) -> dict[str, Any]:
        ledger = self.settled()
        table = ledger.table()
        residuals = None if table is None else table[:, :-1]
        return {"residuals": residuals, "loss": ledger.loss, "feedback": self.live}

    def restore(self, state: Mapping[str, Any]) -> None:
        saved, frozen = state["feedback"], state["feedback"]["frozen"]
        self.live = {
            **saved,
            "book": Ledger(self._n, saved["book"]).copy().book,
            "frozen": frozen and [frozen[0], Ledger(self._n, frozen[1]).copy().book],
        }
        self._checks = []


def _check_classes(n_classes: int, ignore_index: int | None, beyond: Tensor) -> None:
    """One value past the last class is the loss's ignore_index. Two cannot both be."""
    least, greatest = beyond.tolist()
    if greatest >= n_classes and (least != greatest or ignore_index is not None):
        raise ValueError(
            f"A target is {greatest}, but outputs has {n_classes} classes. Pass the logits and "
            "targets that the loss gets"
        )
