"""The arguments of observe() as a step: plain tensors, and the loss under which to read them."""

import math
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.labels import Targets
from ..data.tensors import NotNumeric, as_tensor
from ..support.arguments import check_int, check_name
from ..support.arrays import Ints
from ..support.messages import warn

CROSS_ENTROPY, PROBABILITIES, BCE, MSE = "cross_entropy", "bce_on_probabilities", "bce", "mse"
UNCERTAINTY, SCORES, GRADIENT = "uncertainty", "scores", "gradient"
PER_SAMPLE = CROSS_ENTROPY, PROBABILITIES, BCE, MSE  # these compare no samples with each other
LOSS_NAMES = "auto", *PER_SAMPLE, GRADIENT
_NAME_THE_LOSS = (
    'Pass loss="mse" for a squared, absolute or Huber error, "bce" for binary logits, '
    '"bce_on_probabilities" for sigmoids, "cross_entropy" for a softmax, or loss="gradient" for '
    "any other"
)


class Options(NamedTuple):
    """What the caller of observe() has said about the loss."""

    loss: str = "auto"
    ignore_index: int | None = None
    class_axis: int | None = None


class Form(NamedTuple):
    """How to read a step: under `loss`, with the classes or the outputs on `axis`."""

    loss: str
    axis: int = 1
    n_classes: int | None = None  # if the targets are class numbers
    ignore_index: int | None = None


@dataclass
class Step:
    """One call of observe(). Its tensors are detached, and have a row for each of `rows`."""

    form: Form
    outputs: Tensor  # of several heads, the first
    targets: Tensor | None = None
    rows: Tensor | Ints | None = None  # None until the call has been matched with its samples


def step_of_scores(scores: object) -> Step:
    """Make the step of a call with `scores=`."""
    column = _plain(scores)
    if column.ndim == 0 or not 0 < len(column) == column.numel():
        raise ValueError(
            f"scores must hold one number for each sample, but has shape {tuple(column.shape)}. "
            'Compute the loss with reduction="none", and take its mean within each sample'
        )
    return Step(Form(SCORES), column.reshape(-1, 1))


