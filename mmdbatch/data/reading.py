"""Read a dataset into features and targets, and say what was understood."""

from __future__ import annotations

import multiprocessing
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..support.arrays import Ints
from ..support.callers import warn
from ..support.randomness import fixed_randomness
from ..support.storage import Cache
from .features import Features, extract
from .fields import Key
from .readers import check_map_style, open_source, size_of
from .readers.columns import is_frame
from .readers.listed import listed_field, listed_targets
from .targets import Targets, given_targets, listed_as_targets, locates_labels, read_targets


@dataclass(frozen=True)
class Summary:
    input: str
    transforms: str
    labels: str
    key: Key | None  # the label's field, if the user named it
    signals: bool = False  # the features are those of images or of long series


@dataclass(frozen=True)
class Listing:
    """What is known of a dataset of which no sample has been read."""

    n: int
    targets: Targets
    summary: Summary

    @property
    def classes(self) -> Ints | None:
        return self.targets.classes

    @cached_property
    def identity(self) -> str:
        return self.targets.identity(f"{self.n} samples")


def list_dataset(data: Any, labels: Any) -> Listing:
    labels = int(labels) if isinstance(labels, np.integer) else labels
    if not is_frame(data):
        check_map_style(data)
    if not (n := size_of(data)):
        raise ValueError("The dataset is empty. It needs at least one sample")
    named = locates_labels(labels)
    if named or isinstance(labels, str):
        with fixed_randomness():
            found = None if callable(labels) else listed_targets(data, labels if named else None)
        targets, origin = (
            listed_as_targets(found, n, named),
            listed_field(data, labels if named else None),
        )
    else:
        targets, origin = given_targets(labels, n), "labels="
    described = "none" if str(targets) == "none" else f"{origin} → {targets}"
    return Listing(n, targets, Summary("not read (features=None)", "not read", described, None))


def read_dataset(
    data: Any,
    features: Any,
    labels: Any,
    cache: Cache,
    key: Key | None = None,
) -> tuple[Features, Targets, Summary]:
    """`key` names a field that is not to be taken for an input, when `labels` does not."""
    labels = int(labels) if isinstance(labels, np.integer) else labels
    located = locates_labels(labels)
    from_data = located or isinstance(labels, str)
    with _start_method_left_free():
        source = open_source(data, raw=not callable(features), label=labels if located else key)
        # Labels that were given are checked before the long read.
        targets = Targets() if from_data or not source.size else given_targets(labels, source.size)
        found = extract(source, features, cache)
        if from_data:
            targets = read_targets(source, labels, found.fingerprint)
        notes = source.notes() if from_data or not found.given else []
    for doubt in dict.fromkeys(note.input_doubt for note in notes if not found.given):
        if doubt:
            warn(f"{doubt}. Pass features=, computed from the unaugmented samples")
    for doubt in dict.fromkeys(note.label_doubt for note in notes if from_data and not located):
        if doubt:
            warn(
                f"In these samples {doubt}. Pass labels= with the right field's name or position, "
                "or None for no labels"
            )
    inputs = "the features= array" if found.given else _joined(note.input for note in notes)
    origin = (
        _joined(note.label for note in notes) if from_data and not callable(labels) else "labels="
    )
    summary = Summary(
        f"{inputs} → {found.matrix.shape[1]:,} features ({found.words})",
        "not read" if found.given else _joined(note.transforms for note in notes),
        "none" if str(targets) == "none" else f"{origin} → {targets}",
        labels if located and not callable(labels) else key,
        found.signals,
    )
    return found, targets, summary


def _joined(texts: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(texts))


@contextmanager
def _start_method_left_free() -> Iterator[None]:
    """Libraries fix multiprocessing's start method as a side effect of making a lock."""
    free = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if free:
            multiprocessing.set_start_method(None, force=True)
