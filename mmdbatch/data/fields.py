"""Which fields of a sample are its input, and which its label. A few samples decide for all."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL.Image import Image
from torch import Tensor

from ..support.arguments import check_name
from .tensors import Parts

FEATURE_NAMES = ("auto", "pixels", "hog", "standardized", "tokens")
INPUT_KEYS = ("pixel_values", "image", "img", "x", "input", "inputs", "features", "embedding")
TARGET_KEYS = ("label", "labels", "target", "targets", "y", "class", "fine_label")
_CONTAINERS = (tuple, list, dict, Mapping)  # the quickest to test for come first
_BOOKKEEPING_KEYS = ("id", "idx", "index")
_SAMPLE_RATES = {8000, 11025, 16000, 22050, 24000, 32000, 44100, 48000, 88200, 96000}
Key = str | int


@dataclass(frozen=True)
class Fields:
    inputs: tuple[Any, ...] = ()  # none stands for the whole sample
    label: Any = None
    keyed: bool = False  # the inputs stay together as a dict
    doubt: str | None = None  # why the label may be another field

    def input_of(self, sample: Any) -> Any:
        if self.keyed:
            return {key: sample[key] for key in self.inputs}
        if len(self.inputs) > 1:
            return Parts(_get(sample, key) for key in self.inputs)
        return _get(sample, self.inputs[0]) if self.inputs else sample

    def label_of(self, sample: Any) -> Any:
        if self.label is None:
            return None
        if type(sample) is tuple:  # the usual case, and the test for a mapping is slow
            return sample[self.label]
        return sample.get(self.label) if isinstance(sample, Mapping) else _get(sample, self.label)

    def for_callable(self, sample: Any) -> Fields:
        """A features callable gets one field, or the dict, or an object whole."""
        count = len(self.inputs) if self.keyed else int(isinstance(sample, Mapping | tuple | list))
        return replace(self, inputs=self.inputs[:count])


def name_of(keys: Sequence[Any]) -> str:
    shown = ", ".join(map(repr, keys[:6])) + f" and {len(keys) - 6} more" * (len(keys) > 6)
    return f"field{'s' * (len(keys) > 1)} {shown}" if keys else "the whole sample"


def find_fields(
    samples: Sequence[Any], rows: Sequence[int], wanted: Key | None, inputs: tuple[str, ...] = ()
) -> Fields:
    """Find the fields of the samples at these `rows`, unless the user has named them.

    `wanted` is the label's field, and `inputs` are those of the features.
    """
    fields, first = _found_fields(samples, rows, wanted), samples[0]
    if not inputs:
        return fields
    if isinstance(first, Mapping):
        return replace(fields, inputs=known(inputs, first), keyed=len(inputs) > 1)
    if isinstance(first, tuple | list):
        names = getattr(first, "_fields", ())
        return replace(fields, inputs=tuple(map(names.index, known(inputs, names))))
    return replace(fields, inputs=known(inputs, [name for name in inputs if hasattr(first, name)]))


def known(inputs: tuple[str, ...], fields: Iterable[Any]) -> tuple[str, ...]:
    """Return the names that `features=` gave, or raise if one is none of the `fields`."""
    names = [str(each) for each in fields]
    for name in inputs:
        if name not in names:
            check_name(
                "features",
                name,
                [*FEATURE_NAMES, *(each for each in names if each != name.lower())],
            )
            raise ValueError(
                f"features={name!r} cannot be one of a list of fields. Choose from: {names}"
            )
    return inputs


def _found_fields(samples: Sequence[Any], rows: Sequence[int], wanted: Key | None) -> Fields:
    first = samples[0]
    if isinstance(first, Mapping):
        return _of_dicts(samples, wanted)
    if isinstance(first, tuple | list) and first:
        names = getattr(first, "_fields", ())
        if wanted is None or isinstance(wanted, str):
            named = find_key(names, TARGET_KEYS) if wanted is None else wanted
            wanted = names.index(named) if named in names else None
        bare_row = all(isinstance(item, numbers.Number) for item in first)
        if wanted is not None or not bare_row or (isinstance(first, tuple) and len(first) == 2):
            return of_tuples(list(zip(*samples, strict=False)), rows, wanted)
    elif not (hasattr(first, "__array__") or isinstance(first, Image | str | bytes)):
        present = [
            key
            for key in (*INPUT_KEYS, *TARGET_KEYS, wanted)
            if isinstance(key, str) and getattr(first, key, None) is not None
        ]
        key = find_key(present, INPUT_KEYS)
        return Fields(
            (key,) if key else (),
            wanted if wanted in present else None if wanted else find_key(present, TARGET_KEYS),
        )
    return Fields()


def find_key(keys: Any, wanted: tuple[str, ...]) -> Any:
    by_name = {str(key).lower(): key for key in keys}
    return next((by_name[name] for name in wanted if name in by_name), None)


def named_key(keys: Sequence[Any], wanted: Key) -> Any:
    """A number is a position, unless it is itself the name of a column."""
    if isinstance(wanted, int) and wanted not in keys and -len(keys) <= wanted < len(keys):
        return keys[wanted]
    if wanted not in keys:
        raise ValueError(f"labels={wanted!r} is not a column or field. Choose from: {list(keys)}")
    return wanted


def is_label(target: Any) -> bool:
    """Classes and vectors guide the batches. Masks, boxes and token sequences do not."""
    if isinstance(target, list | tuple):
        return 0 < len(target) <= 4096 and isinstance(target[0], int | float | np.number)
    if isinstance(target, Tensor | np.ndarray):
        return target.ndim == 0 or (target.ndim == 1 and 0 < len(target) <= 4096)
    return isinstance(target, str | bytes | int | float | np.generic)


def are_tokens(labels: Any) -> bool:
    """Long rows of integers are a target for each token, and no vector of magnitudes."""
    rows = [np.asarray(plain(label)) for label in labels]
    long = any(row.size >= 8 for row in rows) and all(row.dtype.kind in "iu" for row in rows)
    return long and not all(np.isin(row, (0, 1)).all() for row in rows)


def plain(target: Any) -> Any:
    return target.tolist() if hasattr(target, "tolist") else target


def _get(sample: Any, key: Any) -> Any:
    return sample[key] if isinstance(sample, _CONTAINERS) else getattr(sample, key)


def _is_scalar(value: Any) -> bool:
    if isinstance(value, Tensor | np.ndarray):
        return value.shape in ((), (1,))
    return not isinstance(value, Image | Mapping | list | tuple)


def _scalars(column: Sequence[Any]) -> list[Any]:
    return [plain(value.reshape(())) if hasattr(value, "reshape") else value for value in column]


def _of_dicts(samples: Sequence[Mapping[Any, Any]], wanted: Key | None) -> Fields:
    first, doubt = samples[0], None
    keys = [key for key in first if str(key).lower() not in _BOOKKEEPING_KEYS]
    table = len(keys) > 2 and all(_is_scalar(first[key]) for key in keys)
    label = find_key(keys, TARGET_KEYS) if wanted is None else named_key(list(first), wanted)
    if wanted is None and table and str(label).lower() == "y" and find_key(keys, ("x",)):
        label = find_key([key for key in keys if key != label], TARGET_KEYS)
        doubt = None if label else "'y' is taken for a coordinate like 'x', and not for the label"
    rest = tuple(key for key in keys if key != label)
    if label is None and not all(_is_scalar(first[key]) for key in rest):
        unused = [
            key
            for key in rest
            if _is_scalar(first[key]) and _repeats([s.get(key) for s in samples])
        ]
        doubt = f"no key names a label, though {name_of(unused)} could be one" if unused else None
    key = rest[0] if len(rest) == 1 else find_key(rest, INPUT_KEYS)
    one_of_a_table = table and len(rest) > 1 and not isinstance(first.get(key), str | bytes)
    if key is None or "input_ids" in rest or one_of_a_table:
        return Fields(rest, label, keyed=True, doubt=doubt)
    return Fields((key,), label, doubt=doubt)


def _repeats(column: Sequence[Any]) -> bool:
    values = _scalars(column)
    discrete = isinstance(values[0], int | str) or set(values) == {0, 1}
    return discrete and 1 < len(set(values)) < len(values)


def of_tuples(columns: Sequence[Sequence[Any]], rows: Sequence[int], wanted: Key | None) -> Fields:
    """`columns[k]` holds field k of each sample."""
    places = list(range(len(columns)))
    if len(rows) > 8:
        places = [k for k in places if not _counts(columns[k], rows, exactly=len(columns) < 3)]
    if len(places) < 2 and 0 not in places and (not places or _is_scalar(columns[places[0]][0])):
        places.insert(0, 0)  # the index is all the input there is
    doubt = None
    if isinstance(wanted, int):
        label = named_key(range(len(columns)), wanted)
    elif len(places) <= 2:
        label = places[1] if len(places) == 2 else None
    else:
        likely = _likely_labels(columns, places)
        label = likely[0] if likely else None
        if len(likely) > 1:
            doubt = (
                f"field {label} is taken for the label, though {name_of(likely[1:])} could be it"
            )
    others = [k for k in places if k != label]
    before = [k for k in others if label is not None and k < label]
    arrays = [
        k
        for k in before
        if isinstance(columns[k][0], Tensor | np.ndarray | Image | list)
        and not _is_scalar(columns[k][0])
    ]
    numbers_only = [
        k
        for k in others
        if isinstance(wanted, int) and all(_is_scalar(columns[j][0]) for j in others)
    ]
    return Fields(tuple(arrays or numbers_only or others[:1]), label, doubt=doubt)


def _counts(column: Sequence[Any], rows: Sequence[int], *, exactly: bool) -> bool:
    """Whether this field is the sample's index, or some other running number."""
    if not _is_scalar(column[0]) or not all(type(value) is int for value in _scalars(column)):
        return False
    values = np.array(_scalars(column), object)
    return bool((values == rows).all() if exactly else (np.diff(values) >= np.diff(rows)).all())


