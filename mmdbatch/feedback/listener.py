"""Catch the loss's gradient at the model's outputs. The hooks only copy it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..support.autograd import Backward, backward_in_progress, uncompiled
from .forms import Form
from .gradients import Gradient
from .places import thinned
from .readings import Step


@dataclass(eq=False)
class _Awaited:
    """Belongs to the hooks and holds no part of the graph, so it is freed with the graph."""

    step: Step
    form: Form  # of the step before it was thinned
    heads: int
    arrived: list[_Awaited] | None  # the listener's, until it has collected this one
    gradients: dict[int, tuple[Backward, Tensor]] = field(default_factory=dict)  # by head


class Listener:
    """Owns the hooks, and the gradients that have come through them."""

    def __init__(self) -> None:
        self._arrived: list[_Awaited] = []
        self._hooks = WeakIdKeyDictionary()  # of each tensor

    def __reduce__(self) -> tuple[Any, ...]:
        return Listener, (), {"_arrived": self._arrived}

    def listen(self, heads: Sequence[Tensor], step: Step, form: Form) -> None:
        awaited = _Awaited(step, form, len(heads), self._arrived)
        receive = _receive_uncompiled if "torch._dynamo" in sys.modules else _receive
        for head in heads:  # a captured step refills one tensor, whose hooks would pile up
            if (earlier := self._hooks.pop(head, None)) is not None:
                earlier.remove()
        for place, head in enumerate(heads):
            self._hooks[head] = head.register_hook(partial(receive, awaited, place))

    def collect(self) -> list[Gradient]:
        found = []
        while self._arrived:
            each = self._arrived.pop(0)
            each.arrived, step = None, each.step
            parts = [each.gradients.pop(place)[1] for place in range(each.heads)]
            if len(parts) > 1:
                parts = [torch.hstack([part.reshape(len(part), -1).float() for part in parts])]
            found.append(Gradient(step.rows, step.form, step.outputs, step.targets, parts[0]))
        return found


def _receive(awaited: _Awaited, place: int, gradient: Tensor | None) -> None:
    """Several backward passes may come. Keep the last of the kind most likely the loss's."""
    if gradient is None or awaited.arrived is None:
        return
    kind, earlier = backward_in_progress(gradient), awaited.gradients.get(place)
    if kind is Backward.AUXILIARY or (earlier is not None and earlier[0] > kind):
        return
    gradient = gradient.detach() if gradient.requires_grad else gradient
    if gradient.ndim >= 3 or gradient.is_sparse:
        gradient = thinned(gradient.to_dense(), awaited.form)
    awaited.gradients[place] = kind, gradient.clone()
    if earlier is None and len(awaited.gradients) == awaited.heads:
        awaited.arrived.append(awaited)


_receive_uncompiled = uncompiled(_receive)
