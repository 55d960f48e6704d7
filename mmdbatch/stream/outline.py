"""Which parts of a collated batch are fields, with a row for each sample.

A list can be a field, with an item for each sample, or can hold several fields. If a batch fits
both readings, it is refused, since the wrong one would trade parts between samples.
"""

import copy
import math
from collections import UserDict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

USE_THE_BUFFER = "MMDBuffer takes any samples, before they are collated"
ENCODINGS = "__encodings__"  # a tokenizer's objects for each row, as if they were a field
_MOST_ALIKE = 4  # a tuple of more arrays of one shape is more likely one of samples


def is_array(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray)


def parts_of(value: Any) -> dict[Any, Any]:
    """Return what a mapping, list or tuple holds, by key or position."""
    if not isinstance(value, Mapping):
        return dict(enumerate(value)) if isinstance(value, list | tuple) else {}
    encodings = getattr(value, "encodings", None)
    return {**value, ENCODINGS: encodings} if encodings else dict(value)


def outline_of(batch: Any, by_torch: bool, vouched: bool) -> Any:
    """Return nested dicts in the shape of the batch's containers, with None for each field.

    `by_torch` says that torch's own function has collated it, which makes a field of no list but
    one of strings. With `vouched`, the user has said that the first axis counts the samples.
    """
    if is_array(batch) and (batch.ndim < 2 or (batch.ndim == 3 and len(batch) in (1, 3))):
        raise ValueError(
            f"The source yields arrays of shape {tuple(batch.shape)}, which look like single "
            "samples. Batch them first, or if they are batches, yield each in a tuple. "
            f"{USE_THE_BUFFER}"
        )
    if not (is_array(batch) or parts_of(batch)):
        raise ValueError(
            f"The source yields objects of type {type(batch).__name__}, but batches must be tuples "
            f"or dicts of fields. {USE_THE_BUFFER}"
        )
    if isinstance(batch, list | tuple) and not (by_torch or vouched) and _look_like_samples(batch):
        raise ValueError(
            f"The source yields a {type(batch).__name__} of {len(batch)} like items, which could "
            "be a list of samples or of fields. If they are fields, pass independent_rows=True. If "
            f"they are samples, collate them. {USE_THE_BUFFER}"
        )
    counts = _lengths_on_the_first_path(batch)
    fitting = [n for n in counts if _readings(batch, n, by_torch, top=True)]
    if len(fitting) > 1 and not _holds_arrays(batch):  # lists of lists of numbers are rows
        fitting = fitting[:1]
    if len(fitting) > 1:
        raise _ambiguous(next(iter(parts_of(batch))), f"{fitting[0]} or {fitting[1]} samples")
    return _outline(batch, (fitting or counts or [1])[0], by_torch, "")


def _look_like_samples(items: Any) -> bool:
    def kind(item: Any) -> Any:
        return (item.dtype, item.shape) if is_array(item) else (type(item), *parts_of(item))

    alike = len(items) > 1 and all(kind(each) == kind(items[0]) for each in items)
    if not alike or hasattr(items, "_fields") or not _holds_arrays(items):
        return False
    return isinstance(items, list) or not is_array(items[0]) or len(items) > _MOST_ALIKE


def _holds_arrays(value: Any) -> bool:
    return is_array(value) or any(map(_holds_arrays, parts_of(value).values()))


def _lengths_on_the_first_path(value: Any, top: bool = True) -> list[int]:
    """Return the batch sizes that the first field allows. An array that is a field comes first."""
    if is_array(value):
        return list(value.shape[:1])
    parts = sorted(
        (p for p in parts_of(value).values() if p is not None), key=is_array, reverse=True
    )
    inner = _lengths_on_the_first_path(parts[0], top=False) if parts else []
    return list(dict.fromkeys([len(value), *inner])) if _can_be_a_field(value, top) else inner


def _can_be_a_field(value: Any, top: bool) -> bool:
    if not isinstance(value, list | tuple) or hasattr(value, "_fields"):
        return False
    return not top or not any(is_array(each) or parts_of(each) for each in value)


