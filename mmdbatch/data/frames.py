"""pandas, polars and pyarrow tables, and the columns of Hugging Face datasets."""

from collections.abc import Iterator
from dataclasses import replace
from decimal import Decimal
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray

from ..support.arrays import Floats, Ints, spans
from ..support.randomness import fixed_randomness
from .fields import TARGET_KEYS, Fields, find_key, known, name_of, named_key
from .source import Notes, Request, Source
from .tensors import NotNumeric

_ROWS_AT_ONCE = 4096
_CATEGORY_COLUMNS = 64  # rarer categories share them


def is_frame(data: Any) -> bool:
    return bool(nw.dependencies.is_into_dataframe(data))


def is_hugging_face(data: Any) -> bool:
    return reader_of(data) == "datasets.arrow_dataset.Dataset"


def reader_of(data: Any) -> str:
    """The class that defines `__getitem__`, by name, so that its library need not be installed."""
    owner = next((cls for cls in type(data).__mro__ if "__getitem__" in vars(cls)), object)
    return f"{owner.__module__}.{owner.__qualname__}"


def column_names(data: Any) -> list[Any]:
    """Empty for any other kind of data."""
    if is_frame(data):
        return nw.from_native(data, eager_only=True).columns
    return list(data.column_names) if is_hugging_face(data) else []


def cells_of(data: Any, name: Any, rows: Ints | None = None) -> Iterator[Any]:
    """As they are stored, under any format or transform. Long sequences never pile up."""
    rows = np.arange(len(data)) if rows is None else rows
    if is_frame(data):
        yield from nw.from_native(data, eager_only=True).get_column(name)[rows].to_list()
        return
    with fixed_randomness():  # its fingerprints draw random numbers
        column = data.with_format(None).select_columns([name])
    for some in (rows[span] for span in spans(len(rows), _ROWS_AT_ONCE)):
        in_order = bool((np.diff(some) == 1).all())  # a slice is read far faster
        yield from column[slice(some[0], some[-1] + 1) if in_order else some.tolist()][name]


def dropped(data: Any, name: Any) -> Any:
    if is_frame(data):
        return nw.from_native(data, eager_only=True).drop(name).to_native()
    with fixed_randomness():
        return data.remove_columns(name)


def of_frame(data: Any, request: Request) -> "TableSource":
    if nw.dependencies.is_pandas_dataframe(data):
        data = _dense_with_distinct_names(data)
    frame = nw.from_native(data, eager_only=True)
    label = None if request.key is None else named_key(frame.columns, request.key)
    unused = (
        find_key(frame.columns, TARGET_KEYS[:4]) if label is None and not request.inputs else None
    )
    doubt = None if unused is None else f"column {unused!r} is taken for an input"
    inputs = known(request.inputs, frame.columns) or tuple(n for n in frame.columns if n != label)
    return TableSource(frame, Fields(inputs, label, doubt=doubt), request)


def _dense_with_distinct_names(frame: Any) -> Any:
    if not frame.columns.is_unique:
        repeats = frame.columns.duplicated()
        names = [f"{name}.{k}" if repeats[k] else f"{name}" for k, name in enumerate(frame.columns)]
        frame = frame.set_axis(names, axis=1)
    sparse = [name for name, dtype in frame.dtypes.items() if str(dtype).startswith("Sparse")]
    frame = frame.copy(deep=False) if sparse else frame
    for name in sparse:
        frame[name] = frame[name].sparse.to_dense()
    return frame


def of_hugging_face(data: Any, fields: Fields, request: Request) -> "TableSource | None":
    """None unless the inputs are scalar columns that need encoding."""
    kinds = {name: type(data.features[name]).__name__ for name in fields.inputs}
    if not kinds or set(kinds.values()) - {"Value", "ClassLabel"}:
        return None
    frame = nw.from_native(data.with_format("arrow")[:], eager_only=True)
    categories = [name for name, kind in kinds.items() if kind == "ClassLabel"]
    source = TableSource(frame, fields, request, categories)
    return None if source.plain else source


