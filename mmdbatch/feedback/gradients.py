"""The loss's true gradient, as a witness of which loss it is. Nothing here waits for the device.

A gradient is known only up to a scale that is common to its step, since a mean, accumulation and a
GradScaler all change that. So each test looks at directions, or compares the samples of one step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .readings import Reading, Step, at_places, counted_classes, counted_values, packed, thinned
from .verdict import BCE, CROSS_ENTROPY, GRADIENT, MSE, PROBABILITIES, refutes

_CANCELS = 0.05  # a sum under this share of the sum of sizes counts as 0, in bfloat16 too
_CLEAR_ERROR = 0.25  # label smoothing can turn the gradient of a smaller one around
_ALIGNED = 0.8  # the least share of a sample's gradient that must be as the loss would have it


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
        of_the_batch, silent = _is_of_the_batch(delta, step.gradient.dtype), lengths == 0
        votes = [_vote(loss, delta, step) for loss in losses]
        # An absolute error gives such a gradient too, if the errors' signs happen to balance.
        one_slope = (silent | (lengths == lengths.max())).all()
        fits = torch.stack([(agrees | silent).all() for agrees, _ in votes]).any()
        silent = silent | (of_the_batch & one_slope & fits)
        for slot, (agrees, counts) in enumerate(votes):
            values[:, slot, -1] = (
                (agrees & ~of_the_batch).float().where(counts & ~silent, torch.nan)
            )
        values[:, -1, -1] *= ~silent
    return Reading(
        step.row_tensor, (*losses, GRADIENT), values, last.shape[1] - 1, of_gradient=True
    )


def no_gradient(step: Step) -> Reading:
    """A reading of no samples, laid out as that of this step's gradient would be."""
    losses = (*(loss for loss in step.form.losses if loss != GRADIENT), GRADIENT)
    values = step.outputs.new_empty((0, len(losses), 1), dtype=torch.float32)
    return Reading(values.new_empty(0, dtype=torch.long), losses, values, 0, of_gradient=True)


def _is_of_the_batch(delta: Tensor, dtype: torch.dtype) -> Tensor:
    """Whether single outputs all have one gradient, as losses do, or ones that sum to 0.

    The second holds for Cox's loss and for rankings, whose signs can look like those of BCE.
    """
    if delta[0].numel() > 1 or len(delta) < 8:
        return torch.zeros((), dtype=torch.bool, device=delta.device)
    rounding = max(torch.finfo(dtype).eps / len(delta) ** 0.5, 1e-5)
    return (delta == delta[0]).all() | (delta.sum().abs() < rounding * delta.abs().sum())


def _vote(loss: str, delta: Tensor, step: Gradient) -> tuple[Tensor, Tensor]:
    """For each sample, whether its gradient fits this loss, and whether it can tell."""
    assert step.targets is not None
    form, everyone = step.form, torch.ones(len(delta), dtype=torch.bool, device=delta.device)
    if form.n_classes is not None:
        numbers = step.targets.reshape(len(delta), -1).float().nan_to_num(-1)
        counted = counted_classes(numbers, form) & (numbers == numbers.round())
        return _fits_a_softmax(delta, numbers.long(), counted), everyone
    outputs = thinned(step.outputs, form).float()
    wanted = thinned(step.targets.reshape(step.outputs.shape), form).float()
    counted, wanted = counted_values(loss, wanted, form)
    possible = ~refutes(loss, wanted)
    if loss == CROSS_ENTROPY:
        return possible & _fits_a_softmax(delta, wanted.argmax(1), counted.any(1)), everyone
    if loss == MSE:
        return _grows_with((outputs - wanted) * counted, delta), everyone
    if loss == PROBABILITIES:
        possible &= ((outputs >= 0) & (outputs <= 1)).flatten(1).all(1)
    errors = ((outputs.sigmoid() if loss == BCE else outputs) - wanted) * counted
    clear = errors.abs() > _CLEAR_ERROR
    right = clear & (delta * errors > 0)
    matters = clear | (counted == 0)  # a label that we skip must have no gradient
    return possible & _mostly(delta * matters, right), matters.flatten(1).any(1) | ~possible


def _fits_a_softmax(delta: Tensor, classes: Tensor, counted: Tensor) -> Tensor:
    """On logits, the gradient of any function of a softmax sums to 0 over the classes.

    That holds under class weights, a focal factor, smoothing, mixing and a teacher alike. On
    probabilities or their logarithms it does not, but there the target's entry is the lowest.
    """
    sizes, (lowest, where) = delta.abs().sum(1), delta.min(1)
    fits = (delta.sum(1).abs() <= _CANCELS * sizes) | ((where == classes) & (lowest < 0))
    return _mostly(sizes, fits & counted)


def _grows_with(errors: Tensor, delta: Tensor) -> Tensor:
    """Whether the gradient has the error's sign, and is no smaller than at any smaller error.

    That holds for the squared, absolute and Huber losses, which treat both sides alike. It fails
    for a quantile, whose two sides differ in slope, and for a likelihood that weighs each sample.
    """
    sizes, rising = delta.abs().ravel(), errors.abs().ravel().argsort(stable=True)
    most_so_far = torch.empty_like(sizes).scatter_(0, rising, _running_maximum(sizes[rising]))
    fits = (sizes >= _ALIGNED * most_so_far).view_as(delta) & (delta * errors >= 0)
    return _mostly(torch.maximum(sizes, most_so_far).view_as(delta), fits)


def _running_maximum(values: Tensor) -> Tensor:
    """torch 2.7 has no `cummax` on MPS. The values are not negative."""
    for shift in (1 << power for power in range((len(values) - 1).bit_length())):
        values = torch.maximum(values, torch.nn.functional.pad(values[:-shift], (shift, 0)))
    return values


def _mostly(values: Tensor, fits: Tensor) -> Tensor:
    sizes = values.abs().flatten(1)
    return (sizes * fits.flatten(1)).sum(1) >= _ALIGNED * sizes.sum(1)
