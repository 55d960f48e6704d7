"""A pool holds the next few batches' worth of a source, and gives any of its samples back."""

import itertools
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data.fields import Fields
from ..data.tensors import Parts
from ..support.arrays import Ints
from ..support.devices import CPU, on
from ..support.memory import require_memory
from . import outline as outlines
from .outline import USE_THE_BUFFER, is_array

_SOLVE_VALUES = 450  # for each sample: two factors, and the tables of the solve


class Pool(ABC):
    """Owns up to `capacity` batches' worth of samples."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.sizes: list[int] = []  # of the batches as they came

    def __len__(self) -> int:
        return sum(self.sizes)

    @abstractmethod
    def following(self) -> "Pool":
        """Return an empty pool for the same source."""

    @abstractmethod
    def read(self, source: Iterator[Any]) -> None:
        """Add a batch's worth. Whatever is raised, StopIteration too, no sample is lost."""

    @abstractmethod
    def take(self, rows: Ints) -> Any:
        """Return these samples as a batch."""

    @abstractmethod
    def samples(self, rows: Any) -> list[Any]:
        """Return these samples one by one."""

    @abstractmethod
    def inputs(self, fields: Fields, span: slice) -> Any:
        """Return the inputs of these samples: a column, or a dict or `Parts` of columns."""

    @abstractmethod
    def labels(self, fields: Fields) -> Any:
        """Return the column of all the labels."""

    def require_memory(self, batch_size: int, held: Mapping[torch.device, int]) -> None:
        """Refuse a pool that cannot fit, given the bytes that a batch takes on each device."""
        what = f"Two pools of {self.capacity:,} batches, with the kernel's factor,"
        for device, size in held.items():
            values = self.capacity * (2 * size / 4 + batch_size * _SOLVE_VALUES)
            require_memory(values, device, what, "Pass a smaller pool=")


class SamplePool(Pool):
    """Holds the source's own objects, and never takes one apart."""

    def __init__(self, capacity: int, batch_size: int) -> None:
        super().__init__(capacity)
        self._batch_size, self._samples = batch_size, list[Any]()

    def following(self) -> "SamplePool":
        return SamplePool(self.capacity, self._batch_size)

    def read(self, source: Iterator[Any]) -> None:
        if not self._samples:
            self.require_memory(self._batch_size, {CPU: 0})
        wanted = self._batch_size * (len(self.sizes) + 1)
        try:
            self._samples.extend(itertools.islice(source, wanted - len(self._samples)))
            if len(self._samples) < wanted:
                raise StopIteration
        except Exception:  # the pass ends here. After an interrupt, this batch is filled up later
            self.sizes += filter(None, [len(self._samples) - len(self)])
            raise
        self.sizes.append(self._batch_size)

    def take(self, rows: Ints) -> list[Any]:
        return self.samples(rows.tolist())

    def samples(self, rows: Any) -> list[Any]:
        return [self._samples[row] for row in rows]

    def inputs(self, fields: Fields, span: slice) -> Any:
        return _as_columns(list(map(fields.input_of, self._samples[span])))

    def labels(self, fields: Fields) -> Any:
        return list(map(fields.label_of, self._samples))


def _as_columns(inputs: list[Any]) -> Any:
    first = inputs[0]
    if isinstance(first, Mapping):
        return {key: [each[key] for each in inputs] for key in first}
    return Parts(map(list, zip(*inputs, strict=True))) if isinstance(first, Parts) else inputs


class BatchPool(Pool):
    """Holds copies of the rows of collated batches, since a source may reuse its memory."""

    def __init__(self, capacity: int, by_torch: bool, independent_rows: bool) -> None:
        super().__init__(capacity)
        self._by_torch, self._independent_rows = by_torch, independent_rows
        # The first batch settles which lists are fields: a short one could seem to say otherwise.
        self._first: tuple[Any, Any] | None = None  # its outline, and itself
        self._columns: dict[str, _Column] = {}

    def following(self) -> "BatchPool":
        pool = BatchPool(self.capacity, self._by_torch, self._independent_rows)
        pool._first = self._first
        return pool

    def read(self, source: Iterator[Any]) -> None:
        batch = next(source)
        first = self._first or (
            outlines.outline_of(batch, self._by_torch, self._independent_rows),
            batch,
        )
        fields = outlines.fields_in(first[0], batch)
        count = next(len(each) for each in fields.values() if each is not None)
        if self._first is None:
            held = Counter[torch.device]()
            for each in fields.values():
                held[each.device if isinstance(each, Tensor) else CPU] += getattr(each, "nbytes", 0)
            self.require_memory(count, held)
        with torch.inference_mode(False):
            columns = self._columns or {path: _Column(path, each) for path, each in fields.items()}
            for path, each in fields.items():
                columns[path].check(each, count, self._independent_rows)
            for path, each in fields.items():
                columns[path].put(each, len(self), self.capacity - len(self.sizes))
        self._first, self._columns = first, columns
        self.sizes.append(count)

    def take(self, rows: Ints) -> Any:
        fields = {path: column.take(rows) for path, column in self._columns.items()}
        return self._built(fields, outlines.of_the_same_type)

    def samples(self, rows: Any) -> list[Any]:
        columns = self._columns.items()
        return [self._for_reading({path: each.row(row) for path, each in columns}) for row in rows]

    def inputs(self, fields: Fields, span: slice) -> Any:
        return fields.input_of(self._slice(span))

    def labels(self, fields: Fields) -> Any:
        found = fields.label_of(self._slice(slice(len(self))))
        if isinstance(found, Parts) and all(getattr(each, "ndim", 0) == 1 for each in found):
            return torch.stack(list(map(torch.as_tensor, found)), 1)  # torch has collated a list
        return None if isinstance(found, Mapping | Parts) else found

    def _slice(self, span: slice) -> Any:
        return self._for_reading({path: each.take(span) for path, each in self._columns.items()})

    def _for_reading(self, fields: dict[str, Any]) -> Any:
        """Build containers that cannot be taken for fields, without any list of one around all."""

        def make(like: Any, parts: dict[Any, Any]) -> Any:
            if hasattr(like, "_fields"):
                return type(like)(*parts.values())
            return parts if isinstance(like, Mapping) else Parts(parts.values())

        found = self._built(fields, make)
        wraps = isinstance(found, Parts) and len(found) == 1 and isinstance(found[0], Mapping)
        return found[0] if wraps else found

    def _built(self, fields: dict[str, Any], make: Any) -> Any:
        assert self._first is not None
        return outlines.built(*self._first, fields, make)


