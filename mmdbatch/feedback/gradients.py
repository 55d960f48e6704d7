"""The loss's true gradient, as a residual and as votes. Nothing here waits for the device."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .detection.votes import ballots
from .losses import GRADIENT
from .places import at_places, thinned
from .readings import Reading, Step, packed


@dataclass
class Gradient(Step):
    """A step whose backward pass has come. Its tensors are thinned alike."""

    gradient: Tensor


def kept_for_backward(step: Step) -> Step:
    """A copy of as much of a large step as `read_gradient` will need."""
    outputs, targets = thinned(step.outputs, step.form).clone(), step.targets
    if targets is None or step.form.losses == (GRADIENT,):
        targets = None
    elif step.form.n_classes is None:
        targets = thinned(targets.reshape(step.outputs.shape), step.form).clone()
    else:
        targets = at_places(targets.reshape(len(targets), -1), outputs.shape[2]).clone()
    return Step(step.rows, replace(step.form, axis=1), outputs, targets)


def read_gradient(step: Gradient, voting: bool) -> Reading:
    """The last slot holds the gradient, at a mean squared length of 1, and 1 if it can be heard.

    In place of a score, each other slot holds the sample's vote on its loss: 1, 0, or NaN for none.
    """
    form, delta = step.form, thinned(step.gradient, step.form).float()
    whole = delta.isfinite().flatten(1).all(1)  # a GradScaler lets some steps overflow
    delta = delta.where(whole[:, None, None], 0)
    delta = delta / delta.abs().max().clamp_min(torch.finfo(delta.dtype).tiny)
    lengths = delta.square().sum((1, 2))
    last = packed(delta.flatten(1) / lengths.mean().sqrt().clamp_min(1e-9), lengths[:, None].sign())
    losses = tuple(loss for loss in form.losses if loss != GRADIENT)
    values = last.new_full((len(last), len(losses) + 1, last.shape[1]), torch.nan)
    values[:, -1] = last.where(whole[:, None], torch.nan)
    if voting and losses:
        values[:, :-1, -1], silent = ballots(losses, delta, lengths, step.gradient.dtype, step)
        values[:, -1, -1] *= ~silent
    return Reading(
        step.row_tensor, (*losses, GRADIENT), values, last.shape[1] - 1, of_gradient=True
    )


def no_gradient(step: Step) -> Reading:
    """A reading of no samples, laid out as that of this step's gradient would be."""
    losses = (*(loss for loss in step.form.losses if loss != GRADIENT), GRADIENT)
    values = step.outputs.new_empty((0, len(losses), 1), dtype=torch.float32)
    return Reading(values.new_empty(0, dtype=torch.long), losses, values, 0, of_gradient=True)