def _is_a_field(value: Any, n: int, by_torch: bool, top: bool) -> bool:
    if is_array(value):
        return bool(value.ndim) and len(value) == n
    nested = by_torch and any(is_array(each) or parts_of(each) for each in parts_of(value).values())
    return value is None or (_can_be_a_field(value, top) and len(value) == n and not nested)


def _readings(value: Any, n: int, by_torch: bool, top: bool = False) -> int:
    """Count the ways in which `value` can be part of a batch of n samples."""
    parts = parts_of(value).values()
    as_container = math.prod(_readings(each, n, by_torch) for each in parts) if parts else 0
    return as_container + int(_is_a_field(value, n, by_torch, top))


def _outline(value: Any, n: int, by_torch: bool, path: str) -> Any:
    parts = parts_of(value)
    if _is_a_field(value, n, by_torch, top=not path):
        if _readings(value, n, by_torch, top=not path) > 1:
            raise _ambiguous(path, f"{n} samples or {n} fields")
        return None
    if not parts or (path and _can_be_a_field(value, False) and not _readings(value, n, by_torch)):
        raise no_rows(path, value, n)
    return {key: _outline(each, n, by_torch, f"{path}[{key!r}]") for key, each in parts.items()}


def _ambiguous(path: Any, readings: str) -> ValueError:
    return ValueError(
        f"The list in field {path} is ambiguous: it could hold {readings}. Stack it into one "
        f"tensor with a row for each sample. {USE_THE_BUFFER}"
    )


def no_rows(path: str, value: Any, n: int) -> ValueError:
    found = f"of shape {tuple(value.shape)}" if is_array(value) else f"{value!r:.40}"
    return ValueError(
        f"In a batch of {n}, field {path} is {found}, which is not a row for each sample. Drop "
        "that field, or repeat it for each sample. If the source yields single samples or a list "
        f"of them, batch them first. {USE_THE_BUFFER}"
    )


def fields_in(outline: Any, batch: Any, path: str = "") -> dict[str, Any]:
    """Return the batch's fields by their paths. It must have the containers of `outline`."""
    if outline is None:
        return {path: batch}
    if outline.keys() != (parts := parts_of(batch)).keys():
        raise ValueError(
            f"In one batch {f'field {path}' if path else 'the batch'} has the parts "
            f"{list(outline)}, and in another {list(parts)}. Give all batches the same fields. "
            f"{USE_THE_BUFFER}"
        )
    inner = (fields_in(each, parts[key], f"{path}[{key!r}]") for key, each in outline.items())
    return {name: value for each in inner for name, value in each.items()}


def built(
    outline: Any, like: Any, fields: Mapping[str, Any], make: Callable[..., Any], path: str = ""
) -> Any:
    """Put `fields` into containers. `make` builds each from that of `like`, and its parts."""
    if outline is None:
        return fields[path]
    theirs = parts_of(like)
    parts = {
        k: built(each, theirs[k], fields, make, f"{path}[{k!r}]") for k, each in outline.items()
    }
    return make(like, parts)


def of_the_same_type(like: Any, parts: dict[Any, Any]) -> Any:
    """Build a container of the type of `like`, which itself stays as it is."""
    if not isinstance(like, Mapping):
        values = parts.values()
        return type(like)(*values) if hasattr(like, "_fields") else type(like)(values)
    kind: Any = type(like)
    if ENCODINGS in parts:
        encodings = parts.pop(ENCODINGS)
        return kind(parts, encoding=encodings)
    if isinstance(like, dict | UserDict):  # a copy keeps what else it holds
        (mapping := copy.copy(like)).update(parts)
        return mapping
    if hasattr(like, "batch_size"):  # a TensorDict
        return kind(parts, batch_size=[len(next(iter(parts.values()))), *like.batch_size[1:]])
    try:
        return kind(parts)
    except TypeError:
        return parts
