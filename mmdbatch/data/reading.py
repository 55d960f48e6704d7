"""Read a dataset into features and targets, and say what was understood."""

from __future__ import annotations

import multiprocessing
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.storage import Cache
from .features import Features, extract
from .fields import Key
from .readers import open_source
from .targets import Targets, given_targets, locates_labels, read_targets


@dataclass(frozen=True)
class Summary:
    input: str
    transforms: str
    labels: str
    key: Key | None  # the label's field, if the user named it


def read_dataset(
    data: Any, features: Any, labels: Any, cache: Cache, key: Key | None = None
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
            targets = read_targets(source, labels)
        notes = source.notes() if from_data or not found.given else []
    for doubt in dict.fromkeys(note.input_doubt for note in notes if not found.given):
        if doubt:
            warnings.warn(
                f"{doubt}. Pass features=, computed from the unaugmented samples", stacklevel=4
            )
    for doubt in dict.fromkeys(note.label_doubt for note in notes if from_data and not located):
        if doubt:
            warnings.warn(
                f"In these samples {doubt}. Pass labels= with the right field's name or position, "
                "or None for no labels",
                stacklevel=4,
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
