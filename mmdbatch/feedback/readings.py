"""What one training step tells about its samples. Nothing here waits for the device."""

from __future__ import annotations

import functools
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.arrays import Ints, spans
from ..support.devices import on
from ..support.randomness import seeded
from .detection.values import are_probabilities, cannot_be_sigmoids, doubts_of, refutes
from .forms import Form
from .losses import (
    BCE,
    CROSS_ENTROPY,
    GRADIENT,
    MSE,
    PROBABILITIES,
    SCORES,
    UNCERTAINTY,
    counted_classes,
    counted_values,
)
from .places import by_place, places_to_read, spread, thinned

MAX_WIDTH = 64  # of a residual; wider ones are sketched
REFUTED = -1.0  # in place of a score: these outputs and targets are not those of this loss
_MARKED = 8  # of a sample's real targets, this many are looked at
_HUGE = 1e30  # float32 holds sums of a few of these
_CHUNK_VALUES = 2**19  # in float32 at one time, on a CPU


@dataclass
class Step:
    """The arguments of one call of observe(), and the samples that they speak of."""

    rows: Tensor | Ints
    form: Form
    outputs: Tensor
    targets: Tensor | None
    marked: bool = field(default=False, kw_only=True)  # only later targets can confirm `rows`

    @property
    def row_tensor(self) -> Tensor:
        return self.rows if isinstance(self.rows, Tensor) else torch.from_numpy(self.rows)


@dataclass(frozen=True)
class Reading:
    """`values[i, k]` is the residual δ of sample `rows[i]` under `losses[k]`, then its score.

    δ is the loss's derivative with respect to the outputs, or NaN if that is not finite. Negative
    `rows` are padding, and so are the columns of δ from `width` on.
    """

    rows: Tensor
    losses: tuple[str, ...]
    values: Tensor
    width: Tensor | int
    guessed: bool = False  # as in the step's form
    doubts: Tensor | None = None  # for each sample, whether its targets prove none of `losses`
    marks: Tensor | None = None  # for each sample, one number that stands for its targets
    of_gradient: bool = False  # it is laid out as `read_gradient` says


def read(step: Step, ruled_out: Collection[str] = ()) -> Reading:
    """No work is spent on the losses that are already `ruled_out`."""
    form, outputs, targets = step.form, step.outputs, step.targets
    if form.losses == (SCORES,):
        scores = outputs.float()
        values = torch.where(scores.isfinite(), scores.clamp(-_HUGE, _HUGE), torch.nan)[:, None]
    elif form.losses == (GRADIENT,):  # the step itself says nothing
        values = outputs.new_full((len(outputs), 1, 1), torch.nan, dtype=torch.float32)
    elif form.n_classes is not None or form.losses == (UNCERTAINTY,):
        values = _read_classes(outputs, targets, form)[:, None]
    else:
        values = _read_values(outputs, targets, form, ruled_out)
    doubts = doubts_of(outputs, targets, form) if form.guessed else None
    marks = _marks(targets) if step.marked and targets is not None else None
    width = values.shape[2] - 1
    return Reading(step.row_tensor, form.losses, values, width, form.guessed, doubts, marks)


def _marks(targets: Tensor) -> Tensor | None:
    """One number that stands for each sample's targets. Tokens and masks get none."""
    if targets.numel() == len(targets):
        return targets.ravel().float()
    marks = None
    if targets.is_floating_point():
        few = targets[(slice(None),) + (slice(_MARKED),) * (targets.ndim - 1)]
        few = few.flatten(1)[:, :_MARKED].float()
        real = (few[:, 1:] != few[:, :-1]).all(1) & (few != few.round()).all(1)
        marks = (few[:, 0] + few[:, -1] / 3).where(real, torch.nan)
    if targets.ndim > 2 or targets.shape[1] > MAX_WIDTH:
        return marks
    rows = targets.float()
    sums = rows @ torch.arange(1, rows.shape[1] + 1, device=rows.device).float().square()
    return sums.where(((rows == 0) | (rows == 1)).all(1), torch.nan if marks is None else marks)