def _likely_labels(columns: Sequence[Sequence[Any]], places: list[int]) -> list[int]:
    """The fields after the first that can be the label, the likeliest first."""
    scalars, distinct, indicators, vectors = (list[int]() for _ in range(4))
    for k in places[1:]:
        column = columns[k]
        if not is_label(column[0]):
            continue
        if _is_scalar(column[0]):
            values = _scalars(column)
            kinds, text = set(values), isinstance(values[0], str | bytes)
            if kinds <= _SAMPLE_RATES or (len(kinds) == 1 and scalars):
                continue  # a constant that comes first can be a label whose other class is rare
            if len(kinds) < len(values) or isinstance(values[0], float) or len(values) <= 8:
                scalars.append(k)
            elif not text:  # else a path or a transcript
                distinct.append(k)
        elif len({len(value) for value in column}) == 1 and not _same_length(
            column, columns[places[0]]
        ):
            binary = np.isin([plain(value) for value in column], (0, 1)).all()
            (indicators if binary else vectors).append(k)
    likely = [*sorted(scalars + indicators), *distinct]
    if scalars and all(isinstance(_scalars(columns[k])[0], float) for k in scalars):
        likely += vectors  # a vector of targets with a weight, or a modality with a target
    return likely or vectors[::-1]


def _same_length(column: Sequence[Any], other: Sequence[Any]) -> bool:
    """A mask, or a second view."""
    return is_label(other[0]) and not _is_scalar(other[0]) and len(column[0]) == len(other[0])


def one_row(target: Any) -> Any:
    """Read a target of shape 1×k, as a graph's is, as one of k."""
    nested = isinstance(target, list) and len(target) == 1 and isinstance(target[0], list)
    return target[0] if nested or getattr(target, "shape", ())[:-1] == (1,) else target
