"""What the values of the targets and of the outputs show of the loss."""

from __future__ import annotations

import torch
from torch import Tensor

from ..forms import Form
from ..losses import CROSS_ENTROPY, GRADIENT, MSE, marks_unknown, missing
from ..places import thinned

_SUM_TOLERANCE = 0.02  # for probabilities in bfloat16


def refutes(loss: str, targets: Tensor) -> Tensor:
    """For each sample, whether this loss cannot take its targets. Missing ones are given as 0."""
    if loss == CROSS_ENTROPY:
        wrong = (targets < 0).any(1) | ((targets.sum(1) - 1).abs() >= _SUM_TOLERANCE)
        wrong |= targets.shape[1] == 1
    elif loss == MSE:
        wrong = torch.zeros_like(targets, dtype=torch.bool)
    else:
        wrong = ((targets < 0) | (targets > 1)) & ~marks_unknown(targets)
    return wrong.reshape(len(targets), -1).any(1)


def unproved(targets: Tensor) -> Tensor:
    """For each sample, whether its targets are neither zeros and ones nor a distribution."""
    soft = ((targets != 0) & (targets != 1)).reshape(len(targets), -1).any(1)
    return soft & refutes(CROSS_ENTROPY, targets)


def cannot_be_sigmoids(outputs: Tensor) -> Tensor:
    """For each sample, whether its outputs leave the range from 0 to 1."""
    return ((outputs < 0) | (outputs > 1)).flatten(1).any(1)


def are_probabilities(outputs: Tensor) -> Tensor:
    """Logits are next to never all positive with a sum of 1."""
    wrong = (outputs.amin(1) < 0) | (
        (outputs.sum(1, dtype=torch.float32) - 1).abs() > _SUM_TOLERANCE
    )
    return ~wrong.any() & outputs.amax(1).isfinite().any()


def doubts_of(outputs: Tensor, targets: Tensor | None, form: Form) -> Tensor | None:
    """For each sample, whether its targets prove none of the form's losses."""
    if targets is None or form.losses == (GRADIENT,):
        return torch.ones(len(outputs), dtype=torch.bool, device=outputs.device)
    if form.n_classes is not None:
        if targets.numel() > len(targets):
            return None
        # One past the last class is as likely the top grade of an ordinal model as an ignore index.
        numbers = targets.ravel().float()
        odd = (numbers == form.n_classes) | (numbers != numbers.round())
        return odd & ~missing(numbers, form.ignore_index)
    if MSE not in form.losses or len(form.losses) == 1:
        return None
    wanted = thinned(targets.reshape(outputs.shape), form).float()
    return unproved(wanted.masked_fill(missing(wanted, form.ignore_index), 0))
