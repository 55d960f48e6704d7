"""Choose how inputs become features, from what a few of them look like."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .extractors import callable_reader
from .images import are_images, are_narrow, could_be_images, hog_reader, pixel_reader
from .sequences import count_tokens, is_mask_of, window_reader
from .tensors import Parts, stack

NAMES = ("auto", "pixels", "hog", "standardized", "tokens")
Reader = Callable[[Any], Tensor]


class Chosen(NamedTuple):
    read: Reader  # from a batch of inputs to their features
    words: str  # what it does
    signals: bool = False  # the inputs are images or series


def choose_reader(features: Any, probe: Any, n: int) -> Chosen:
    if callable(features):
        return Chosen(callable_reader(features), "from the callable")
    if isinstance(probe[0], Parts):
        return _parts_reader(features, probe, n)
    beside_a_mask = isinstance(probe[0], Mapping) and {"input_ids", "attention_mask"} <= {*probe[0]}
    if features == "tokens" or (beside_a_mask and features in ("auto", "standardized")):
        return Chosen(count_tokens, "token counts")
    if features != "given" and could_be_images(probe):
        if features == "hog":
            return Chosen(hog_reader(probe, n), "HOG", signals=True)
        if features == "pixels" or are_images(probe):
            windows = features != "pixels" and are_narrow(probe)
            return Chosen(pixel_reader(probe), "windows of a series" if windows else "pixels", True)
        return Chosen(*window_reader(probe))
    if features == "hog":
        raise ValueError(
            f'features="hog" needs images, but a sample has shape {tuple(stack(probe).shape[1:])}. '
            'Reshape the samples to height × width, or use features="auto"'
        )
    return Chosen(flatten, "as given")


def flatten(samples: Any) -> Tensor:
    batch = stack(samples)
    return batch.reshape(len(batch), batch[0].numel())


def _parts_reader(features: str, probe: list[Parts], n: int) -> Chosen:
    """Each field is read in its own way, and weighs as much as any other."""
    columns = [list(column) for column in zip(*probe, strict=True)]
    if features == "tokens" or any(is_mask_of(other, columns[0]) for other in columns[1:]):
        return Chosen(lambda rows: count_tokens([parts[0] for parts in rows]), "token counts")
    names = [features if features != "hog" or could_be_images(c) else "auto" for c in columns]
    readers, words, signals = zip(
        *(choose_reader(name, c, n) for name, c in zip(names, columns, strict=True)), strict=True
    )
    spreads = [
        float(read(c).double().var(0, correction=0).sum().sqrt()) or 1.0
        for read, c in zip(readers, columns, strict=True)
    ]

    def read_all(samples: Any) -> Tensor:
        fields = zip(readers, zip(*samples, strict=True), spreads, strict=True)
        return torch.hstack([read(list(field)).double() / spread for read, field, spread in fields])

    each = " and ".join(dict.fromkeys(words))
    return Chosen(read_all, f"{each}, each field weighted alike", any(signals))
