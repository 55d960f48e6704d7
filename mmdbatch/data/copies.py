"""A shallow copy of a dataset to read from, so that the user's own stays exactly as it is.

Files that are opened on first use, caches and changed transforms all end up on the copy. It is
made without calling any of the dataset's code, so no property or `__getattr__` can forward a write.
"""

import copy
import random
import re
import sys
import sysconfig
import weakref
from collections import OrderedDict, defaultdict
from enum import Enum
from types import BuiltinFunctionType, MethodType
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

_TRANSFORM = re.compile(r"(?!.*(target|label))(.*_)?(transforms?|tfms?|augs?|augment.*)")
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_GENERATORS = random.Random, np.random.Generator, np.random.RandomState, torch.Generator
_HEAP_TYPE = 1 << 9
_FEW = 64  # the items of longer containers are taken for samples, unless they are datasets


class Skipped:
    """Stands in for a transform, and notes whether it was handed more than an image."""

    def __init__(self) -> None:
        self.called = self.saw_labels = False

    def __call__(self, *values: Any, **named: Any) -> Any:
        lone = [*values, *named.values()]
        self.called = True
        self.saw_labels |= len(lone) != 1 or not hasattr(lone[0], "size")
        if not values:
            return named
        return values[0] if len(values) == 1 else values


class Copy:
    """Owns `data`, the copy. It skips "none" of the transforms, the "outer" one, or "all"."""

    def __init__(self, original: Any, skip: str = "none") -> None:
        self.skipped, self._skip_all = Skipped(), skip == "all"
        self._copies: dict[int, Any] = {}
        # It holds the copies, so that none is finalized first, even in a cycle or at exit.
        weakref.finalize(self, _empty, self._copies)
        self.data = self._object(original) if _is_plain(original) else original
        if skip == "outer" and self.data is not original:
            vars(self.data)["transform"] = self.skipped

    def _object(self, original: Any) -> Any:
        twin = self._copies[id(original)] = object.__new__(type(original))
        vars(twin).update({key: self._attribute(key, v) for key, v in vars(original).items()})
        return twin

    def _attribute(self, name: str, value: Any) -> Any:
        if self._skip_all and _TRANSFORM.fullmatch(str(name).lower()):
            if type(value).__name__ == "StandardTransform":  # torchvision's pair of transforms
                return self._object(value)
            if callable(value):
                return self.skipped
            if isinstance(value, list | tuple) and all(map(callable, value)):
                return [self.skipped] * len(value)
        return self._value(value)

    def _value(self, value: Any) -> Any:
        """Copy what reading could change: datasets, the user's objects, generators and caches."""
        if id(value) in self._copies:
            return self._copies[id(value)]
        if isinstance(value, MethodType):
            return MethodType(value.__func__, self._value(value.__self__))
        if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom):
            return copy.deepcopy(value)
        if type(value) in (dict, OrderedDict, defaultdict):
            twin = value.copy()
            if len(value) <= _FEW:
                twin.update({key: self._value(item) for key, item in value.items()})
            return twin
        if type(value) in (list, tuple, set):
            looked_into = len(value) <= _FEW or isinstance(next(iter(value)), Dataset)
            return type(value)(map(self._value, value) if looked_into else value)
        ours = isinstance(value, Dataset) or _is_the_users(type(value))
        return self._object(value) if ours and _is_plain(value) else value


class _Emptied:
    """The class that a copy ends as, if its own has a `__del__`."""


def _empty(copies: dict[int, Any]) -> None:
    """Close the copies' own files. Their `__del__` would close what the original still uses."""
    for twin in copies.values():
        vars(twin).clear()
        object.__setattr__(twin, "__class__", _without_del(type(twin)))


def _without_del(kind: Any) -> Any:
    """Return a class of the same layout that has no `__del__`, or None."""
    while hasattr(kind, "__del__"):
        kind = kind.__base__
    return _Emptied if kind is object else kind if kind.__dictoffset__ else None


def _is_plain(value: Any) -> bool:
    """Say whether all its state is in its `__dict__`, so that a bare instance can take it over."""
    special = isinstance(value, type | Enum | torch.nn.Module)
    if special or type(value).__module__ == "datasets.arrow_dataset":
        return False
    return (
        type(value).__dictoffset__ != 0
        and _without_del(type(value)) is not None
        and all(
            kind.__flags__ & _HEAP_TYPE
            and not isinstance(vars(kind).get("__new__"), BuiltinFunctionType)
            and not vars(kind).get("__slots__")
            for kind in type(value).__mro__[:-1]
        )
    )


def _is_the_users(kind: type) -> bool:
    if kind.__module__.partition(".")[0] in sys.stdlib_module_names:
        return False
    path = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return not str(path).startswith(_LIBRARIES)


def size_of(data: Any) -> int:
    """Count the samples on a copy, since `len(data)` can be what opens its file."""
    if hasattr(type(data), "tocsr"):
        return int(data.shape[0])
    twin = Copy(data)
    return len(twin.data)
