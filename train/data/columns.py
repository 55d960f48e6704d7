"""What each column of a table is: numbers or dates under the one spelling that fits, or text."""

from __future__ import annotations

import re
import statistics
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from mmdbatch.support.arrays import Bools, Floats, Ints
from mmdbatch.support.messages import warn

from .spellings import CURRENCY, Reading, first_year, moment, number

NUMBERS, DATES, TEXT = "numbers", "dates", "text"
FEW_KINDS = 20  # among so few, a word that repeats is a category, as "3+" beside 1 and 2
_MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "?", "-", "\u2013", "\u2014", "."}
# A spreadsheet's errors, and the dates that databases write for "none" and for "no end".
_NO_VALUE = re.compile(
    r"#(?:[A-Z]+(?:/0)?[!?]|#+)|Err:\d+|(?:000[01]|9999)-\d\d-\d\d.*|\d+[-/.]\d+[-/.]9999.*|99991231"
)
# Other forms of the same characters: wide ones, spaces and the minus. A superscript is none.
_SAME = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}
_SAME |= dict.fromkeys([0xA0, 0x2009, 0x202F, 0x3000], ord(" "))
_MOST_ODD = 0.1  # the share of a column's cells that can be slips
Where = Callable[[int], str]  # a row's place in its file, in words


@dataclass(frozen=True)
class Column:
    name: str
    kind: str
    values: pd.Series  # floats, or texts; NaN where a cell is empty or odd
    cells: np.ndarray  # as written
    missing: Bools  # also where a text such as "NA" stays a category of its own
    odd: Bools
    unit: str = ""

    def rows(self, kept: Bools) -> Column:
        masks = {name: getattr(self, name)[kept] for name in ("cells", "missing", "odd")}
        return replace(self, values=self.values[kept].reset_index(drop=True), **masks)


