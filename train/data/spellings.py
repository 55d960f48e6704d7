"""Numbers, dates and times, as people and spreadsheets write them.

A cell is read only if each of its characters has its place in a spelling. It then gives a value
and a unit, and values can be compared only if their units are the same.
"""

from __future__ import annotations

import functools
import re
from calendar import month_abbr, month_name
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from math import copysign, nan

Reading = tuple[float, str]
CURRENCY = r"[$€£¥₹]|USD|EUR|GBP|CHF"
_UNIT = r"%|(?:[^\W\d_¹²³⁰-₟¼-¾⅐-⅞]|°)(?:[^\W\d_]|/){0,4}[23]?"
_NUMBERS = {
    mark: re.compile(
        rf"(?P<open>\()?(?P<sign>[+-]?) ?(?P<before>{CURRENCY}|) ?(?P<inner>[+-]?)(?=[{mark}]?\d)"
        rf"(?P<whole>[1-9]\d{{0,2}}(?P<group>[{other} '’])\d{{3}}(?:(?P=group)\d{{3}})*|\d*)"
        rf"(?:[{mark}](?P<part>\d*))?(?P<power>[eE][+-]?\d+|) ?(?P<after>{CURRENCY}|{_UNIT}|)"
        r"(?P<behind>-?)(?(open)\))"
    )
    for mark, other in (".,", ",.")
}
_MONTHS = {name.lower(): k % 13 for k, name in enumerate([*month_name, *month_abbr])} | {"sept": 9}
_DAY, _MONTH, _YEAR = r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<m>[a-z]{3,9})", r"(?P<y>\d{4}|\d\d)"
_DAYS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+)?{each}")
    for each in (
        r"(?P<y>\d{4})([-/.])(?P<m>\d\d?|[a-z]{3})\2(?P<d>\d\d?)",
        r"(?P<y>[12]\d{3})(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<y>\d{4})(?:[-/](?P<m>\d\d)|[- ]?q(?P<q>[1-4]))",
        r"(?:(?P<m>\d\d?(?=/)|[a-z]{3,9})|q(?P<q>[1-4]))[-/., ]+(?P<y>\d{4})",
        rf"(?P<first>\d\d?)([-/]|\. ?)(?P<second>\d\d?)\2{_YEAR}",
        rf"{_DAY}[-/. ]*{_MONTH}[-/., ]*{_YEAR}",
        rf"{_MONTH}[-/. ]+{_DAY}[-/, ]+{_YEAR}",
    )
]
_MOMENT = re.compile(
    r"(?:(?P<day>.*?\d)(?:t|,? (?:at )?))??(?P<clock>\d+(?::[0-5]\d){1,2}(?:[.,]\d+)?|\d\d?"
    r"(?= ?[ap]\.?m)) ?(?:(?P<half>[ap])\.?m\.?)? ?"
    r"(?P<zone>[a-z]{0,4})(?:(?P<h>[+-]\d\d?):?(?P<min>\d\d)?)?"
)
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "edt": -4, "est": -5}
_ZONES |= {"cdt": -5, "cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}


def number(text: str, decimal: str) -> Reading:
    if not (cell := _NUMBERS[decimal].fullmatch(text)):
        return nan, ""
    signs = "".join(cell.group("sign", "inner", "behind")) + ("-" if cell["open"] else "")
    digits = f"{cell['whole'].replace(cell['group'] or ' ', '')}.{cell['part'] or 0}{cell['power']}"
    return float(signs + digits) if len(signs) < 2 else nan, cell["before"] + cell["after"]


def moment(text: str, day_first: bool, first_year: int = 0) -> Reading:
    """In seconds. A year of two digits is one of the hundred from `first_year` on."""
    if not (cell := _MOMENT.fullmatch(text.lower())):
        return _day(text, day_first, first_year), ""
    hours, *rest = map(float, cell["clock"].replace(",", ".").split(":"))
    if cell["half"]:
        hours = hours % 12 + (12 if cell["half"] == "p" else 0) if hours <= 12 else nan
    hours -= float(cell["h"] or 0) + copysign(float(cell["min"] or 0), float(cell["h"] or 0)) / 60
    parts = [hours - _ZONES.get(cell["zone"], 0), *rest]
    seconds = sum(part * 60 ** (2 - place) for place, part in enumerate(parts))
    zone = "UTC" if cell["zone"] in _ZONES or (cell["h"] and not cell["zone"]) else cell["zone"]
    if cell["day"]:
        return _day(cell["day"], day_first, first_year) + seconds, zone
    # 59:30 beside 1:02:10 may be minutes and seconds, so the two are not mixed.
    return seconds, f"{'am/pm' if cell['half'] else ':'.join('hms'[: len(parts)])} {zone}".strip()


def first_year(texts: Iterable[str]) -> int:
    """Years of two digits are taken to begin after their widest gap. Without any, it is 0."""
    days = (cell["day"] if (cell := _MOMENT.fullmatch(text.lower())) else text for text in texts)
    years = sorted({int(year) for day in days if len(year := _parts(day or "").get("y", "")) == 2})
    gaps = {year: (year - years[k - 1]) % 100 for k, year in enumerate(years)}
    return 1930 + (max(gaps, key=gaps.__getitem__) - 30) % 100 if years else 0


@functools.lru_cache(maxsize=2**16)
def _parts(text: str) -> dict[str, str]:
    found = next(filter(None, (each.fullmatch(text.lower()) for each in _DAYS)), None)
    return {name: part for name, part in found.groupdict().items() if part} if found else {}


def _day(text: str, day_first: bool, first_year: int) -> float:
    parts, (d, m) = _parts(text), ("first", "second") if day_first else ("second", "first")
    with suppress(KeyError, ValueError):
        month = str(parts.get(m) or parts.get("m") or 3 * int(parts["q"]) - 2)
        year, day = int(parts["y"]), int(parts.get(d) or parts.get("d", "1"))
        year = first_year + (year - first_year) % 100 if len(parts["y"]) == 2 else year
        return 86_400.0 * date(year, int(_MONTHS.get(month, month)), day).toordinal()
    return nan
