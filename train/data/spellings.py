"""Numbers and dates, as people and spreadsheets write them."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from mmdbatch.support.arrays import Floats

_GROUPING = " '\u2019"  # between thousands, besides the point or the comma
_CURRENCY = r"[$€£¥₹]|USD|EUR|GBP|CHF"
_WITH_A_UNIT = (
    rf"^(?P<sign>[+-]?)\s*(?P<before>{_CURRENCY})?\s*(?P<number>[+-]?[\d.,][\d.,{_GROUPING}]*?"
    rf"(?:[eE][+-]?\d+)?)\s*(?P<after>{_CURRENCY}|%|(?:[^\W\d_]|°)(?:[^\W\d_]|/){{0,4}}[23]?)?$"
)
_TIME = r"(?:[T ,]+\d{1,2}:\d\d.*)?"
_YEAR_FIRST = rf"\d{{4}}(?:[-/.]\d\d?[-/.]\d\d?{_TIME}|-(?:0\d|1[0-2]))"
_YEAR_LAST = rf"(\d\d?)[-/.](\d\d?)[-/.](?:\d{{4}}|\d\d){_TIME}"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_MONTH_NAMED = rf"(?:\d\d?[-. ]+{_MONTH}|{_MONTH} \d\d?)[-, ]+(?:\d{{4}}|\d\d){_TIME}"


def without_units(texts: pd.Series) -> tuple[pd.Series, pd.Series]:
    """The digits of each text that is a number, and its unit. Both are empty for other texts."""
    digits, units = texts.copy(), pd.Series("", texts.index, object)
    others = texts[~texts.str.fullmatch(r"[+-]?[\d.,]+(?:[eE][+-]?\d+)?").astype(bool)]
    others = others.str.replace("\u2212", "-").str.replace(
        r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", regex=True
    )
    parts = others.str.extract(_WITH_A_UNIT).fillna("")
    digits[others.index] = parts["sign"] + parts["number"]
    units[others.index] = parts["before"] + parts["after"]
    return digits, units


def numbers(digits: pd.Series, decimal: str) -> Floats:
    """NaN for each text that is no number with this decimal mark."""
    group = f"[{_GROUPING}{',' if decimal == '.' else '.'}]"
    whole = rf"(?:[1-9]\d{{0,2}}(?:{group}\d{{3}})+|\d*)"
    fitting = digits.str.fullmatch(rf"[+-]?{whole}(?:[{decimal}]\d*)?(?:[eE][+-]?\d+)?")
    plain = digits.where(fitting, "").str.replace(group, "", regex=True).str.replace(",", ".")
    return np.array(pd.to_numeric(plain, errors="coerce"), float)


def look_like_dates(texts: pd.Series) -> pd.Series:
    return texts.str.fullmatch(f"{_YEAR_FIRST}|{_YEAR_LAST}|{_MONTH_NAMED}", case=False).astype(
        bool
    )


def dates(texts: pd.Series, day_first: bool | None, where: str) -> Floats:
    """Seconds since 1970, or NaN. `where` names the column, for an error."""
    first, second = texts.str.extract(f"^{_YEAR_LAST}$").astype(float).to_numpy().T
    if day_first is None and (year_last := texts[~np.isnan(first) & (first != second)]).size:
        day_first = bool((first > 12).any())
        if day_first == (second > 12).any():
            raise ValueError(
                f"{year_last.iloc[0]!r} in {where} could have its day or its month first. Set "
                "day_first=true or day_first=false"
            )
    seconds = np.full(len(texts), np.nan)
    for which, flag in ((np.isnan(first), False), (~np.isnan(first), bool(day_first))):
        with warnings.catch_warnings(action="ignore"):  # of unknown time zones
            found = pd.to_datetime(texts[which], "coerce", flag, utc=True, format="mixed")
        seconds[which] = (found - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    return seconds
