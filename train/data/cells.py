"""Read a CSV or Parquet file into a frame whose columns are either numbers or text."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from .files import read_text

_SEPARATORS = ",;\t|"
_TITLE_LINES = 20  # the most that may stand above the header
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-"}
_FEW_CATEGORIES = 20  # a column of more kinds that is mostly numbers has a slip in it
_GROUPING = " '\u00a0\u202f"  # between thousands, besides the point or the comma


def read_cells(path: Path, target: str, decimal: str = "") -> pd.DataFrame:
    """Names are in lower case, missing cells are NaN, and a CSV file's rows have its line numbers.

    `decimal` is "." or ",", for a file whose numbers fit both.
    """
    raw = path.read_bytes()
    if raw.startswith(b"PAR1"):
        frame, decimal = _parquet(raw, path), decimal or "."
    else:
        frame = _csv(read_text(path), path, target)
    frame.columns = pd.Index([plain_name(str(name)) for name in frame.columns])
    frame = frame.loc[:, frame.columns != ""]  # an exported index, or a trailing separator
    if len(twice := frame.columns[frame.columns.duplicated()]):
        raise ValueError(f"{path} has two columns named {twice[0]!r}. Rename one")
    if target not in frame.columns:
        raise ValueError(f"{path} has no column {target!r}. Set target= to one of {[*frame]}")
    texts = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    decimal = decimal or _decimal_mark(frame[texts], path)
    return frame.assign(**{name: _typed(frame[name], decimal, path) for name in texts})


def plain_name(name: str) -> str:
    return " ".join(name.split()).lower()


def _parquet(raw: bytes, path: Path) -> pd.DataFrame:
    try:
        frame = pd.read_parquet(io.BytesIO(raw)).reset_index(drop=True)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is a damaged Parquet file: {error}") from error
    for name, column in frame.items():
        if pd.api.types.is_datetime64_any_dtype(column):
            frame[name] = (column - column.min()).dt.total_seconds()
        elif not pd.api.types.is_numeric_dtype(column):
            frame[name] = column.astype(object).where(column.notna(), "").map(str).str.strip()
    return frame.set_axis(frame.index + 1)


def _csv(text: str, path: Path, target: str) -> pd.DataFrame:
    lines = text.split("\n", _TITLE_LINES)[:_TITLE_LINES]
    for (above, line), separator in itertools.product(enumerate(lines), _SEPARATORS):
        names = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        named = [plain_name(name) for name in names if name.strip()]
        if target in named and len(named) > 1:
            return _rows_under(text, above, separator, names, path)
    raise ValueError(
        f"No line at the top of {path} names a column {target!r}. Set target= to the name of "
        f"the column to predict. The file begins {lines[0][:200]!r}"
    )


def _rows_under(
    text: str, above: int, separator: str, names: list[str], path: Path
) -> pd.DataFrame:
    body = io.StringIO(text.split("\n", above)[-1])
    try:
        frame = pd.read_csv(
            body,
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{path} has a row that does not fit its header, counted from the header: "
            f"{str(error).strip()}. Put cells that hold {separator!r} in quotes"
        ) from error
    frame = frame.set_axis(frame.index + above + 1).iloc[1:]
    frame = frame.apply(lambda column: _mapped(column, lambda kinds: kinds.str.strip()))
    return frame[(frame != "").any(axis=1)].set_axis(names, axis=1)


def _mapped(column: pd.Series, change: Callable[[pd.Series], pd.Series]) -> pd.Series:
    """Each kind of cell is looked at once, since most columns repeat a few."""
    codes, kinds = pd.factorize(column)
    return change(pd.Series(kinds, dtype=object)).iloc[codes].set_axis(column.index)


def _numbers(cells: pd.Series, decimal: str) -> pd.Series:
    """NaN for each cell that is no number with this decimal mark."""
    group = f"[{_GROUPING}{',' if decimal == '.' else '.'}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d*)"
    cells = cells.str.replace("\u2212", "-")
    fitting = cells.str.fullmatch(rf"[+-]?{whole}(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?")
    plain = cells.where(fitting, "").str.replace(group, "", regex=True).str.replace(",", ".")
    return pd.to_numeric(plain, errors="coerce").astype(float)


def _decimal_mark(frame: pd.DataFrame, path: Path) -> str:
    """The mark under which more cells are numbers."""
    kinds = pd.Series(pd.unique(frame.to_numpy().ravel()), dtype=object)
    if not kinds.str.contains(",", regex=False).any():
        return "."
    point, comma = _numbers(kinds, "."), _numbers(kinds, ",")
    if point.count() != comma.count():
        return "." if point.count() > comma.count() else ","
    if len(either := kinds[point.notna() & comma.notna() & (point != comma)]):
        raise ValueError(
            f"{either.iloc[0]!r} in {path} could hold a decimal mark or mark the thousands. "
            'Set decimal="." or decimal=","'
        )
    return "."


def _typed(column: pd.Series, decimal: str, path: Path) -> pd.Series:
    numbers = _mapped(column, lambda kinds: _numbers(kinds, decimal))
    words = column[numbers.isna()]
    words = words[~words.str.lower().isin(_MISSING)]
    if words.empty and numbers.count():
        return numbers
    if len(words) < numbers.count() and column.nunique() > _FEW_CATEGORIES:
        raise ValueError(
            f"The column {column.name!r} of {path} holds numbers, but also {words.iloc[0]!r} in "
            f"row {words.index[0]}. Correct or empty that cell"
        )
    return column.where(column != "", np.nan)
