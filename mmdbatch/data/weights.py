"""Read `weights=` into one number for each sample."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..support.arrays import Floats
from ..support.callers import warn
from .readers.columns import cells_of, column_names, without_column
from .samples import NotNumeric, as_tensor
from .targets import Targets

BALANCED = "balanced"


def split_off_column(data: Any, weights: object, labels: Any) -> tuple[Any, object, Any]:
    """If `weights` names a column: the data without it, which is no input, and its values.

    The last result is `labels`, where a position still means the column that the user counted to.
    """
    if not isinstance(weights, str) or weights == BALANCED:
        return data, weights, labels
    if weights in (names := column_names(data)):
        labels = _position_without(weights, names, labels)
        return without_column(data, weights), list(cells_of(data, weights)), labels
    raise ValueError(
        f"weights={weights!r} names no column of a frame or a Hugging Face dataset. Pass "
        f"{BALANCED!r}, a column's name, or an array with one number for each sample"
    )


def _position_without(dropped: str, columns: list[str], labels: Any) -> Any:
    is_position = isinstance(labels, int | np.integer) and not isinstance(labels, bool)
    if not is_position or not -len(columns) <= labels < len(columns):
        return labels
    position, gone = int(labels) % len(columns), columns.index(dropped)
    if position == gone:
        raise ValueError(
            f"labels={labels} is the column {dropped!r}, which weights= names too. To use it for "
            "both, pass one of them as an array"
        )
    return position - (position > gone)


def sample_weights(weights: object, n: int, targets: Targets) -> Floats:
    classes = targets.classes
    if isinstance(weights, str):
        if classes is None:
            raise ValueError(
                'weights="balanced" needs class labels, and the sampler has none. Pass labels= '
                "with one class for each sample, or weights= with one number for each sample"
            )
        if targets.ignored:
            warn(
                f'{targets.ignored:,} samples have the label -100, and weights="balanced" gives '
                "them as many visits as any class. If your loss ignores them, pass weights= with "
                "one number for each sample, and 0 for these"
            )
        return 1 / np.bincount(classes)[classes]
    try:
        values = as_tensor(weights).cpu().double().numpy()
    except NotNumeric as error:
        raise TypeError(f"weights must be numbers, but they hold {error.found}") from error
    if values.shape not in ((n,), (n, 1)):
        for_classes = classes is not None and values.shape == (classes.max() + 1,)
        fix = (
            'That is one for each class: pass weights[labels], or weights="balanced"'
            if for_classes
            else "Give one for each sample, and not one for each class"
        )
        raise ValueError(
            f"weights has shape {values.shape}, but the dataset has {n} samples. {fix}"
        )
    values = values.ravel()
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise ValueError(
            f"weights must be finite and not negative, but row {bad.argmax()} has "
            f"{values[bad.argmax()]}. Give 0 to a sample that should never come"
        )
    if not values.any():
        raise ValueError(f"All {n} weights are 0, so no sample could come. Raise at least one")
    return values
