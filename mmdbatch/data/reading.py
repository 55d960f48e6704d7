"""Read a dataset into features and targets, and say what was understood."""

import multiprocessing
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..support.arrays import Floats, Ints
from ..support.devices import plain_torch
from ..support.messages import warn
from ..support.randomness import fixed_randomness
from ..support.storage import Cache
from .copies import size_of
from .datasets import check_map_style, listed_targets, open_source
from .extractors import named_fields
from .features import FOR_SAMPLER, Features, extract
from .fields import Key
from .labels import Targets, given_targets, listed_as_targets, locates_labels, read_targets
from .per_sample import is_a_column_of_a_table, without_column


@dataclass(frozen=True)
class Samples:
    """What is known of a dataset, apart from its features."""

    n: int
    targets: Targets
    fingerprint: str  # of the inputs, or of their number if none was read
    summary: dict[str, str]  # what was understood of the input, the transforms and the labels
    key: Key | None = None  # the label's field, if the user named it
    opaque: bool = False  # the inputs are objects, which the fingerprint cannot look into
    lengths: Floats | None = None
    weights: Floats | None = None
    groups: Ints | None = None

    @cached_property
    def identity(self) -> str:
        """The fingerprint of the inputs and the labels together."""
        return self.targets.identity(self.fingerprint)


def list_dataset(data: Any, labels: Any) -> Samples:
    """Find what can be known without reading a sample: their number, and any listed labels."""
    labels = int(labels) if isinstance(labels, np.integer) else labels
    check_map_style(data)
    if not (n := size_of(data)):
        raise ValueError("The dataset is empty. It needs at least one sample")
    named = locates_labels(labels)
    if named or isinstance(labels, str):
        with fixed_randomness():
            found, origin = (
                (None, "") if callable(labels) else listed_targets(data, labels if named else None)
            )
        targets = listed_as_targets(found, n, named)
    else:
        targets, origin = given_targets(labels, n), "labels="
    described = "none" if str(targets) == "none" else f"{origin} → {targets}"
    summary = {"input": "not read (features=None)", "transforms": "not read", "labels": described}
    return Samples(n, targets, f"{n} samples", summary)


def read_dataset(
    data: Any,
    features: Any,
    labels: Any,
    cache: Cache,
    key: Key | None = None,
    leave_out: tuple[Any, ...] = (),
    advice: str = FOR_SAMPLER,
) -> tuple[Features, Samples]:
    """Read the features and the labels.

    `key` names a field that is no input, when `labels` does not. So may `leave_out`, in a table.
    """
    labels = int(labels) if isinstance(labels, np.integer) else labels
    located = locates_labels(labels)
    named = labels if located and not callable(labels) else key
    unused = [name for name in leave_out if is_a_column_of_a_table(data, name) and name != named]
    if unused and isinstance(features, str) and not named_fields(features):
        rest, position = without_column(data, unused[0], labels)
        found, samples = read_dataset(rest, features, position, cache, None, leave_out, advice)
        # Stored states know the table by its fingerprint with that column.
        return found, replace(samples, fingerprint=fingerprint_of(data, named), key=named)
    from_data = located or isinstance(labels, str)
    with _start_method_left_free():
        source = open_source(
            data,
            raw=not callable(features),
            label=labels if located else key,
            inputs=named_fields(features),
        )
        # Labels that were given are checked before the long read.
        targets = Targets() if from_data or not source.size else given_targets(labels, source.size)
        found = extract(source, features, cache, advice)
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
    summary = {
        "input": f"{inputs} → {found.matrix.shape[1]:,} features ({found.words})",
        "transforms": "not read" if found.given else _joined(note.transforms for note in notes),
        "labels": "none" if str(targets) == "none" else f"{origin} → {targets}",
    }
    return found, Samples(source.size, targets, found.fingerprint, summary, named, found.opaque)


@plain_torch()
def fingerprint_of(data: Any, label: Key | None) -> str:
    """Return the fingerprint that `read_dataset` gives the inputs."""
    source = open_source(data, raw=True, label=label)
    return extract(source, "auto", Cache(None), advice=None).fingerprint


def _joined(texts: Iterable[str]) -> str:
    return "; ".join(dict.fromkeys(texts))


@contextmanager
def _start_method_left_free() -> Iterator[None]:
    """Free multiprocessing's start method again, which libraries fix when they make a lock."""
    free = multiprocessing.get_start_method(allow_none=True) is None
    try:
        yield
    finally:
        if free:
            multiprocessing.set_start_method(None, force=True)