class _Column:
    """Owns one field's rows: numbers in one array, and anything else in a list."""

    def __init__(self, path: str, first: Any) -> None:
        self._path, self._kind = path, _kind_of(first)
        self._collect: Any = np.array if is_array(first) else type(first)
        self._rows: Any = None if first is None else []
        self._options: dict[str, Any] = {}
        if isinstance(first, Tensor):
            last = first.ndim == 4 and not first.is_contiguous() and first.stride(1) == 1
            form = torch.channels_last if last else torch.contiguous_format
            self._options = {"dtype": first.dtype, "device": first.device, "memory_format": form}
            self._rows, self._pinned = first.detach()[:0].clone(), first.is_pinned()
        elif is_array(first) and first.dtype.kind not in "US":  # strings vary in their width
            self._rows = first[:0].copy()

    def check(self, value: Any, count: int, independent_rows: bool) -> None:
        """Raise unless `value` has `count` rows that can change places with the earlier ones."""
        if _kind_of(value) != self._kind:
            raise ValueError(
                f"The rows of field {self._path} are {self._kind} in one batch and "
                f"{_kind_of(value)} in another. Pad it to one width, with one type. "
                f"{USE_THE_BUFFER} and padded"
            )
        if value is not None and (getattr(value, "ndim", 1) == 0 or len(value) != count):
            raise outlines.no_rows(self._path, value, count)
        if self._path.endswith("['input_ids']") and not _shape_of(value[0]):
            raise ValueError(
                f"Field {self._path} holds single token ids, so the source yields single samples. "
                f"You must batch them first. {USE_THE_BUFFER}"
            )
        if (
            isinstance(value, list | tuple)
            and not independent_rows
            and len(set(map(_shape_of, value))) > 1
        ):
            raise ValueError(
                f"The rows of field {self._path} differ in length, so new batches could undo a "
                "grouping by length or break a budget of tokens. Use MMDBuffer with lengths=, or "
                "pass independent_rows=True if any rows may share a batch"
            )

    def put(self, value: Any, first: int, batches_to_come: int) -> None:
        """Write the rows from row `first` on. An array grows to hold the batches to come."""
        if value is None:
            return
        if isinstance(self._rows, list):
            self._rows[first:] = value.tolist() if is_array(value) else map(_copied, value)
            return
        if first + len(value) > len(self._rows):
            held = self._rows[:first]
            shape = (first + batches_to_come * len(value), *value.shape[1:])
            self._rows = (
                torch.empty(shape, **self._options)
                if self._options
                else np.empty(shape, value.dtype)
            )
            self._rows[:first] = held
        self._rows[first : first + len(value)] = value.detach() if self._options else value

    def row(self, row: int) -> Any:
        return None if self._rows is None else self._rows[row]

    def take(self, rows: Ints | slice) -> Any:
        """Return a view for a slice, and a copy for indices."""
        held = self._rows
        if isinstance(held, list):
            return self._collect(held[rows] if isinstance(rows, slice) else [held[k] for k in rows])
        if isinstance(rows, slice) or not isinstance(held, Tensor):
            return None if held is None else held[rows]
        out = torch.empty((len(rows), *held.shape[1:]), pin_memory=self._pinned, **self._options)
        return torch.index_select(held, 0, on(held, rows), out=out)


def _shape_of(row: Any) -> tuple[int, ...]:
    return (
        tuple(row.shape) if is_array(row) else (len(row),) if isinstance(row, list | tuple) else ()
    )


def _copied(row: Any) -> Any:
    """Copy the arrays in a row, which may be views of memory that the source will reuse."""
    if is_array(row):
        return row.detach().clone() if isinstance(row, Tensor) else row.copy()
    parts = outlines.parts_of(row)
    if not parts or (isinstance(row, list) and isinstance(row[0], int | float | str)):
        return list(row) if isinstance(row, list) else row
    return outlines.of_the_same_type(row, {key: _copied(each) for key, each in parts.items()})


def _kind_of(value: Any) -> str:
    if not is_array(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "US"):
        return "None" if value is None else f"the items of a {type(value).__name__}"
    where = f" on {value.device}" if isinstance(value, Tensor) else ""
    return f"{value.dtype} of shape {tuple(value.shape[1:])}{where}"
