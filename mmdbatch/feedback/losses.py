"""Each sample's residual and score in one step. Nothing here waits for the device.

The residual δ is the loss's derivative with respect to the outputs. A *place* is a token or a
pixel, and of a large output only some places are read.
"""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..support.arrays import spans
from ..support.devices import on
from ..support.randomness import seeded
from .steps import BCE, CROSS_ENTROPY, MSE, PROBABILITIES, SCORES, UNCERTAINTY, Form, Step

MAX_WIDTH = 64  # of a residual; wider ones are sketched
_READ_WHOLE = 2**14  # outputs of one sample; of more, only some places are read
_FEWEST_PLACES = 16  # fewer would make a score mostly noise
_SUM_TOLERANCE = 0.02  # for probabilities in bfloat16
_HUGE = 1e30  # float32 holds sums of a few of these
_CHUNK_VALUES = 2**19  # in float32 at one time, on a CPU


@dataclass(frozen=True)
class Reading:
    """`values[i]` is the residual of the sample `rows[i]`, and then its score.

    A residual that is not finite is NaN. Negative `rows` are padding, and so are the columns of
    the residuals from `width` on.
    """

    rows: Tensor
    loss: str
    values: Tensor
    width: Tensor | int

    @classmethod
    def of(cls, step: Step, values: Tensor) -> "Reading":
        rows = torch.from_numpy(step.rows) if isinstance(step.rows, np.ndarray) else step.rows
        assert rows is not None
        return cls(rows, step.form.loss, values, values.shape[1] - 1)


def read(step: Step) -> Reading:
    """Compute the residuals and scores of a step, under any loss but the gradient."""
    form, outputs, targets = step.form, step.outputs, step.targets
    if form.loss == SCORES:
        scores = outputs.float()
        return Reading.of(step, scores.clamp(-_HUGE, _HUGE).where(scores.isfinite(), torch.nan))
    if form.n_classes is not None or form.loss == UNCERTAINTY:
        return Reading.of(step, _read_classes(outputs, targets, form))
    return Reading.of(step, _read_values(outputs, targets, form))


