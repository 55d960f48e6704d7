"""The losses that the dataset's labels and the shapes of a step leave possible."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...data.targets import Targets
from ...support.arguments import check_int, check_name
from ...support.callers import warn
from ..forms import Form, Hints
from ..losses import BCE, CROSS_ENTROPY, GRADIENT, MSE, PROBABILITIES, UNCERTAINTY, missing
from .values import refutes, unproved

# For each value of loss=, the candidates if the targets are shaped like the outputs.
CANDIDATES = {
    "auto": (CROSS_ENTROPY, PROBABILITIES, BCE, MSE),
    CROSS_ENTROPY: (CROSS_ENTROPY,),
    BCE: (PROBABILITIES, BCE),
    MSE: (MSE,),
}
UNKNOWN = Form((GRADIENT,), guessed=True)


@dataclass
class Head:
    """Owns what the labels and earlier steps have shown of the model's outputs."""

    labels: Targets
    batch_size: int
    n_classes: int | None = None
    class_axis: int | None = None
    warned: bool = False
    _fitting: dict[int | None, tuple[str, ...]] = field(default_factory=dict)  # by ignore_index
    _last: tuple[tuple[object, ...], Form] | None = None  # most steps are like the one before

    def form(self, outputs: Tensor, targets: Tensor | None, hints: Hints, graph: bool) -> Form:
        """With a `graph`, shapes that fit no loss of ours are left to the gradient."""
        arguments = outputs.shape, None if targets is None else targets.shape, hints, graph
        if self._last is None or self._last[0] != arguments:
            self._last = arguments, self._new_form(outputs, targets, hints, graph)
        return self._last[1]

    def _new_form(self, outputs: Tensor, targets: Tensor | None, hints: Hints, graph: bool) -> Form:
        loss, ignore_index, class_axis = hints
        loss = loss if loss in CANDIDATES else check_name("loss", loss, CANDIDATES)
        if ignore_index is not None:
            check_int("ignore_index", ignore_index, -(2**63))
        if class_axis not in (None, 1, -1, outputs.ndim - 1):
            raise ValueError(f"class_axis must be 1 or -1, but got {class_axis!r}")
        axis = None if class_axis is None or outputs.ndim < 3 else class_axis % outputs.ndim
        if targets is None:
            if loss == "auto" and axis is None and _is_regression(self.labels, outputs.shape):
                if graph:
                    return UNKNOWN
                loss = MSE
            return self._without_targets(outputs, loss, axis)
        if outputs.numel() != targets.numel():
            if graph and loss == "auto" and not _class_axes(tuple(outputs.shape), targets):
                return UNKNOWN
            return self._with_classes(outputs, targets, loss, ignore_index, axis)
        if loss == CROSS_ENTROPY and outputs.numel() == len(outputs):
            raise ValueError('One output for each sample needs loss="bce" or loss="mse"')
        known, losses = self.labels.floats, CANDIDATES[loss]
        if (
            loss == "auto"
            and known is not None
            and known.shape[1] == outputs.numel() // len(outputs)
        ):
            if ignore_index not in self._fitting:
                self._fitting[ignore_index] = _fitting_the_labels(self.labels, ignore_index)
            losses = self._fitting[ignore_index]
        return Form(losses, axis or 1, None, ignore_index, guessed=loss == "auto")

    def _without_targets(self, outputs: Tensor, loss: str, axis: int | None) -> Form:
        if loss == MSE:
            raise ValueError(
                "A regression's outputs show no uncertainty. Pass the targets too, or scores=. If "
                'this is a classifier, pass loss="bce" or loss="cross_entropy"'
            )
        if axis is None and outputs.ndim == 3 and loss != BCE:
            axis = 2
            self._warn_of_the_axis(outputs, "the last")
        if loss == BCE or outputs.ndim == 1 or outputs.shape[axis or 1] == 1:
            return Form(CANDIDATES[BCE], axis or 1)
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
                f"loss={loss!r}. Pass what the loss gets, with classes on axis 1 or the last. For "
                "another loss, pass outputs that are not detached, before backward()"
            )
        if len(axes) > 1 and self.class_axis is None:
            self._warn_of_the_axis(outputs, "axis 1")
        axis = next((axis for axis in axes if axis == self.class_axis), axes[0])
        # With in-batch negatives each sample is a class, so a short batch has fewer classes.
        of_a_full_batch = shape[axis] * self.batch_size / shape[0]
        if self.n_classes not in (None, shape[axis], of_a_full_batch):
            raise ValueError(
                f"The outputs now have {shape[axis]} classes, but earlier ones had "
                f"{self.n_classes}. Call sampler.reset() for a new model head"
            )
        if len(axes) == 1:
            self.n_classes, self.class_axis = self.n_classes or shape[axis], axis
        return Form((CROSS_ENTROPY,), axis, shape[axis], ignore_index, guessed=loss == "auto")

    def _warn_of_the_axis(self, outputs: Tensor, taken: str) -> None:
        if not self.warned:
            self.warned = True
            warn(
                f"Outputs of shape {tuple(outputs.shape)} could hold the classes on axis 1 or the "
                f"last. observe() takes {taken}. Pass class_axis=1 or class_axis=-1"
            )


def _class_axes(shape: tuple[int, ...], targets: Tensor) -> list[int]:
    """The axes on which the outputs can hold the classes, if `targets` are class numbers."""
    if len(shape) < 2:
        return []
    rest = {1: (shape[0], *shape[2:]), len(shape) - 1: shape[:-1]}
    same_shape = [axis for axis, others in rest.items() if others == targets.shape]
    same_size = [axis for axis, others in rest.items() if math.prod(others) == targets.numel()]
    return same_shape or same_size[:1]


def _fitting_the_labels(labels: Targets, ignore_index: int | None) -> tuple[str, ...]:
    """The dataset's own targets can rule out a loss before any batch does."""
    known = torch.from_numpy(labels.floats)
    known = known.masked_fill(missing(known, ignore_index), 0)
    fitting = [loss for loss in (CROSS_ENTROPY, BCE, MSE) if not refutes(loss, known).any()]
    if labels.values is not None and not unproved(known).any():
        fitting = fitting[:1]  # the loop may smooth or mix them
    elif labels.values is not None and (known != known.round()).any():
        fitting = [MSE]
    return tuple(candidate for loss in fitting for candidate in CANDIDATES[loss])


def _is_regression(labels: Targets, shape: torch.Size) -> bool:
    """Whether outputs of this shape, given without targets, predict the labels' values.

    Whole numbers that are fewer than the outputs' steps in time are transcripts, as in CTC.
    """
    if (values := labels.values) is None:
        return False
    return not (len(shape) == 3 and values.shape[1] < shape[1] and (values % 1 == 0).all())
