"""What the loss's true gradient shows of the loss. Nothing here waits for the device.

A gradient is known only up to a scale that is common to its step, since a mean, accumulation and a
GradScaler all change that. So each test looks at directions, or compares the samples of one step.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..losses import BCE, CROSS_ENTROPY, MSE, PROBABILITIES, counted_classes, counted_values
from ..places import thinned
from ..readings import Step
from .values import cannot_be_sigmoids, refutes

_CANCELS = 0.05  # a sum under this share of the sum of sizes counts as 0, in bfloat16 too
_CLEAR_ERROR = 0.25  # label smoothing can turn the gradient of a smaller one around
_ALIGNED = 0.8  # the least share of a sample's gradient that must be as the loss would have it


def ballots(
    losses: tuple[str, ...], delta: Tensor, lengths: Tensor, dtype: torch.dtype, step: Step
) -> tuple[Tensor, Tensor]:
    """Each sample's vote on each loss: 1, 0, or NaN for none. Also who has no say at all.

    `delta` is the gradient, which came in `dtype`, and `lengths` are its rows' squared norms.
    """
    of_the_batch, silent = _is_of_the_batch(delta, dtype), lengths == 0
    votes = [_vote(loss, delta, step) for loss in losses]
    # An absolute error gives such a gradient too, if the errors' signs happen to balance.
    one_slope = (silent | (lengths == lengths.max())).all()
    fits = torch.stack([(agrees | silent).all() for agrees, _ in votes]).any()
    silent = silent | (of_the_batch & one_slope & fits)
    agrees, counts = (torch.stack(each, 1) for each in zip(*votes, strict=True))
    return (agrees & ~of_the_batch).float().where(counts & ~silent[:, None], torch.nan), silent


def _is_of_the_batch(delta: Tensor, dtype: torch.dtype) -> Tensor:
    """Whether single outputs all have one gradient, as losses do, or ones that sum to 0.

    The second holds for Cox's loss and for rankings, whose signs can look like those of BCE.
    """
    if delta[0].numel() > 1 or len(delta) < 8:
        return torch.zeros((), dtype=torch.bool, device=delta.device)
    rounding = max(torch.finfo(dtype).eps / len(delta) ** 0.5, 1e-5)
    return (delta == delta[0]).all() | (delta.sum().abs() < rounding * delta.abs().sum())


def _vote(loss: str, delta: Tensor, step: Step) -> tuple[Tensor, Tensor]:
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
        possible &= ~cannot_be_sigmoids(outputs)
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