@dataclass
class StepReader:
    """Makes the steps of calls with outputs. It remembers on which axis the classes are."""

    labels: Targets
    small_classes: bool  # as in metric learning, whose outputs are embeddings and no logits
    class_axis: int | None = None
    _last: tuple[tuple[object, ...], Form] | None = None  # most steps are like the one before

    def step(
        self, outputs: object, targets: object, options: Options, selects: bool
    ) -> tuple[Step, tuple[Tensor, ...]]:
        """Return the step, and those of the outputs that the loss's gradient will reach."""
        if not isinstance(outputs, Tensor):
            if isinstance(outputs, Mapping) and "logits" in outputs:
                outputs = outputs["logits"]
            elif heads := _heads(outputs, targets):
                form = _by_gradient(options.loss, "There are several heads", True, selects)
                return Step(form, _plain(heads[0])), heads
        values = _plain(outputs)
        if not values.ndim or 0 in values.shape:
            raise ValueError(
                f"observe() needs one row for each sample, but outputs has shape "
                f"{tuple(values.shape)}. Pass the model's outputs, not the loss"
            )
        attached = (outputs,) if isinstance(outputs, Tensor) and outputs.requires_grad else ()
        if _are_several_kinds(targets, len(values)):
            seen = "There are several kinds of targets"
            return Step(_by_gradient(options.loss, seen, bool(attached), selects), values), attached
        wanted = None if targets is None else _beside(values, _plain(targets))
        kind = None if wanted is None else (wanted.shape, wanted.dtype)
        key = values.shape, kind, options, bool(attached), selects
        if self._last is None or self._last[0] != key:
            self._last = key, self._form(values, wanted, options, bool(attached), selects)
        return Step(self._last[1], values, wanted), attached

    def _form(
        self, outputs: Tensor, targets: Tensor | None, options: Options, graph: bool, selects: bool
    ) -> Form:
        """Go by the named loss. Under "auto", only class numbers and a softmax need no name."""
        loss, shape = check_name("loss", options.loss, LOSS_NAMES), tuple(outputs.shape)
        if (ignored := options.ignore_index) is not None:
            check_int("ignore_index", ignored)
        if options.class_axis not in (None, 1, -1, len(shape) - 1):
            raise ValueError(f"class_axis must be 1 or -1, but got {options.class_axis!r}")
        axis = options.class_axis % len(shape) if options.class_axis and len(shape) > 2 else None
        if loss == GRADIENT:
            return _by_gradient(loss, "", graph, selects)
        if targets is None:
            form, seen = self._without_targets(shape, loss, axis), "There are no targets"
        else:
            seen = f"The targets, {targets.dtype} of shape {tuple(targets.shape)}, are no class "
            seen += f"numbers for outputs of shape {shape}"
            if outputs.numel() != targets.numel():
                form = self._with_class_numbers(shape, targets, loss, axis, ignored)
                # One of the labels may be the one that the loss ignores.
                other_width = len(shape) == 2 and self.labels.n_classes - shape[1] not in (0, 1)
                if loss == "auto" and graph and self.small_classes and other_width:
                    form = None
                    seen = f"There are {self.labels.n_classes} classes for {shape[1]} outputs"
            elif loss == CROSS_ENTROPY and outputs.numel() == len(outputs):
                raise ValueError('One output for each sample needs loss="bce" or loss="mse"')
            else:
                form = None if loss == "auto" else Form(loss, axis or 1, None, ignored)
        return form or _by_gradient(loss, seen, graph, selects)

    def _without_targets(self, shape: tuple[int, ...], loss: str, axis: int | None) -> Form | None:
        """Read the model's uncertainty, unless the outputs could as well be a regression's."""
        if loss == MSE:
            raise ValueError(
                "A regression's outputs show no uncertainty. Pass the targets too, which are zeros "
                "for a residual, or pass scores="
            )
        if loss in (BCE, PROBABILITIES):
            return Form(loss, axis or 1)
        if loss == "auto" and axis is None and _predict_values(shape, self.labels):
            return None
        if axis is None and len(shape) == 3:
            axis = self._ambiguous_axis(shape, 2)
        if len(shape) == 1 or shape[axis or 1] == 1:
            return None
        return Form(UNCERTAINTY, axis or 1)

    def _with_class_numbers(
        self,
        shape: tuple[int, ...],
        targets: Tensor,
        loss: str,
        named_axis: int | None,
        ignored: int | None,
    ) -> Form | None:
        """Find the axis of the classes, if the targets can be class numbers."""
        rest = {1: (shape[0], *shape[2:]), len(shape) - 1: shape[:-1]} if len(shape) > 1 else {}
        axes = [axis for axis, others in rest.items() if others == targets.shape]
        axes = axes or [axis for axis in rest if math.prod(rest[axis]) == targets.numel()][:1]
        axes = [axis for axis in axes if named_axis in (None, axis)]
        if loss == "auto" and (not axes or targets.is_floating_point()):
            return None
        if not axes or loss not in ("auto", CROSS_ENTROPY):
            raise ValueError(
                f"outputs of shape {shape} and targets of shape {tuple(targets.shape)} do not fit "
                f"loss={loss!r}. Pass what the loss gets, with classes on axis 1 or the last. For "
                'another loss, pass loss="gradient"'
            )
        axis = self.class_axis = axes[0] if len(axes) == 1 else self._ambiguous_axis(shape, 1)
        return Form(CROSS_ENTROPY, axis, shape[axis], ignored)

    def _ambiguous_axis(self, shape: tuple[int, ...], usual: int) -> int:
        """Return the axis of the earlier steps, or else warn and take the `usual` one."""
        if self.class_axis not in (1, len(shape) - 1):
            self.class_axis = usual
            warn(
                f"Outputs of shape {shape} could hold the classes on axis 1 or the last. observe() "
                f"takes axis {usual}. Pass class_axis=1 or class_axis=-1"
            )
        return self.class_axis


