"""Read a CSV or Parquet file into a frame of its cells, with every row and column."""

from __future__ import annotations

import csv
import io
import itertools
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from mmdbatch.support.messages import warn

from ..toml_files import decoded
from .files import read_bytes

UNNAMED = "unnamed: "  # and the column's position
_SEPARATORS = ";\t|,"  # the comma is last, since it may be a decimal mark
_TITLE_LINES = 20  # the most that may stand above the header
_NUMBER = re.compile(r"[+-]?\d*[.,]?\d+(e[+-]?\d+)?")
_HEADER_KEYS = (
    "If the file has no header, set header=false, and target= to the column's position from 0"
)


def read_cells(path: Path, target: str, header: bool | None = None) -> pd.DataFrame:
    """Names are in lower case, and a CSV file's cells are text and its rows have their numbers.

    `header` is for a file whose first row could be either names or data.
    """
    raw = read_bytes(path)
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or b"\0" in raw):
        frame = _parquet(raw, path)
    elif raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook or an archive. Save the table as CSV or Parquet")
    else:
        frame = _csv(decoded(raw, path).encode(), path, target, header)
    names = [plain_name(str(name)) or f"{UNNAMED}{k}" for k, name in enumerate(frame.columns)]
    if names.count(target) > 1:
        raise ValueError(f"{path} has two columns named {target!r}. Rename one")
    if target not in names:
        raise ValueError(f"{path} has no column {target!r}. Set target= to one of {names[:50]}")
    return frame.set_axis(_distinct(names), axis=1)


def plain_name(name: str) -> str:
    return " ".join(name.split()).lower()


def _distinct(names: list[str]) -> list[str]:
    taken, found = set(names), dict[str, None]()
    for name in names:
        free = (f"{name}.{k}" for k in itertools.count(1) if f"{name}.{k}" not in taken)
        found[own := next(free) if name in found else name] = None
        taken.add(own)
    return list(found)


def _parquet(raw: bytes, path: Path) -> pd.DataFrame:
    try:
        frame = pd.read_parquet(io.BytesIO(raw))
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from error
    if named := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(named)
    return frame.set_axis(range(1, len(frame) + 1))


def _parsed(text: bytes, start: int, separator: str, **options: Any) -> pd.DataFrame:
    (file := io.BytesIO(text)).seek(start)
    as_text = {"header": None, "dtype": object, "na_filter": False, "skipinitialspace": True}
    return pd.read_csv(file, sep=separator, skip_blank_lines=False, **as_text, **options)


def _csv(text: bytes, path: Path, target: str, header: bool | None) -> pd.DataFrame:
    above, start, separator, names = _first_row(text, path, None if header is False else target)
    frame = _rows(text, start, separator, len(names), path)
    frame = frame.set_axis(frame.index + above + 1)
    frame = frame[(frame.to_numpy() != "").any(axis=1)]
    if header is False:
        return frame
    frame = frame.iloc[1:]
    if (repeats := (frame.to_numpy() == names).all(axis=1)).any():
        message = f"Row {frame.index[repeats][0]} of {path} repeats the header"
        warn(f"{message}. All {repeats.sum()} such rows are left out")
    frame, plain = frame[~repeats], list(map(plain_name, names))
    counted = plain in ([str(k + first) for k in range(len(plain))] for first in (0, 1))
    is_a_value = (frame[plain.index(target)] == names[plain.index(target)]).any()
    if header is None and not counted and (is_a_value or all(map(_NUMBER.fullmatch, plain))):
        raise ValueError(
            f"The header of {path} would be {names[:8]}, which looks like a row of data. "
            f"{_HEADER_KEYS}. If those are the names, set header=true"
        )
    return frame.set_axis(names, axis=1)


def _first_row(text: bytes, path: Path, target: str | None) -> tuple[int, int, str, list[str]]:
    """The lines above it, its first byte, its separator and its cells. It names any `target`."""
    start = 0
    for above, line in enumerate(text.split(b"\n", _TITLE_LINES)[:_TITLE_LINES]):
        for separator in _SEPARATORS:
            if separator.encode() in line or line.count(b'"') % 2:
                with suppress(pd.errors.ParserError, pd.errors.EmptyDataError):
                    cells = _parsed(text, start, separator, nrows=1).iloc[0].tolist()
                    named = [plain_name(cell) for cell in cells if cell.strip()]
                    if len(named) > 1 and (target is None or target in named):
                        return above, start, separator, cells
        start += len(line) + 1
    begins = text[:200].decode(errors="ignore").partition("\n")[0]
    if target is None:
        raise ValueError(f"{path} has no line of several cells. It begins {begins!r}")
    raise ValueError(
        f"No line at the top of {path} names a column {target!r}. It begins {begins!r}. Set "
        f"target= to the name of the column to predict. {_HEADER_KEYS}"
    )


def _rows(text: bytes, start: int, separator: str, width: int, path: Path) -> pd.DataFrame:
    """A stray quote would swallow the rows up to the next one."""
    lines = text[start:].removesuffix(b"\n").split(b"\n")
    mark, failure = separator.encode(), None
    whole = [line.count(mark) == width - 1 for line in lines if line.strip()]
    try:
        # One column to spare, for rows that end in a separator which the header lacks.
        frame = _parsed(text, start, separator, names=range(width + 1)).fillna("")
        if len(long := frame.index[frame.pop(width).str.strip() != ""]):
            raise pd.errors.ParserError(f"more than {width} cells in line {long[0] + 1}")
        if len(frame) >= len(lines):
            return frame
    except pd.errors.ParserError as error:
        failure = error
    if all(whole):
        warn(f"A quote in {path} is not closed in its row, so each line is read as one row")
        frame = _parsed(text, start, separator, quoting=csv.QUOTE_NONE)
        return frame.replace(r'^"(.*)"$', r"\1", regex=True).astype(object)
    if failure is not None:
        raise ValueError(
            f"{path} has a row that does not fit its header, counted from the header: "
            f"{str(failure).strip()}. Put cells that hold {separator!r} in quotes, and close "
            "every quote"
        ) from failure
    for (row, _), cell in frame.stack().loc[lambda cells: cells.str.contains("\n")].items():
        inner = cell.split("\n")[1:-1]
        if inner and sum(line.count(separator) >= width - 1 for line in inner) > 0.9 * len(inner):
            warn(
                f"A quote in row {row + 1} of {path}, counted from the header, makes one cell of "
                f"{len(inner) + 2} lines that look like rows. If they are, remove that quote"
            )
    return frame
