"""What each column of a table is: numbers, dates or text. Each can say how it was read."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mmdbatch.support.arrays import Bools, Floats, Ints

from . import spellings

NUMBERS, DATES, TEXT = "numbers", "dates", "text"
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "?", "-", "\u2013", "\u2014", "."}
_SPREADSHEET_ERROR = r"#(?:[A-Z]+(?:/0)?[!?]|#+)|Err:\d+"
_FEW_KINDS = 20  # among so few, a word that repeats is a category, as "3+" beside 1 and 2
_MOST_ODD = 0.1  # the share of a column's cells that can be slips
Where = Callable[[int], str]  # a row's place in its file, in words


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    values: pd.Series  # floats, or texts; NaN where a cell is empty or odd
    missing: Bools  # also where a text such as "NA" stays a category of its own
    odd: Bools
    unit: str = ""

    def rows(self, kept: Bools) -> Column:
        values = self.values[kept].reset_index(drop=True)
        return replace(self, values=values, missing=self.missing[kept], odd=self.odd[kept])


class Cells:
    """Owns each distinct text of a table and what it can mean, so that each is parsed once."""

    def __init__(self, frame: pd.DataFrame, decimal: str, day_first: bool | None, where: Where):
        self._frame, self._day_first, self._where = frame, day_first, where
        names = [name for name, kind in frame.dtypes.items() if not _is_quantity(kind)]
        written = frame[names].astype(object).where(frame[names].notna(), "").to_numpy()
        if not all(frame.dtypes[names] == np.dtype(object)) or not _is_text(written):
            written = np.vectorize(str, [object])(written)
        codes, kinds = pd.factorize(written.T.ravel())
        self._codes = dict(zip(names, codes.reshape(len(names), len(frame)), strict=True))
        self._texts = pd.Series(kinds, dtype=object).str.normalize("NFKC").str.strip()
        lower = self._texts.str.lower()
        self._blank = lower.isin(_MISSING).to_numpy()
        self._none = (lower == "none").to_numpy()  # no number, but often a category
        self._error = self._texts.str.fullmatch(_SPREADSHEET_ERROR).to_numpy(bool)
        self._digits, units = spellings.without_units(self._texts)
        self._units = units.to_numpy()
        self._numbers = spellings.numbers(self._digits, decimal or self._decimal_mark())

    def text(self, name: str, row: int) -> str:
        return str(self._frame[name].iloc[row]).strip()

    def column(self, name: str) -> Column:
        if name not in self._codes:
            return _of_quantities(name, self._frame[name])
        codes = self._codes[name]
        missing = self._blank[codes] | self._none[codes]
        values, unit, kind = *self._of_one_unit(codes), NUMBERS
        if np.isnan(values[~missing]).sum() > (~missing).sum() / 2:
            values, unit, kind = self._dates(codes, name), "", DATES
        odd = np.isnan(values) & ~missing
        if self._are_text(name, odd & ~self._error[codes], int(np.isfinite(values).sum())):
            return self._as_text(name)
        if odd.any():
            row = int(odd.argmax())
            warnings.warn(
                f"The column {name!r} holds {kind}, but also {self.text(name, row)!r} in "
                f"{self._where(row)}. All {odd.sum()} such cells count as missing",
                stacklevel=1,
            )
        return Column(name, kind, pd.Series(values), missing, odd, unit)

    def _decimal_mark(self) -> str:
        """The mark under which more cells are numbers."""
        marked = self._digits.str.contains(r",|\.\d{3}(?:\.|$)").to_numpy(bool)
        if not marked.any():
            return "."
        point, comma = (spellings.numbers(self._digits, mark) for mark in ".,")
        if lead := int(np.isnan(comma).sum() - np.isnan(point).sum()):
            return "." if lead > 0 else ","
        either = np.abs(point - comma) > 0
        with_comma = self._digits.str.contains(",").to_numpy(bool)
        for codes in self._codes.values():
            # If all of a column's cells have the point, either reading only changes its scale.
            beside_whole = (np.abs(point[codes[~either[codes]]]) > 0).any()
            if (doubtful := either[codes] & (with_comma[codes] | beside_whole)).any():
                row = int(doubtful.argmax())
                raise ValueError(
                    f"{self._texts[codes[row]]!r} in {self._where(row)} could hold a decimal mark "
                    'or mark the thousands. Set decimal="." or decimal=","'
                )
        return "."

    def _of_one_unit(self, codes: Ints) -> tuple[Floats, str]:
        """A number with another unit than most cells is none."""
        values, units = self._numbers[codes], self._units[codes]
        if not (with_one := (units != "") & ~np.isnan(values)).any():
            return values, ""
        unit = str(pd.Series(units[~np.isnan(values)]).mode()[0])
        return np.where(with_one & (units != unit), np.nan, values), unit

    def _dates(self, codes: Ints, name: str) -> Floats:
        kinds, places = np.unique(codes, return_inverse=True)
        texts, seconds = self._texts.iloc[kinds], np.full(len(kinds), np.nan)
        likely = spellings.look_like_dates(texts).to_numpy()
        if likely[places].sum() > (~self._blank[codes]).sum() / 2:
            seconds[likely] = spellings.dates(
                texts[likely], self._day_first, f"the column {name!r}"
            )
        return _from_the_first(seconds[places])

    def _are_text(self, name: str, words: Bools, count: int) -> bool:
        """Whether the `words` beside `count` numbers or dates are more than slips."""
        codes = self._codes[name]
        if words.sum() >= count:
            return True
        if not words.any():
            return False
        few = len(np.unique(codes)) <= _FEW_KINDS
        if words.sum() <= max(1, _MOST_ODD * count):
            return few and bool(np.unique(codes[words], return_counts=True)[1].max() > 2)
        if not few:
            row = int(words.argmax())
            raise ValueError(
                f"The column {name!r} holds {count} numbers or dates, but also {words.sum()} cells "
                f"such as {self.text(name, row)!r} in {self._where(row)}. Correct or empty those"
            )
        return True

    def _as_text(self, name: str) -> Column:
        codes = self._codes[name]
        texts, odd = self._texts.iloc[codes].reset_index(drop=True), self._error[codes]
        values = _with_one_spelling(name, texts.where((texts != "") & ~odd))
        return Column(name, TEXT, values, self._blank[codes], odd)


def _is_quantity(kind: object) -> bool:
    types = pd.api.types
    tests = types.is_numeric_dtype, types.is_datetime64_any_dtype, types.is_timedelta64_dtype
    return any(test(kind) for test in tests)


def _is_text(cells: np.ndarray) -> bool:
    return pd.api.types.infer_dtype(cells.ravel(), skipna=False) in ("string", "empty")


def _of_quantities(name: str, column: pd.Series) -> Column:
    """A Parquet file has told what they are."""
    kind = NUMBERS if pd.api.types.is_numeric_dtype(column) else DATES
    column = column if kind == NUMBERS else (column - column.min()).dt.total_seconds()
    values = column.to_numpy(float, na_value=np.nan)
    return Column(name, kind, pd.Series(values), np.isnan(values), np.zeros(len(values), bool))


def _from_the_first(seconds: Floats) -> Floats:
    """So that float32 can tell them apart."""
    return seconds - np.fmin.reduce(seconds)


def _with_one_spelling(name: str, texts: pd.Series) -> pd.Series:
    """A rare spelling in other capitals or with a full stop is a slip. Common ones may differ."""
    counts = texts.value_counts()
    folded = counts.index.to_series().astype(object).str.casefold().str.rstrip(".")
    usual = folded.map(pd.Series(counts.index, folded).groupby(level=0).first())
    others = usual[usual != usual.index]
    slips = others[counts[others.index].to_numpy() <= _MOST_ODD * counts[others].to_numpy()]
    for found, fate in ((slips, "one value"), (others.drop(slips.index), "two values")):
        if len(found):
            message = f"{found.index[0]!r} and {found.iloc[0]!r} in the column {name!r} differ"
            warnings.warn(
                f"{message} only in case or a full stop, and count as {fate}", stacklevel=1
            )
    return texts.replace(slips.to_dict()) if len(slips) else texts