class TableSource(Source):
    def __init__(self, frame: Any, fields: Fields, request: Request, categories: Any = ()) -> None:
        self._frame, self._fields, self._request = frame, fields, request
        self._categories, self.size = categories, len(frame)

    @cached_property
    def plain(self) -> bool:
        """Whether it is all numbers, which then are used as they are."""
        columns = (self._frame.get_column(name) for name in self._fields.inputs)
        return not self._categories and all(
            _is_number(c) and not _missing(c).any() for c in columns
        )

    @cached_property
    def _matrix(self) -> NDArray[Any]:
        names = list(self._fields.inputs)
        if self.plain or not self._request.raw:
            native = self._frame[:, [self._frame.columns.index(name) for name in names]].to_native()
            return np.asarray(getattr(native, "to_numpy", nw.from_native(native).to_numpy)())
        columns = (self._frame.get_column(name) for name in names)
        return np.hstack([_encoded(column, column.name in self._categories) for column in columns])

    def inputs(self, indices: Ints) -> Any:
        return self._matrix[indices]

    def targets(self, indices: Ints) -> Any:
        if callable(label := self._request.label):
            return [label(row) for row in self._frame[indices].iter_rows(named=True)]
        if self._fields.label is None:
            return None
        column = self._frame.get_column(self._fields.label)
        if (missing := _missing(column)[indices]).any():
            raise ValueError(
                f"The labels in column {column.name!r} are missing, first in row "
                f"{int(missing.argmax())}. Give such rows a label, or pass labels=None"
            )
        labels = [float(cell) if isinstance(cell, Decimal) else cell for cell in column.to_list()]
        return [labels[index] for index in indices]

    def notes(self) -> list[Notes]:
        notes = Notes(
            name_of(self._fields.inputs),
            name_of([self._fields.label]),
            label_doubt=self._fields.doubt,
        )
        encoded = self._request.raw and not self.plain
        return [
            replace(notes, input=f"{notes.input}, encoded and standardized") if encoded else notes
        ]


def _is_number(column: Any) -> bool:
    if column.dtype in (nw.Object, nw.Unknown):
        return all(
            isinstance(cell, int | float | np.number | Decimal)
            for cell in column.drop_nulls().to_list()
        )
    return bool(column.dtype.is_numeric() or column.dtype == nw.Boolean)


def _missing(column: Any) -> NDArray[np.bool_]:
    missing = np.asarray(column.is_null().to_numpy(), bool)
    return (
        missing | np.isnan(column.fill_null(0).to_numpy().astype(float))
        if column.dtype.is_float()
        else missing
    )


def _encoded(column: Any, is_category: bool) -> Floats:
    """At about unit variance. A missing cell is at the mean, and marked in one more column."""
    missing, dtype = _missing(column), column.dtype
    cells = column[np.flatnonzero(~missing)] if missing.any() else column
    if missing.all():
        return np.zeros((len(missing), 1), np.float32)
    if dtype.is_temporal() and dtype != nw.Time:
        stamps = cells.dt.total_microseconds() if dtype == nw.Duration else cells.dt.timestamp("ms")
        present = _standardized(stamps.to_numpy().astype(float), column.name)
    elif _is_number(column) and not is_category:
        present = _standardized(cells.to_numpy().astype(float), column.name)
    else:
        present = _from_objects(
            cells.to_list(), column.name, is_category or dtype in (nw.Categorical, nw.Enum)
        )
    encoded = np.zeros((len(missing), present.shape[1] + missing.any()), np.float32)
    encoded[~missing, : present.shape[1]] = present
    encoded[missing, -1] = 1
    return encoded


def _standardized(values: Floats, name: Any) -> Floats:
    if np.isinf(values).any():
        raise ValueError(f"Column {name!r} holds infinity. Replace it, or mark it as missing")
    values = values / (np.abs(values).max() or 1)
    return np.asarray((values - values.mean()) / (values.std() or 1))[:, None]


def _from_objects(cells: list[Any], name: Any, is_category: bool) -> Floats:
    first = cells[0]
    if hasattr(first, "isoformat") and not is_category:  # dates and times held as objects
        seconds = [
            86400 * (cell.toordinal() if hasattr(cell, "toordinal") else 0)
            + sum(
                getattr(cell, unit, 0) * size
                for unit, size in (("hour", 3600), ("minute", 60), ("second", 1))
            )
            for cell in cells
        ]
        return _standardized(np.array(seconds, float), name)
    if not is_category and not isinstance(first, str | bytes | bool):
        raise NotNumeric(
            f"values of type {type(first).__name__} in column {name!r} (you can drop it)"
        )
    _, codes, counts = np.unique(
        [str(cell) for cell in cells], return_inverse=True, return_counts=True
    )
    if not is_category and len(counts) > max(len(cells) // 2, 1):
        raise NotNumeric(f"free text or ids in column {name!r} (you can drop it)")
    place = np.argsort(np.argsort(-counts, kind="stable")) % _CATEGORY_COLUMNS
    return np.eye(min(len(counts), _CATEGORY_COLUMNS), dtype=np.float32)[place[codes]]
