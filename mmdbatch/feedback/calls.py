"""The arguments of observe() as plain tensors, and the tensors that carry their graph."""

from __future__ import annotations

from collections.abc import Mapping, Sized
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data.samples import NotNumeric, as_tensor


@dataclass(slots=True)
class Call:
    outputs: Tensor  # detached; of several heads, the first
    targets: Tensor | None = None
    attached: tuple[Tensor, ...] = ()  # the outputs that the loss's gradient will reach
    several_heads: bool = False


def with_outputs(outputs: object, targets: object) -> Call:
    if not isinstance(outputs, Tensor):
        if isinstance(outputs, Mapping) and "logits" in outputs:
            outputs = outputs["logits"]
        elif heads := _heads(outputs, targets):
            return Call(_plain(heads[0]), None, heads, several_heads=True)
    try:
        if not isinstance(outputs, Tensor) and isinstance(outputs, Mapping):
            raise NotNumeric("neither logits nor heads with a graph")
        values = _plain(outputs)
        if not (targets is None or isinstance(targets, Tensor)):
            targets = _side_by_side(targets, values)
        wanted = None if targets is None else _plain(targets)
    except NotNumeric as error:
        raise TypeError(
            "observe() needs the outputs and the targets as tensors. If the model gives none "
            "that fit, pass scores= with each sample's loss"
        ) from error
    if not (shape := values.shape) or 0 in shape:
        raise ValueError(
            f"observe() needs one row for each sample, but outputs has shape {tuple(shape)}. "
            "Pass the model's outputs, not the loss"
        )
    attached = (outputs,) if isinstance(outputs, Tensor) and outputs.requires_grad else ()
    if wanted is None:
        return Call(values, None, attached)
    if not wanted.ndim or wanted.shape[0] != shape[0]:
        raise ValueError(
            f"observe() needs one row for each sample, but outputs has shape {tuple(shape)} and "
            f"targets {tuple(wanted.shape)}. If the tokens or pixels of one were flattened, pass "
            "it as it was before"
        )
    if not (wanted.is_cpu and values.is_cpu):
        if wanted.dtype == torch.float64 and values.dtype != torch.float64:
            wanted = wanted.float()  # MPS has no float64
        wanted = wanted.to(values.device, non_blocking=values.is_cuda)
    return Call(values, wanted, attached)


def with_scores(scores: object) -> Call:
    try:
        column = _plain(scores)
    except NotNumeric as error:
        raise TypeError(f"scores must be numbers, but they hold {error.found}") from error
    if column.ndim == 0 or not 0 < len(column) == column.numel():
        raise ValueError(
            f"scores must hold one number for each sample, but has shape {tuple(column.shape)}. "
            'Compute the loss with reduction="none", and take its mean within each sample'
        )
    return Call(column.reshape(-1, 1))


def _fields(value: object) -> list[Tensor]:
    """The tensors in a tuple, list or dict that have rows."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if not isinstance(value, tuple | list):
        return []
    return [part for part in value if isinstance(part, Tensor) and part.ndim]


def _heads(outputs: object, targets: object) -> tuple[Tensor, ...]:
    """Those with a graph, unless `outputs` is a list with one entry for each sample."""
    heads = tuple(part for part in _fields(outputs) if part.requires_grad)
    as_many = isinstance(targets, Sized) and len(targets) == len(heads) and not _fields(targets)
    if isinstance(outputs, list) and (as_many or targets is None):
        return ()
    if len({len(head) for head in heads}) > 1:
        raise ValueError(
            "Each head needs one row for each sample, but their shapes are "
            f"{[tuple(head.shape) for head in heads]}. Pass only the heads that have"
        )
    return heads


def _side_by_side(targets: object, outputs: Tensor) -> object:
    """Several kinds of targets, such as times and events, as the columns of one."""
    if not outputs.ndim:
        return targets
    parts = _fields(targets)
    one_each = isinstance(targets, list | tuple) and len(targets) == len(outputs)
    if one_each or not parts or any(len(part) != len(outputs) for part in parts):
        return targets
    columns = (part.reshape(len(part), -1).float() for part in parts)
    return torch.hstack([each.to(outputs.device, non_blocking=outputs.is_cuda) for each in columns])


def _plain(value: object) -> Tensor:
    """The usual case is spared the general conversion, which would double the cost of a call."""
    if type(value) is Tensor and not (value.is_sparse or value.dtype.is_complex):
        return value.detach() if value.requires_grad else value
    if isinstance(value, Tensor) and hasattr(value, "device_mesh"):
        raise TypeError(
            "observe() cannot read a DTensor, of which each rank may hold only a part. Pass "
            "outputs.full_tensor(), or scores= with each sample's loss as a plain tensor"
        )
    return as_tensor(value)
