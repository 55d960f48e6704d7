"""What only private names of torch can tell or do. Where one is missing, nothing fails."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor


class Backward(IntEnum):
    """The kinds of backward pass, by how likely each is to be that of the loss."""

    AUXILIARY = 0  # vectorised, or to some inputs with the graph kept: a Jacobian or a penalty
    TO_SOME_INPUTS = 1  # as by autograd.grad(loss, parameters)
    TO_ALL_LEAVES = 2  # as by loss.backward()


def backward_in_progress(gradient: Tensor) -> Backward:
    """For a hook that has been given `gradient`."""
    try:
        functorch = torch._C._functorch
        if functorch.is_batchedtensor(gradient) or functorch.is_legacy_batchedtensor(gradient):
            return Backward.AUXILIARY
        if torch.autograd._is_checkpoint_valid():  # which it is only in such a pass
            return Backward.TO_ALL_LEAVES
        keeps_graph = torch._C._autograd._get_current_graph_task_keep_graph()
    except AttributeError:
        keeps_graph = torch.is_grad_enabled()
    return Backward.AUXILIARY if keeps_graph else Backward.TO_SOME_INPUTS


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The private name imports Dynamo only at the first call, which spares a second or two."""
    disable: Callable[..., Callable[..., Any]]
    disable = getattr(torch, "_disable_dynamo", torch.compiler.disable)
    return disable(function)
