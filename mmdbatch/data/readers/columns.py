"""The named columns of a frame or of a Hugging Face dataset."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ...support.arrays import Ints, spans
from ...support.randomness import fixed_randomness

_ROWS_AT_ONCE = 4096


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


def without_column(data: Any, name: Any) -> Any:
    if is_frame(data):
        return nw.from_native(data, eager_only=True).drop(name).to_native()
    with fixed_randomness():
        return data.remove_columns(name)
