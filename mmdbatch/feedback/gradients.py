"""The loss's own gradient as the residual. A hook on the outputs copies it."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .losses import Reading, packed, thinned
from .steps import GRADIENT, Form, Step, uncompiled


class _Backward(IntEnum):
    """The kinds of backward pass, by how likely each is to be that of the loss."""

    AUXILIARY = 0  # vectorised, or to some inputs with the graph kept: a Jacobian or a penalty
    TO_SOME_INPUTS = 1  # as by autograd.grad(loss, parameters)
    TO_ALL_LEAVES = 2  # as by loss.backward()


@dataclass(eq=False)
class _Awaited:
    """A step's gradients. It belongs to the hooks, so it is freed with the graph."""

    rows: Any
    heads: int
    arrived: "list[_Awaited] | None"  # the listener's, until it has collected this one
    gradients: dict[int, tuple[_Backward, Tensor]] = field(default_factory=dict)  # by head


class Listener:
    """Owns the hooks, and the gradients that have come through them."""

    def __init__(self) -> None:
        self._arrived: list[_Awaited] = []
        self._hooks = WeakIdKeyDictionary()  # of each tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return Listener, (), {"_arrived": self._arrived}

    def listen(self, heads: Sequence[Tensor], step: Step) -> None:
        """Leave a hook on each of the step's heads."""
        awaited = _Awaited(step.rows, len(heads), self._arrived)
        receive = _receive_uncompiled if "torch._dynamo" in sys.modules else _receive
        for head in heads:  # a captured step refills one tensor, whose hooks would pile up
            if (earlier := self._hooks.pop(head, None)) is not None:
                earlier.remove()
        for place, head in enumerate(heads):
            self._hooks[head] = head.register_hook(partial(receive, awaited, place))

    def collect(self) -> list[Step]:
        """Return the steps whose backward pass has come, with the gradients as their outputs."""
        found = []
        while self._arrived:
            each = self._arrived.pop(0)
            each.arrived, parts = None, [each.gradients.pop(k)[1] for k in range(each.heads)]
            if len(parts) > 1:
                parts = [torch.hstack([part.reshape(len(part), -1).float() for part in parts])]
            found.append(Step(Form(GRADIENT), parts[0], None, each.rows))
        return found


def _receive(awaited: _Awaited, place: int, gradient: Tensor | None) -> None:
    """Keep the last gradient of the kind most likely the loss's, since several may come."""
    if gradient is None or awaited.arrived is None:
        return
    kind, earlier = _backward_in_progress(gradient), awaited.gradients.get(place)
    if kind is _Backward.AUXILIARY or (earlier is not None and earlier[0] > kind):
        return
    gradient = gradient.detach() if gradient.requires_grad else gradient
    if gradient.ndim >= 3 or gradient.is_sparse:
        gradient = thinned(gradient.to_dense(), 1)
    awaited.gradients[place] = kind, gradient.clone()
    if earlier is None and len(awaited.gradients) == awaited.heads:
        awaited.arrived.append(awaited)


_receive_uncompiled = uncompiled(_receive)


def _backward_in_progress(gradient: Tensor) -> _Backward:
    """Ask private names of torch which kind is running. Where one is missing, nothing fails."""
    try:
        functorch = torch._C._functorch
        if functorch.is_batchedtensor(gradient) or functorch.is_legacy_batchedtensor(gradient):
            return _Backward.AUXILIARY
        if torch.autograd._is_checkpoint_valid():  # which it is only in such a pass
            return _Backward.TO_ALL_LEAVES
        keeps_graph = torch._C._autograd._get_current_graph_task_keep_graph()
    except AttributeError:
        keeps_graph = torch.is_grad_enabled()
    return _Backward.AUXILIARY if keeps_graph else _Backward.TO_SOME_INPUTS


def read_gradient(step: Step) -> Reading:
    """Scale a step's gradients to a mean squared length of 1. They give no score.

    A mean, accumulation and a GradScaler all change the scale, but alike for a whole step.
    """
    delta = step.outputs.reshape(len(step.outputs), -1).float()
    whole = delta.isfinite().all(1, keepdim=True)  # a GradScaler lets some steps overflow
    delta = delta.where(whole, 0)
    delta = delta / delta.abs().max().clamp_min(torch.finfo(delta.dtype).tiny)
    delta = delta / delta.square().sum(1).mean().sqrt().clamp_min(1e-9)
    return Reading.of(step, packed(delta, delta[:, :1] * torch.nan).where(whole, torch.nan))


def no_gradient(step: Step) -> Reading:
    """Make a reading of no samples, which says only that the gradient is the residual."""
    values = step.outputs.new_empty((0, 1), dtype=torch.float32)
    return Reading.of(replace(step, rows=values.new_empty(0, dtype=torch.long)), values)
