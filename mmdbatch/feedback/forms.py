"""What the arguments of observe() are, as far as their shapes tell."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..data.samples import NotNumeric, as_tensor
from ..data.targets import Targets
from ..support.arguments import check_int, check_name
from ..support.callers import warn

CROSS_ENTROPY, PROBABILITIES, BCE, MSE = "cross_entropy", "bce_on_probabilities", "bce", "mse"
UNCERTAINTY, SCORES = "uncertainty", "scores"
# What targets that are shaped like the outputs can mean, the likeliest first.
_MEANINGS = {
    "auto": (CROSS_ENTROPY, PROBABILITIES, BCE, MSE),
    CROSS_ENTROPY: (CROSS_ENTROPY,),
    BCE: (PROBABILITIES, BCE),
    MSE: (MSE,),
}


@dataclass(frozen=True)
class Form:
    """How to read a step: under each of `losses`, with the classes or outputs on `axis`."""

    losses: tuple[str, ...]
    axis: int = 1
    n_classes: int | None = None  # if the targets are class numbers
    ignore_index: int | None = None


@dataclass
class Head:
    """Owns what the labels and earlier steps have shown of the model's outputs."""

    labels: Targets
    n_classes: int | None = None
    class_axis: int | None = None
    warned: bool = False
    _last: tuple[tuple[Any, ...], Form] | None = None  # most steps are like the one before

    def form(self, outputs: Tensor, targets: Tensor | None, *options: Any) -> Form:
        """`options` are observe()'s loss, ignore_index and class_axis."""
        arguments = outputs.shape, None if targets is None else targets.shape, options
        if self._last is None or self._last[0] != arguments:
            self._last = arguments, self._new_form(outputs, targets, *options)
        return self._last[1]

    def _new_form(
        self,
        outputs: Tensor,
        targets: Tensor | None,
        loss: str,
        ignore_index: int | None,
        class_axis: int | None,
    ) -> Form:
        loss = loss if loss in _MEANINGS else check_name("loss", loss, _MEANINGS)
        if ignore_index is not None:
            check_int("ignore_index", ignore_index, -(2**63))
        if class_axis not in (None, 1, -1, outputs.ndim - 1):
            raise ValueError(f"class_axis must be 1 or -1, but got {class_axis!r}")
        axis = None if class_axis is None or outputs.ndim < 3 else class_axis % outputs.ndim
        if targets is None:
            return self._without_targets(outputs, loss, axis)
        if outputs.numel() != targets.numel():
            return self._with_classes(outputs, targets, loss, ignore_index, axis)
        if loss == CROSS_ENTROPY and outputs.numel() == len(outputs):
            raise ValueError('One output for each sample needs loss="bce" or loss="mse"')
        known = self.labels.floats
        as_labelled = known is not None and known.shape[1] * len(outputs) == outputs.numel()
        losses = self._fitting_the_labels if loss == "auto" and as_labelled else _MEANINGS[loss]
        return Form(losses, axis or 1, None, ignore_index)

    @cached_property
    def _fitting_the_labels(self) -> tuple[str, ...]:
        """The dataset's own targets can rule out a loss before any batch does."""
        known = torch.from_numpy(self.labels.floats)
        fitting = [loss for loss in (CROSS_ENTROPY, BCE, MSE) if not refutes(loss, known).any()]
        if self.labels.values is not None:  # the loop may smooth or mix them
            fitting = fitting[:1]
        return tuple(meaning for loss in fitting for meaning in _MEANINGS[loss])

    def _without_targets(self, outputs: Tensor, loss: str, axis: int | None) -> Form:
        if loss == MSE or (loss == "auto" and self.labels.values is not None):
            raise ValueError(
                "A regression's outputs show no uncertainty. Pass the targets too, or scores=. If "
                'this is a classifier, pass loss="bce" or loss="cross_entropy"'
            )
        if axis is None and outputs.ndim == 3 and loss != BCE:
            axis = 2
            self._warn_of_the_axis(outputs, "the last")
        if loss == BCE or outputs.ndim == 1 or outputs.shape[axis or 1] == 1:
            return Form(_MEANINGS[BCE], axis or 1)
        return Form((UNCERTAINTY,), axis or 1)

    def _with_classes(
        self,
        outputs: Tensor,
        targets: Tensor,
        loss: str,
        ignore_index: int | None,
        named_axis: int | None,
    ) -> Form:
        shape = tuple(outputs.shape)
        axes = [axis for axis in _class_axes(shape, targets) if named_axis in (None, axis)]
        if not axes or loss not in ("auto", CROSS_ENTROPY):
            raise ValueError(
                f"outputs of shape {shape} and targets of shape {tuple(targets.shape)} do not fit "
                f"loss={loss!r}. Pass what the loss gets, with classes on axis 1 or the last, or "
                "leave out the targets"
            )
        if len(axes) > 1 and self.class_axis is None:
            self._warn_of_the_axis(outputs, "axis 1")
        axis = next((axis for axis in axes if axis == self.class_axis), axes[0])
        if self.n_classes not in (None, shape[axis]):
            raise ValueError(
                f"The outputs now have {shape[axis]} classes, but earlier ones had "
                f"{self.n_classes}. Call sampler.reset() for a new model head"
            )
        if len(axes) == 1:
            self.n_classes, self.class_axis = shape[axis], axis
        return Form((CROSS_ENTROPY,), axis, shape[axis], ignore_index)

    def _warn_of_the_axis(self, outputs: Tensor, taken: str) -> None:
        if not self.warned:
            self.warned = True
            warn(
                f"Outputs of shape {tuple(outputs.shape)} could hold the classes on axis 1 or the "
                f"last. observe() takes {taken}. Pass class_axis=1 or class_axis=-1"
            )


