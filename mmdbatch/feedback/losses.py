"""The losses' names, and which targets each of them counts."""

from __future__ import annotations

from torch import Tensor

from .forms import Form

CROSS_ENTROPY, PROBABILITIES, BCE, MSE = "cross_entropy", "bce_on_probabilities", "bce", "mse"
UNCERTAINTY, SCORES, GRADIENT = "uncertainty", "scores", "gradient"
LOSSES = CROSS_ENTROPY, PROBABILITIES, BCE, MSE, UNCERTAINTY, SCORES, GRADIENT
PER_SAMPLE = CROSS_ENTROPY, PROBABILITIES, BCE, MSE  # these compare no samples with each other


def missing(targets: Tensor, ignore_index: int | None) -> Tensor:
    """The targets that no loss counts."""
    absent = targets.isnan()
    return absent if ignore_index is None else absent | (targets == ignore_index)


def marks_unknown(targets: Tensor) -> Tensor:
    """The usual marks for an unknown label among zeros and ones. A regression can hold them too."""
    return (targets == -1) | (targets == -100)


def counted_classes(classes: Tensor, form: Form) -> Tensor:
    """Which targets the loss does not ignore."""
    counted = (classes >= 0) & (classes < (form.n_classes or 1))
    ignoring = form.n_classes is not None and form.ignore_index is not None
    return counted & (classes != form.ignore_index) if ignoring else counted


def counted_values(loss: str, wanted: Tensor, form: Form) -> tuple[Tensor, Tensor]:
    """1 for each target that this loss counts and else 0, and the targets with 0 for the others."""
    absent = missing(wanted, form.ignore_index)
    if loss in (PROBABILITIES, BCE):
        absent |= marks_unknown(wanted)
    return (~absent).to(wanted), wanted.masked_fill(absent, 0)
