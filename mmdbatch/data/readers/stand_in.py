"""A copy of a dataset to read from, so that the user's own stays exactly as it is.

Files that are opened on first use, caches and changed transforms all end up on the copy. It is
made without calling any of the dataset's code, so no property or `__getattr__` can forward a write.
"""

from __future__ import annotations

import copy
import ctypes
import random
import re
import sys
import sysconfig
import weakref
from collections import OrderedDict, defaultdict
from contextlib import suppress
from enum import Enum
from types import BuiltinFunctionType, MemberDescriptorType, MethodType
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


class StandIn:
    """`skip` is "none", "outer" for the dataset's own `transform`, or "all"."""

    def __init__(self, original: Any, skip: str) -> None:
        self.skipped = Skipped()
        self._skip_all = skip == "all"
        self._copies: dict[int, Any] = {}
        # It holds the copies, so that none is finalized first, even in a cycle or at exit.
        weakref.finalize(self, _dismantle, self._copies)
        self.data = self._object(original) if _plain_class(original) else original
        if skip == "outer" and self.data is not original and hasattr(self.data, "__dict__"):
            vars(self.data)["transform"] = self.skipped

    def _object(self, original: Any) -> Any:
        twin = self._copies[id(original)] = object.__new__(type(original))
        with suppress(TypeError):
            vars(twin).update({key: self._attribute(key, v) for key, v in vars(original).items()})
        for slot in _slots(original):
            with suppress(AttributeError):
                slot.__set__(twin, self._attribute(slot.__name__, slot.__get__(original)))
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
        ours = isinstance(value, Dataset) or _users_class(type(value))
        return self._object(value) if ours and _plain_class(value) else value


class _Dismantled:
    """The class that a copy ends as."""


def _dismantle(copies: dict[int, Any]) -> None:
    """Their own files close now. Their `__del__` would close what the original still uses."""
    for twin in copies.values():
        with suppress(TypeError):
            vars(twin).clear()
        for slot in _slots(twin):
            with suppress(AttributeError):
                slot.__delete__(twin)
        if hasattr(type(twin), "__del__"):
            try:
                object.__setattr__(twin, "__class__", _Dismantled)
            except TypeError:  # one with slots cannot change its class, so its empty shell stays
                ctypes.pythonapi.Py_IncRef(ctypes.py_object(twin))


def _slots(value: Any) -> list[MemberDescriptorType]:
    members = (each for cls in type(value).__mro__ for each in vars(cls).values())
    return [each for each in members if isinstance(each, MemberDescriptorType)]


def length(data: Any) -> int:
    """`len(data)`, which can be what opens its file."""
    stand_in = StandIn(data, "none")
    return len(stand_in.data)


def _plain_class(value: Any) -> bool:
    """Whether all its state is in attributes, so that a bare instance can take them over."""
    if (
        isinstance(value, type | Enum | torch.nn.Module)
        or type(value).__module__ == "datasets.arrow_dataset"
    ):
        return False
    bases = type(value).__mro__[:-1]
    return bool(bases) and all(
        cls.__flags__ & _HEAP_TYPE and _written_in_python(cls) for cls in bases
    )


def _written_in_python(kind: type) -> bool:
    return not isinstance(vars(kind).get("__new__"), BuiltinFunctionType)


def _users_class(kind: type) -> bool:
    if kind.__module__.partition(".")[0] in sys.stdlib_module_names:
        return False
    path = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return not str(path).startswith(_LIBRARIES)
