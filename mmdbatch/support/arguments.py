"""Checks of single arguments, with errors that quote the bad value."""

import difflib
import numbers
from collections.abc import Iterable
from math import inf

import numpy as np


def check_int(name: str, value: object, least: int | None = None) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or (least is not None and value < least):  # type: ignore[operator]
        limit = "" if least is None else f" of at least {least}"
        raise ValueError(f"{name} must be an integer{limit}, but got {value!r}")
    return int(value)  # type: ignore[call-overload]


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, but got {value!r}")
    return bool(value)


def check_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    if or_zero and not isinstance(value, bool) and isinstance(value, numbers.Real) and value == 0:
        return 0.0
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < inf:
        raise ValueError(f"{name} must be {'0 or ' * or_zero}a positive number, but got {value!r}")
    return float(value)


def check_range(name: str, value: object) -> None:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be a pair (first, last), but got {value!r}")
    for end in value:
        check_positive(f"Each end of {name}", end)


def check_name(kind: str, value: object, known: Iterable[str]) -> str:
    """Return the known name that `value` spells, in any letter case."""
    names = list(known)
    spelt = value.strip().lower() if isinstance(value, str) else ""
    if spelt in names:
        return spelt
    close = difflib.get_close_matches(spelt, names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown {kind} {value!r}.{hint} Choose from: {', '.join(names)}")


def check_share(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) <= 1:
        raise ValueError(f"{name} must be above 0 and at most 1, such as 0.5, but got {value!r}")
    return float(value)