@dataclass
class Cells:
    """Owns each column's distinct texts, so that each is parsed once."""

    frame: pd.DataFrame
    decimal: str
    day_first: bool | None
    where: Where
    told: Mapping[str, str] = field(default_factory=dict)  # by the key `columns`

    def __post_init__(self) -> None:
        typed = {name for name, kind in self.frame.dtypes.items() if kind.kind in "biufmM"}
        typed -= {name for name, kind in self.told.items() if kind in ("text", "date")}
        self._texts = {n: _distinct(self.frame[n]) for n in self.frame if n not in typed}
        self.decimal = self.decimal or self._decimal_mark()

    def column(self, name: str) -> Column:
        if name not in self._texts:
            return _of_quantities(name, self.frame[name])
        (codes, texts), told = self._texts[name], self.told.get(name)
        cells, lower = texts[codes], [text.lower() for text in texts]
        blank = np.array([text in ({""} if told == "text" else _MISSING) for text in lower])[codes]
        missing = blank | np.array([text == "none" for text in lower])[codes]  # often a category
        no_value = np.array([_NO_VALUE.fullmatch(text) for text in texts], bool)[codes]
        if told != "text":
            kind, values, unit = self._best_reading(name, ~(missing | no_value))
            values[no_value] = np.nan
            odd = np.isnan(values) & ~missing
            if told or not self._are_text(name, odd & ~no_value, np.isfinite(values).sum()):
                if kind == NUMBERS and not told:
                    _warn_of_codes(name, cells, values)
                return Column(name, kind, pd.Series(values), cells, missing, odd, unit)
        kept = pd.Series(cells, dtype=object).where((cells != "") & ~no_value)
        kept = kept if told else _with_one_spelling(name, kept)
        return Column(name, TEXT, kept, cells, blank, no_value)

    def _best_reading(self, name: str, filled: Bools) -> tuple[str, Floats, str]:
        """As numbers or as dates, whichever fits more cells. 20240315 fits both, and is a date."""
        (codes, texts), told, found = self._texts[name], self.told.get(name), []
        some = texts[codes[filled][:: 1 + filled.sum() // 30]]
        fit = np.isfinite([moment(text, flag)[0] for text in some for flag in (True, False)])
        if told == "date" or (not told and fit.sum() > len(some) / 2):
            found.append((DATES, *_in_one_unit(self._moments(name, texts), codes)))
        if told != "date":
            found.append((NUMBERS, *_in_one_unit([number(t, self.decimal) for t in texts], codes)))
        return min(found, key=lambda reading: np.isnan(reading[1][filled]).sum())

    def _decimal_mark(self) -> str:
        """The one under which more of the file's cells are numbers."""
        cells = ("\n".join(texts) for _, texts in self._texts.values())
        if not any(re.search(r",|\.\d{3}(?!\d)", each) for each in cells):
            return "."  # no cell speaks for the comma, so none need be parsed twice
        lead, doubts = 0, []
        for name, (codes, texts) in self._texts.items():
            if self.told.get(name, "number") != "number" or not re.search("[.,]", "".join(texts)):
                continue
            point, comma = (np.array([number(text, mark)[0] for text in texts]) for mark in ".,")
            lead += np.isnan(comma).sum() - np.isnan(point).sum()
            either = np.abs(point - comma) > 0
            # If all of a column's cells have the point, either reading only changes its scale.
            if either.any() and ("," in "".join(texts[either]) or (abs(point[~either]) > 0).any()):
                doubts.append(first_of(texts[codes], either[codes], self.where))
        if doubts and not lead:
            message = f"{doubts[0]} could hold a decimal mark or mark the thousands"
            raise ValueError(f'{message}. Set decimal="." or decimal=","')
        return "," if lead < 0 else "."

    def _moments(self, name: str, texts: np.ndarray) -> list[Reading]:
        first = first_year(texts)
        if first and name not in self.told:
            warn(
                f"The years in {name!r} have two digits, and are taken to stand last and to begin "
                f"in {first}. If so, set columns.{name}=date. If not, write four digits"
            )
        by_day, by_month = ([moment(text, flag, first) for text in texts] for flag in (True, False))
        day, month = (np.array([value for value, _ in each]) for each in (by_day, by_month))
        day_first, differ = self.day_first, (day != month) & ~(np.isnan(day) & np.isnan(month))
        if day_first is None and differ.any():
            day_first = np.isnan(month[differ]).any()
            if day_first == np.isnan(day[differ]).any():
                message = f"{texts[differ][0]!r} in {name!r} could have its day or its month first"
                raise ValueError(f"{message}. Set day_first=true or day_first=false")
        return by_day if day_first else by_month

    def _are_text(self, name: str, words: Bools, count: int) -> bool:
        """Whether the `words` beside `count` numbers or dates are more than slips."""
        codes, texts = self._texts[name]
        if words.sum() < count and words.sum() <= max(1, _MOST_ODD * count):
            return len(texts) <= FEW_KINDS and np.bincount(codes[words], minlength=1).max() > 2
        if words.sum() < count and len(texts) > FEW_KINDS:
            raise ValueError(
                f"The column {name!r} holds {count} numbers or dates, but also {words.sum()} cells "
                f"such as {first_of(texts[codes], words, self.where)}. Correct those, or set "
                f"columns.{name}= to text or skip, or to number or date to count them as missing"
            )
        return True


def first_of(cells: np.ndarray, rows: Bools, where: Where) -> str:
    return f"{str(cells[rows][0])!r} in {where(int(rows.argmax()))}"


def _distinct(column: pd.Series) -> tuple[Ints, np.ndarray]:
    """Each row's place among the distinct texts, and those."""
    codes, kinds = pd.factorize(np.frompyfunc(str, 1, 1)(column.to_numpy(object, na_value="")))
    texts = [unicodedata.normalize("NFC", text).translate(_SAME).strip() for text in kinds]
    return codes, np.array(texts, object)


def _in_one_unit(readings: list[Reading], codes: Ints) -> tuple[Floats, str]:
    """A cell with another unit than most has no value. Zero, and money, may leave theirs out."""
    values, units = (np.array(each)[codes] for each in zip(*readings, strict=True))
    unit = statistics.mode(units[~np.isnan(values)].tolist() or [""])
    bare = (units == "") & ((values == 0) | bool(re.fullmatch(CURRENCY, unit)))
    return np.where((units == unit) | bare, values, np.nan), unit


def _warn_of_codes(name: str, cells: np.ndarray, values: Floats) -> None:
    """A number drops leading zeros and digits past the 15th, and takes section 1.10 for 1.1."""
    read, seen = dict(zip(cells, values.tolist(), strict=True)), dict[float, str]()
    for text, value in read.items():
        twin = seen.setdefault(value, text) if len(read) <= FEW_KINDS else text
        if twin != text or re.fullmatch(r"0\d+|\d{16,}", text):
            same = repr(twin) if twin != text else f"{value:.15g}"
            message = f"As a number, {text!r} in the column {name!r} is the same as {same}"
            return warn(f"{message}. Set columns.{name}= to number, or to text if it holds codes")


def _of_quantities(name: str, column: pd.Series) -> Column:
    """A Parquet file has told what they are."""
    kind = DATES if column.dtype.kind in "mM" else NUMBERS
    column = column if kind == NUMBERS else (column - column.min()).dt.total_seconds()
    values, odd = column.to_numpy(float, na_value=np.nan), np.zeros(len(column), bool)
    return Column(name, kind, pd.Series(values), values, np.isnan(values), odd)


def _with_one_spelling(name: str, texts: pd.Series) -> pd.Series:
    """A rare spelling in other capitals or with a full stop is a slip. Common ones may differ."""
    counts, usual, meant = texts.value_counts().to_dict(), dict[str, str](), dict[str, str]()
    for text, count in counts.items():
        if (first := usual.setdefault(text.casefold().rstrip("."), text)) != text:
            meant[text] = first if count <= _MOST_ODD * counts[first] else text
            if len(meant) <= 3:
                message = f"{text!r} and {first!r} in the column {name!r} differ only in case"
                fate = "two values" if meant[text] == text else "one value"
                warn(f"{message} or a full stop, and count as {fate}")
    return texts.replace(meant)
