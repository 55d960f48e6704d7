"""How the arguments of observe() are to be read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple


class Hints(NamedTuple):
    """What the caller of observe() has said about the loss."""

    loss: str = "auto"
    ignore_index: int | None = None
    class_axis: int | None = None


@dataclass(frozen=True)
class Form:
    """How to read a step: under each of `losses`, with the classes or outputs on `axis`."""

    losses: tuple[str, ...]
    axis: int = 1
    n_classes: int | None = None  # if the targets are class numbers
    ignore_index: int | None = None
    guessed: bool = False  # nobody has named the loss, so its gradient may refute `losses`