def refutes(loss: str, targets: Tensor) -> Tensor:
    """For each sample, whether "auto" must rule out this loss on seeing its targets."""
    if loss == CROSS_ENTROPY:
        wrong = (targets < 0).any(1) | ((targets.sum(1) - 1).abs() >= 0.02)
    else:
        wrong = (targets != 0) & (targets != 1) & ~targets.isnan() & (loss != MSE)
    return wrong.reshape(len(targets), -1).any(1)


def _class_axes(shape: tuple[int, ...], targets: Tensor) -> list[int]:
    """The axes on which the outputs can hold the classes, if `targets` are class numbers."""
    if len(shape) < 2:
        return []
    rest = {1: (shape[0], *shape[2:]), len(shape) - 1: shape[:-1]}
    same_shape = [axis for axis, others in rest.items() if others == targets.shape]
    same_size = [axis for axis, others in rest.items() if math.prod(others) == targets.numel()]
    return same_shape or same_size[:1]


def step_tensors(outputs: Any, targets: Any) -> tuple[Tensor, Tensor | None]:
    try:
        named = not isinstance(outputs, Tensor) and isinstance(outputs, Mapping)
        outputs = _plain(outputs["logits"] if named else outputs)
        targets = None if targets is None else _plain(targets)
    except (NotNumeric, KeyError) as error:
        raise TypeError(
            "observe() needs the outputs and the targets as tensors. If the model gives none "
            "that fit, pass scores= with each sample's loss"
        ) from error
    if not (shape := outputs.shape) or 0 in shape:
        raise ValueError(
            f"observe() needs one row for each sample, but outputs has shape "
            f"{tuple(outputs.shape)}. Pass the model's outputs, not the loss"
        )
    if targets is None:
        return outputs, None
    if not targets.ndim or targets.shape[0] != shape[0]:
        raise ValueError(
            f"observe() needs one row for each sample, but outputs has shape "
            f"{tuple(outputs.shape)} and targets {tuple(targets.shape)}. If the tokens or pixels "
            "of one were flattened, pass it as it was before"
        )
    if not (targets.is_cpu and outputs.is_cpu):
        targets = targets.to(outputs.device, non_blocking=outputs.is_cuda)
    return outputs, targets


def score_column(scores: Any) -> Tensor:
    try:
        column = _plain(scores)
    except NotNumeric as error:
        raise TypeError(f"scores must be numbers, but they hold {error.found}") from error
    if column.ndim == 0 or not 0 < len(column) == column.numel():
        raise ValueError(
            f"scores must hold one number for each sample, but has shape {tuple(column.shape)}. "
            'Compute the loss with reduction="none", and take its mean within each sample'
        )
    return column.reshape(-1, 1)


def _plain(value: Any) -> Tensor:
    """The usual case is spared the general conversion, which would double the cost of a call."""
    if type(value) is not Tensor or value.is_sparse or value.dtype.is_complex:
        return as_tensor(value)
    return value.detach() if value.requires_grad else value
