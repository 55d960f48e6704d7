"""The versions of the sampler's state, and whether one is ours."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch.nn.functional import pad

from ..support.storage import check_version
from .residuals import LOSSES

STATE_VERSION = 2


def upgraded(state: Mapping[str, Any]) -> Mapping[str, Any]:
    check_version(state.get("version"), STATE_VERSION, "a sampler state")
    if state["version"] == STATE_VERSION:
        return state
    # Version 1 kept every sample in every epoch, and had residuals but no uncertainties.
    residuals, loss = state["residuals"], state["loss"]
    tables = {} if residuals is None else {loss: pad(residuals.cpu(), (0, 1), value=torch.nan)}
    book = {"possible": list(tables or LOSSES), "tables": tables, "pending": [], "entered": 0}
    unknown = dict.fromkeys(["frozen", "classes", "class_axis"])
    return {
        **state,
        "identity": {**state["identity"], "keep": 1.0},
        "visits": None,
        "feedback": {"book": book, "calls": state["position"], **unknown},
    }


def check_identity(saved: Mapping[str, Any], ours: Mapping[str, Any]) -> None:
    if saved["data"] != ours["data"]:
        raise ValueError(
            "This state was saved for different data: the samples, their order, the feature array "
            "or the labels have changed. Use the same data, or start afresh with set_epoch()"
        )
    for name, value in ours.items():
        if saved[name] != value:
            raise ValueError(
                f"This state was saved with {name}={saved[name]!r}, but the sampler has "
                f"{name}={value!r}. Use the same setting, or start afresh with set_epoch()"
            )
