"""Read TOML files and command-line overrides into dataclasses, with errors that say why."""

from __future__ import annotations

import codecs
import dataclasses
import re
import tomllib
import types
import typing
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from mmdbatch.support.arguments import check_name
from mmdbatch.support.storage import check_version

CONFIG_VERSION = 1
T = TypeVar("T")


def decoded(raw: bytes, path: Path) -> str:
    """UTF-8, or UTF-16 with a byte-order mark, with any line ends."""
    try:
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if wide else "utf-8-sig")
        if "\0" in text:
            raise UnicodeError("it holds NUL characters")
    except UnicodeError as error:
        raise ValueError(f"{path} is not UTF-8 text ({error}). Save it as UTF-8") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path, overrides: Iterable[str] = ()) -> dict[str, Any]:
    """Each override is `key=value` or `table.key=value`. Keys may be in any letter case."""
    try:
        text = decoded(path.read_bytes(), path)
        table = _lower_keys(tomllib.loads(text))
    except OSError as error:
        raise ValueError(f"Cannot read the config {path}: {error.strerror}") from error
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+)", str(error))
        # Escaped, so that a no-break space or a curly quote shows.
        line = f": {[*text.splitlines(), ''][int(place[1]) - 1]!a}" if place else ""
        raise ValueError(f"{path} is not valid TOML: {error}{line}") from error
    check_version(table.pop("version", CONFIG_VERSION), CONFIG_VERSION, "a config")
    if not table:
        raise ValueError(f"{path} holds no settings")
    for override in overrides:
        _apply(table, override)
    return dict(table)


def build(cls: type[T], table: Mapping[str, Any]) -> T:
    """An instance of the dataclass `cls`, with every key and type checked."""
    hints = typing.get_type_hints(cls)
    values = {check_name("key", key, hints): value for key, value in table.items()}
    for field in dataclasses.fields(typing.cast(Any, cls)):
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in values:
            raise ValueError(f"The config needs the key {field.name!r}")
    return cls(**{key: typed(key, value, hints[key]) for key, value in values.items()})


class _Typed(str):
    """A value from the command line, whose type is known only once its key is."""


def _apply(table: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    if not equals:
        raise ValueError(f"An override is written key=value, but got {override!r}")
    *parents, last = key.strip().lower().split(".")
    for parent in parents:
        table = table.setdefault(parent, {})
        if not isinstance(table, dict):
            raise ValueError(f"Cannot set {key!r}: {parent!r} is not a table")
    table[last] = _Typed(text)


def typed(key: str, value: Any, hint: Any) -> Any:
    """The value as the type `hint`, whether it is from a file or from an override."""
    if isinstance(hint, types.UnionType):  # `float | None`; TOML cannot spell None
        return None if value is None else typed(key, value, typing.get_args(hint)[0])
    if isinstance(value, _Typed):
        try:
            parsed = tomllib.loads(f"value = {value.lower() if hint is bool else value}")["value"]
        except tomllib.TOMLDecodeError:
            parsed = str(value)
        value = str(value) if hint is str and not isinstance(parsed, str) else _lower_keys(parsed)
    kind = typing.get_origin(hint) or hint
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        return build(hint, value)
    if kind is float and type(value) is int:
        return float(value)
    if type(value) is not kind:
        raise ValueError(f"{key} must be of type {kind.__name__}, but got {value!r}")
    if kind is list:
        return [typed(key, item, typing.get_args(hint)[0]) for item in value]
    return value


def _lower_keys(value: Any) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item) for item in value]
    if not isinstance(value, dict):
        return value
    lowered: dict[str, Any] = {}
    for key, item in value.items():
        if key.lower() in lowered:
            raise ValueError(f"The key {key!r} is given twice, in different letter case")
        lowered[key.lower()] = _lower_keys(item)
    return lowered
