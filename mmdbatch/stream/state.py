"""Where a buffer or a stream stands, as plain values and tensors. It holds no sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ..data.fields import Fields
from ..support.arrays import Ints
from ..support.storage import check_version

STATE_VERSION = 2


@dataclass
class Place:
    """A pool that has been dealt, and how far it has been served. Between passes it is empty."""

    source: tuple[Any, Any]  # the states of the source and of its iterator, before this pool
    epoch: int = 0
    number: int = 0  # of the pool, within its pass
    sizes: list[int] = field(default_factory=list)  # of its batches
    order: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    served: int = 0  # samples
    fingerprint: str | None = None  # None in a state of version 1
    rank: int | None = None
    noisy: bool = False  # as the first pool of this pass showed; never in the first pass
    unsure: bool = False  # the source was yet to begin its pass, and its state may be of the last


def stored(
    place: Place, settings: dict[str, Any], epoch: int, fields: Fields | None
) -> dict[str, Any]:
    """Return the state. What varies is in tuples, which distributed checkpoints take whole."""
    return {
        "version": STATE_VERSION,
        "settings": settings,
        "epoch": epoch,
        "place": ({**vars(place), "order": torch.from_numpy(place.order)},),
        "fields": (None if fields is None else dict(vars(fields)),),
    }


def read(state: Mapping[str, Any]) -> tuple[Place, dict[str, Any], int, Fields | None]:
    """Return the arguments that `stored` was given."""
    check_version(
        state.get("version") if "place" in state else None, STATE_VERSION, "a stream's state"
    )
    try:
        state = _from_version_1(state) if state["version"] == 1 else state
        (place,), (fields,) = state["place"], state["fields"]
        place = Place(**{**place, "order": place["order"].cpu().numpy()})
        if not np.array_equal(np.sort(place.order), np.arange(sum(place.sizes))):
            raise ValueError("its order does not hold each sample once")
        return place, dict(state["settings"]), int(state["epoch"]), fields and Fields(**fields)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            f"This stream's state is damaged: {error}. Use an earlier checkpoint"
        ) from error


def _from_version_1(state: Mapping[str, Any]) -> dict[str, Any]:
    """It counted the batches served, and held a kernel that is now fitted to each pool."""
    place = state["place"]
    served = sum(place["sizes"][: place["served"]])
    place = {**place, "source": (place["source"], None), "served": served}
    return {**state, "place": (place,), "fields": (state["fields"],)}