def _by_gradient(loss: str, seen: str, graph: bool, selects: bool) -> Form:
    """Read the loss's own gradient, which is right under any loss but gives no score."""
    if (loss := check_name("loss", loss, LOSS_NAMES)) == GRADIENT and not graph:
        raise ValueError(
            'loss="gradient" needs outputs that are not detached. Call observe() before '
            "backward(), on the very tensor that the loss gets"
        )
    if loss != GRADIENT and (selects or not graph):
        need = "selection needs to know the loss" if selects else "the outputs have no gradient"
        raise ValueError(f"{seen}, and {need}. {_NAME_THE_LOSS}")
    return Form(GRADIENT)


def _predict_values(shape: tuple[int, ...], labels: Targets) -> bool:
    """Say whether the labels are a regression's, and no transcripts as in CTC."""
    if (values := labels.values) is None:
        return False
    return not (len(shape) == 3 and values.shape[1] < shape[1] and (values % 1 == 0).all())


def _tensors_in(value: object) -> list[Tensor]:
    """Return those tensors of a tuple, list or dict that have rows."""
    parts = list(value.values()) if isinstance(value, Mapping) else value
    if not isinstance(parts, tuple | list):
        return []
    return [part for part in parts if isinstance(part, Tensor) and part.ndim]


def _are_several_kinds(targets: object, count: int) -> bool:
    """Say whether `targets` holds several tensors with `count` rows, such as times and events."""
    if isinstance(targets, Tensor) or not (parts := _tensors_in(targets)):
        return False
    one_for_each_sample = isinstance(targets, list | tuple) and len(targets) == count
    return not one_for_each_sample and all(len(part) == count for part in parts)


def _heads(outputs: object, targets: object) -> tuple[Tensor, ...]:
    """Return the outputs that have a graph, unless `outputs` has an entry for each sample."""
    heads = tuple(part for part in _tensors_in(outputs) if part.requires_grad)
    as_many = isinstance(targets, Sized) and len(targets) == len(heads) and not _tensors_in(targets)
    if isinstance(outputs, list) and (as_many or targets is None):
        return ()
    if len({len(head) for head in heads}) > 1:
        raise ValueError(
            "Each head needs one row for each sample, but their shapes are "
            f"{[tuple(head.shape) for head in heads]}. Pass only the heads that have"
        )
    return heads


def _beside(outputs: Tensor, targets: Tensor) -> Tensor:
    """Check the targets' rows, and move them to the device of the outputs without a wait."""
    if not targets.ndim or targets.shape[0] != outputs.shape[0]:
        raise ValueError(
            f"observe() needs one row for each sample, but outputs has shape "
            f"{tuple(outputs.shape)} and targets {tuple(targets.shape)}. If the tokens or pixels "
            "of one were flattened, pass it as it was before"
        )
    if targets.is_cpu and outputs.is_cpu:
        return targets
    if targets.dtype == torch.float64 and outputs.dtype != torch.float64:
        targets = targets.float()  # MPS has no float64
    return targets.to(outputs.device, non_blocking=outputs.is_cuda)


def _plain(value: object) -> Tensor:
    """Detach a tensor, or convert anything else. The usual case is spared the conversion."""
    if type(value) is Tensor and not (value.is_sparse or value.dtype.is_complex):
        return value.detach() if value.requires_grad else value
    if isinstance(value, Tensor) and hasattr(value, "device_mesh"):
        raise TypeError(
            "observe() cannot read a DTensor, of which each rank may hold only a part. Pass "
            "outputs.full_tensor(), or scores= with each sample's loss as a plain tensor"
        )
    try:
        if isinstance(value, Mapping):
            raise NotNumeric("neither logits nor heads with a graph")
        return as_tensor(value)
    except NotNumeric as error:
        raise TypeError(
            f"observe() needs numbers, but got {error.found}. If the model gives no outputs and "
            "targets that fit, pass scores= with each sample's loss"
        ) from error


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide a function from torch.compile. The private name spares importing Dynamo until a call."""
    disable: Callable[..., Callable[..., Any]]
    disable = getattr(torch, "_disable_dynamo", torch.compiler.disable)
    return disable(function)
