"""Hold the samples of collated batches, and make batches of the same form from any of them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Ints
from ..support.devices import CPU, on
from ..support.memory import require_memory

_COLLATE = (
    "Drop that field, or repeat it for each sample. If the source yields single samples, batch "
    "them first, as DataLoader(dataset, batch_size=...) does"
)


class _Column:
    """Owns a copy of one field's rows. A source may reuse its own memory for its next batch."""

    def __init__(self, name: str, first: Any, capacity: int) -> None:
        self.name, self._kind, self._capacity = name, _kind_of(first), capacity
        self._pinned = isinstance(first, Tensor) and first.is_pinned()
        # The width of NumPy's strings follows the longest in each batch, so they are held singly.
        numbers = isinstance(first, Tensor) or (_is_array(first) and first.dtype.kind not in "US")
        self._rows: Any = first[:0] if numbers and first.ndim else []
        self._collect: Any = np.array if _is_array(first) else type(first)

    def check(self, value: Any, count: int) -> None:
        if _length(value) != count:
            found = f"of shape {tuple(value.shape)}" if _is_array(value) else f"{value!r:.40}"
            raise ValueError(
                f"In a batch of {count}, {self.name} is {found}, which is not a row for each "
                f"sample. {_COLLATE}"
            )
        if _kind_of(value) != self._kind:
            raise ValueError(
                f"The rows of {self.name} are {self._kind} in one batch and {_kind_of(value)} in "
                "another, so its samples cannot change batches. Pad it to one width, with one "
                "type. To pad each batch to its own width, keep the field as a list of the "
                "samples' own rows, and pad after MMDStream"
            )

    def put(self, value: Any, first: int) -> None:
        if isinstance(self._rows, list):
            self._rows += value.tolist() if _is_array(value) else value
            return
        if (end := first + len(value)) > len(self._rows):
            shape = (end if first else 0) + self._capacity * len(value), *value.shape[1:]
            held = self._rows[:first]
            self._rows = (
                value.new_empty(shape)
                if isinstance(value, Tensor)
                else np.empty(shape, value.dtype)
            )
            self._rows[:first] = held
        self._rows[first:end] = value.detach() if isinstance(value, Tensor) else value
        self._capacity = max(self._capacity - 1, 0)  # the batches that may yet come

    def take(self, rows: Ints | slice) -> Any:
        """A slice gives a view, and indices give a copy."""
        held = self._rows
        if isinstance(held, list):
            return self._collect(held[rows] if isinstance(rows, slice) else [held[k] for k in rows])
        if isinstance(rows, slice) or not isinstance(held, Tensor):
            return held[rows]
        out = held.new_empty((len(rows), *held.shape[1:]), pin_memory=self._pinned)
        return torch.index_select(held, 0, on(held, rows), out=out)


class Pool:
    """Owns up to `capacity` batches. `form` is a batch in which each field is a column."""

    def __init__(self, capacity: int, earlier: Pool | None) -> None:
        self.sizes: list[int] = []
        self._capacity, self._form = capacity, None
        # Which lists are fields is settled once, since a short batch could seem to say otherwise.
        self._outline: Any = earlier._outline if earlier else None

    def add(self, batch: Any) -> None:
        """If it raises, nothing has changed."""
        if self._outline is None:
            self._outline = _outline_of(batch, _count_of(batch), top=True)
            self._require_memory(batch)
        if not self.sizes:
            self._form = _zipped(
                self._outline, batch, lambda _, name, v: _Column(name, v, self._capacity)
            )
        fields: list[tuple[_Column, Any]] = []
        _zipped(self._form, batch, lambda column, _, value: fields.append((column, value)))
        count, first = _length(fields[0][1]) or 0, sum(self.sizes)
        for column, value in fields:
            column.check(value, count or 1)
        for column, value in fields:
            column.put(value, first)
        self.sizes.append(count)

    def take(self, rows: Ints | slice) -> Any:
        return _zipped(self._form, self._form, lambda column, *_: column.take(rows))

    def sample(self, row: int) -> Any:
        return _zipped(
            self._form, self._form, lambda column, *_: column.take(slice(row, row + 1))[0]
        )

    def _require_memory(self, batch: Any) -> None:
        values: list[Any] = []
        _zipped(self._outline, batch, lambda _, __, value: values.append(value))
        devices = [each.device if isinstance(each, Tensor) else CPU for each in values]
        for device in set(devices):
            size = sum(
                getattr(v, "nbytes", 0) for v, d in zip(values, devices, strict=True) if d == device
            )
            what = f"Two pools of {self._capacity:,} batches"
            require_memory(2 * self._capacity * size / 4, device, what, "Pass a smaller pool=")


def _is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray)


def _length(value: Any) -> int | None:
    has_rows = value.ndim > 0 if _is_array(value) else isinstance(value, list | tuple)
    return len(value) if has_rows else None


def _kind_of(value: Any) -> str:
    if not _is_array(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "US"):
        return f"the items of a {type(value).__name__}"
    where = f" on {value.device}" if isinstance(value, Tensor) else ""
    return f"{value.dtype} of shape {tuple(value.shape[1:])}{where}"


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, Mapping):
        return dict(value)
    return dict(enumerate(value)) if isinstance(value, list | tuple) else {}


def _count_of(batch: Any) -> int | None:
    """The samples in a batch, going by its first field."""
    if _is_array(batch) and (batch.ndim < 2 or (batch.ndim == 3 and len(batch) in (1, 3))):
        raise ValueError(
            f"The source yields arrays of shape {tuple(batch.shape)}, which look like single "
            "samples. Batch them first, or if they are batches, yield each in a tuple"
        )
    fields = _parts(batch)
    while fields and isinstance(first := next(iter(fields.values())), Mapping):
        fields = dict(first)
    lengths = [_length(each) for each in sorted(fields.values(), key=_is_array, reverse=True)]
    return next(filter(None, lengths), None)


def _outline_of(value: Any, count: int | None, top: bool = False) -> Any:
    """Its containers, with None for each field. A list with an item for each sample is a field."""
    parts = _parts(value)
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        columns = all(_is_array(each) and _length(each) == count for each in value)
        plain = not any(_is_array(each) or _parts(each) for each in value)
        if plain or not (top or columns or len(value) != count):
            return None
    return (
        _rebuilt(value, {key: _outline_of(each, count) for key, each in parts.items()})
        if parts
        else None
    )


def _zipped(form: Any, batch: Any, visit: Callable[[Any, str, Any], Any], path: str = "") -> Any:
    """`form`, with `visit(its field, the field's name, that field of batch)` for each field."""
    name, (ours, theirs) = f"field {path}" if path else "the batch", map(_parts, (form, batch))
    if not ours:
        return visit(form, name, batch)
    if ours.keys() != theirs.keys():
        raise ValueError(
            f"In one batch {name} has the parts {list(ours)}, and in another {list(theirs)}. "
            "Give all batches the same fields"
        )
    found = {
        key: _zipped(each, theirs[key], visit, f"{path}[{key!r}]") for key, each in ours.items()
    }
    return _rebuilt(form, found)


def _rebuilt(like: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(like, MutableMapping):  # a copy keeps the type and what else it holds
        (mapping := copy.copy(like)).update(parts)
        return mapping
    if isinstance(like, Mapping):
        return parts
    return type(like)(*parts.values()) if hasattr(like, "_fields") else type(like)(parts.values())