def _read_classes(outputs: Tensor, targets: Tensor | None, form: Form) -> Tensor:
    """Read a softmax. Residuals are summed over the places, whose number may then vary."""
    outputs = _by_place(outputs, form.axis)
    count, n_classes, places = outputs.shape
    normalised = _are_probabilities(outputs[:8, :, 0])
    if targets is None:
        classes = torch.zeros((), dtype=torch.long, device=outputs.device).expand(count, places)
    else:
        classes = targets.reshape(count, places)
        classes = classes.nan_to_num(-1) if classes.is_floating_point() else classes
    if outputs.is_cpu and places == 1 and n_classes <= MAX_WIDTH and not normalised:
        numbers = classes[:, 0].long()
        if _counted(numbers, form).all():
            values = _read_plain_classes(outputs[..., 0], numbers)
            return values[:, -1:] if targets is None else values
    parts, fitting = [], max(1, _CHUNK_VALUES // (n_classes * _places_to_read(outputs)))
    for span in spans(count, fitting if outputs.is_cpu else count):  # a device's launches are dear
        logits, wanted, weight = _some_places(outputs[span], classes[span], form)
        chances = torch.where(normalised, logits, logits.softmax(2, dtype=torch.float32)).float()
        counted = _counted(wanted, form).float()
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
    """Return samples × places × classes, their targets, and how many places each stands for."""
    wanted, outputs = _places_to_read(outputs), outputs.mT
    one = torch.ones((), dtype=torch.float32, device=outputs.device)
    if wanted == outputs.shape[1]:
        return outputs, classes.long(), one
    if (stride := outputs.shape[1] // (8 * wanted) | 1) > 1:
        outputs, classes = outputs[:, ::stride], classes[:, ::stride]
    so_far = _counted(classes.long(), form).cumsum(1)
    total = so_far[:, -1:]
    # A sample with few counted places, such as a short answer to a long prompt, has them all read.
    turns = torch.arange(wanted, device=outputs.device)
    turns = torch.where(total > wanted, (_spread(wanted, one.device) * total).long(), turns)
    places = torch.searchsorted(so_far, turns + 1).clamp_max(outputs.shape[1] - 1)
    samples = torch.arange(len(outputs), device=outputs.device)[:, None]
    chosen = torch.where(turns < total, classes[samples, places].long(), -1)
    return outputs[samples, places], chosen, stride * (total / wanted).clamp_min(1)


def _read_plain_classes(outputs: Tensor, classes: Tensor) -> Tensor:
    """Read the commonest case quickly. No row's result depends on what is read along with it."""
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


def _read_values(outputs: Tensor, targets: Tensor | None, form: Form) -> Tensor:
    """Read targets that are shaped like the outputs, or sigmoids without targets."""
    wanted = None if targets is None else thinned(targets.reshape(outputs.shape), form.axis)
    outputs = thinned(outputs, form.axis)
    # Narrow steps are read in bulk. In float32, their last bits would depend on the bulk's size.
    double = outputs.dtype == torch.float64 or (outputs.is_cpu and outputs[0].numel() <= MAX_WIDTH)
    outputs = outputs.to(torch.float64 if double else torch.float32)
    counted = torch.ones_like(outputs)
    if wanted is not None:
        absent = _missing(wanted := wanted.to(outputs), form)
        counted, wanted = (~absent).to(outputs), wanted.masked_fill(absent, 0)
    if form.loss == CROSS_ENTROPY:
        predicted = torch.where(_are_probabilities(outputs[:8, :, 0]), outputs, outputs.softmax(1))
        score = (1 - predicted.square().sum(1)).mean(1).clamp_min(0)
    elif form.loss == MSE:
        assert wanted is not None
        predicted = outputs
        score = ((outputs - wanted) * counted).abs().mean((1, 2)).clamp_max(_HUGE)
    else:
        predicted = outputs.sigmoid() if form.loss == BCE else outputs
        impurity = (2 * predicted * (1 - predicted) * counted).sum((1, 2))
        score = (impurity / counted.sum((1, 2)).clamp_min(1)).clamp_min(0)
    if wanted is None:
        return score.float()[:, None]
    delta = ((predicted - wanted) * counted).flatten(1)
    values = packed(delta.clamp(-_HUGE, _HUGE), score.float()[:, None])
    return values.masked_fill_(~delta.isfinite().all(1, keepdim=True), torch.nan)


def _missing(targets: Tensor, form: Form) -> Tensor:
    """Mark the targets that the loss skips. Among zeros and ones, −1 and −100 mean unknown."""
    absent = targets.isnan()
    if form.loss in (PROBABILITIES, BCE):
        absent |= (targets == -1) | (targets == -100)
    return absent if form.ignore_index is None else absent | (targets == form.ignore_index)


def _counted(classes: Tensor, form: Form) -> Tensor:
    """Mark the class numbers that the loss does not ignore."""
    counted = (classes >= 0) & (classes < (form.n_classes or 1))
    return counted if form.ignore_index is None else counted & (classes != form.ignore_index)


def _are_probabilities(outputs: Tensor) -> Tensor:
    """Say whether the rows are positive and sum to 1, as logits next to never do."""
    off = (outputs.sum(1, dtype=torch.float32) - 1).abs() > _SUM_TOLERANCE
    return ~(off | (outputs.amin(1) < 0)).any() & outputs.amax(1).isfinite().any()


def _by_place(values: Tensor, axis: int) -> Tensor:
    """Reshape to samples × classes × places."""
    moved = values.movedim(axis, 1) if values.ndim > 1 else values[:, None]
    return moved.reshape(*moved.shape[:2], -1)


def _places_to_read(outputs: Tensor) -> int:
    _, width, places = outputs.shape
    return min(places, max(_READ_WHOLE // width, _FEWEST_PLACES))


def _spread(count: int, device: torch.device) -> Tensor:
    """Return fractions that cover [0, 1) evenly. A stride could hit one column of an image."""
    fractions = np.sort(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1).astype(np.float32)
    return on(torch.empty(0, dtype=torch.float32, device=device), fractions)


def thinned(values: Tensor, axis: int) -> Tensor:
    """Reshape to samples × classes × places, and keep few places of a large output."""
    values = _by_place(values, axis)
    if (count := _places_to_read(values)) == (places := values.shape[2]):
        return values
    count = min(max(count // 4, _FEWEST_PLACES), places)
    return values[..., (_spread(count, values.device) * places).long()]


def packed(delta: Tensor, score: Tensor) -> Tensor:
    """Join residuals and scores. Wide residuals get a count sketch, which keeps inner products."""
    delta = delta.float()
    if (width := delta.shape[1]) > MAX_WIDTH:
        delta = pad(delta, (0, -width % MAX_WIDTH))
        signs = _signs(1 << (width - 1).bit_length(), delta.device)[: delta.shape[1]]
        delta = (delta * signs).view(len(delta), -1, MAX_WIDTH).sum(1)
    return torch.hstack([delta, score])


@functools.lru_cache(maxsize=8)
def _signs(width: int, device: torch.device) -> Tensor:
    """Draw signs. A longer list begins with the shorter ones, so sketches stay comparable."""
    signs = np.where(seeded(0).random(width) < 0.5, -1.0, 1.0)
    return on(torch.empty(0, dtype=torch.float32, device=device), signs)