def _read_classes(outputs: Tensor, targets: Tensor | None, form: Form) -> Tensor:
    """Residuals are summed over tokens or pixels, so their number may differ between batches."""
    outputs = by_place(outputs, form.axis)
    count, n_classes, places = outputs.shape
    normalised = are_probabilities(outputs[:8, :, 0])
    if targets is None:
        classes = torch.zeros((), dtype=torch.long, device=outputs.device).expand(count, places)
    else:
        classes = targets.reshape(count, places)
        classes = classes.nan_to_num(-1) if classes.is_floating_point() else classes
    if outputs.is_cpu and places == 1 and n_classes <= MAX_WIDTH and not normalised:
        numbers = classes[:, 0].long()
        if counted_classes(numbers, form).all():
            values = _read_plain_classes(outputs[..., 0], numbers)
            return values[:, -1:] if targets is None else values
    parts, fitting = [], max(1, _CHUNK_VALUES // (n_classes * places_to_read(outputs)))
    for span in spans(count, fitting if outputs.is_cpu else count):  # a device's launches are dear
        logits, wanted, weight = _some_places(outputs[span], classes[span], form)
        chances = torch.where(normalised, logits, logits.softmax(2, dtype=torch.float32)).float()
        counted = counted_classes(wanted, form).float()
        impurity = (1 - torch.linalg.vector_norm(chances, dim=2).square()) * counted
        score = (impurity.sum(1) / counted.sum(1).clamp_min(1)).clamp_min(0)[:, None]
        if targets is None:
            parts.append(score)
            continue
        chances.scatter_add_(2, wanted.clamp(0, n_classes - 1)[..., None], -counted[..., None])
        delta = ((counted * weight)[:, None] @ chances)[:, 0]
        parts.append(packed(delta, score))
    return torch.cat(parts)


def _some_places(outputs: Tensor, classes: Tensor, form: Form) -> tuple[Tensor, Tensor, Tensor]:
    """Samples × places × classes, their targets, and how many places each stands for."""
    wanted, outputs = places_to_read(outputs), outputs.mT
    one = torch.ones((), dtype=torch.float32, device=outputs.device)
    if wanted == outputs.shape[1]:
        return outputs, classes.long(), one
    if (stride := outputs.shape[1] // (8 * wanted) | 1) > 1:
        outputs, classes = outputs[:, ::stride], classes[:, ::stride]
    so_far = counted_classes(classes.long(), form).cumsum(1)
    total = so_far[:, -1:]
    # A sample with few counted places, such as a short answer to a long prompt, has them all read.
    turns = torch.arange(wanted, device=outputs.device)
    turns = torch.where(total > wanted, (spread(wanted, one) * total).long(), turns)
    places = torch.searchsorted(so_far, turns + 1).clamp_max(outputs.shape[1] - 1)
    samples = torch.arange(len(outputs), device=outputs.device)[:, None]
    chosen = torch.where(turns < total, classes[samples, places].long(), -1)
    return outputs[samples, places], chosen, stride * (total / wanted).clamp_min(1)


def _read_plain_classes(outputs: Tensor, classes: Tensor) -> Tensor:
    """The commonest case. Each row's result is the same whatever is read along with it."""
    values = np.empty((outputs.shape[1] + 1, len(outputs)), np.float32)
    chances = values[:-1]  # a row for each class: along short rows, a softmax is five times slower
    chances[:] = outputs.float().numpy().T
    with np.errstate(all="ignore"):  # broken outputs give NaN, which is dealt with later
        chances -= chances.max(0)
        np.exp(chances, out=chances)
        chances /= functools.reduce(np.add, chances)
        values[-1] = np.maximum(1 - functools.reduce(np.add, np.square(chances)), 0)
    chances[classes.numpy(), np.arange(len(outputs))] -= 1
    return torch.from_numpy(np.ascontiguousarray(values.T))


def _read_values(
    outputs: Tensor, targets: Tensor | None, form: Form, ruled_out: Collection[str]
) -> Tensor:
    """For targets that are shaped like the outputs, and for sigmoid outputs without targets."""
    wanted = None if targets is None else thinned(targets.reshape(outputs.shape), form)
    outputs = thinned(outputs, form)
    # Narrow steps are read in bulk. In float32, their last bits would depend on the bulk's size.
    size = outputs[0].numel()
    wide = outputs.dtype == torch.float64 or (outputs.is_cpu and size <= MAX_WIDTH)
    outputs = outputs.to(torch.float64 if wide else torch.float32)
    wanted = None if wanted is None else wanted.to(outputs)
    width = 0 if wanted is None else min(size, MAX_WIDTH)
    values = outputs.new_full((len(outputs), len(form.losses), width + 1), REFUTED).float()
    for slot, loss in enumerate(form.losses):
        if loss not in ruled_out and (loss != CROSS_ENTROPY or outputs.shape[1] > 1):
            values[:, slot] = _read_under(loss, outputs, wanted, form)
    return values


def _read_under(loss: str, outputs: Tensor, wanted: Tensor | None, form: Form) -> Tensor:
    counted = torch.ones_like(outputs)
    if wanted is not None:
        counted, wanted = counted_values(loss, wanted, form)
    if loss == CROSS_ENTROPY:
        normalised = are_probabilities(outputs[:8, :, 0])
        predicted = torch.where(normalised, outputs, outputs.softmax(1))
        score = (1 - predicted.square().sum(1)).mean(1).clamp_min(0)
    elif loss == MSE:
        assert wanted is not None
        predicted = outputs
        score = ((outputs - wanted) * counted).abs().mean((1, 2)).clamp_max(_HUGE)
    else:
        predicted = outputs.sigmoid() if loss == BCE else outputs
        impurity = (2 * predicted * (1 - predicted) * counted).sum((1, 2))
        score = (impurity / counted.sum((1, 2)).clamp_min(1)).clamp_min(0)
    values = score.float()[:, None]
    if wanted is not None:
        delta = ((predicted - wanted) * counted).flatten(1)
        broken = ~delta.isfinite().all(1, keepdim=True)
        values = packed(delta.clamp(-_HUGE, _HUGE), values).masked_fill_(broken, torch.nan)
    if wanted is not None and MSE in form.losses:  # the targets decide only under "auto"
        values[:, -1].masked_fill_(refutes(loss, wanted), REFUTED)
    if loss == PROBABILITIES:
        values[:, -1].masked_fill_(cannot_be_sigmoids(outputs), REFUTED)
    return values


def packed(delta: Tensor, score: Tensor) -> Tensor:
    delta = delta.float()
    if (width := delta.shape[1]) > MAX_WIDTH:  # a count sketch keeps inner products on average
        delta = pad(delta, (0, -width % MAX_WIDTH))
        signs = _signs(1 << (width - 1).bit_length(), delta.device)[: delta.shape[1]]
        delta = (delta * signs).view(len(delta), -1, MAX_WIDTH).sum(1)
    return torch.hstack([delta, score])


@functools.lru_cache(maxsize=8)
def _signs(width: int, device: torch.device) -> Tensor:
    """Random signs. A longer list begins with the shorter ones, so sketches stay comparable."""
    signs = np.where(seeded(0).random(width) < 0.5, -1.0, 1.0)
    return on(torch.empty(0, dtype=torch.float32, device=device), signs)
