"""A study of budgets on a photograph, with the picture that each run has learnt."""

from __future__ import annotations

import torch
from matplotlib.figure import Figure
from torch import Tensor

from train.data.photo import photo, places
from train.models import make_model

from ..store import Store
from . import budgets
from .budgets import Settings
from .runs import Run, folder

__all__ = ["Settings", "run"]


def run(settings: Settings, store: Store) -> None:
    runs = {
        name: each
        for by_name in budgets.planned(settings).values()
        for name, each in by_name.items()
    }
    if any(each.config.dataset != "photo" for each in runs.values()) or settings.clock:
        raise ValueError(
            'kind = "photo" needs dataset = "photo", and no clock. Use kind = "budgets"'
        )
    budgets.run(settings, store)
    pictures = {"the photograph": photo()}
    for name, each in runs.items():
        pictures[name] = _painted(store, each.seeded(settings.seeds[0]), pictures["the photograph"])
    figure = Figure((9, 3.3 * -(-len(pictures) // 2)), layout="constrained")
    for place, (name, picture) in enumerate(pictures.items(), 1):
        ax = figure.add_subplot(-(-len(pictures) // 2), 2, place)
        ax.imshow(picture)
        ax.set_title(name, parse_math=False)
        ax.set_axis_off()
    store.write_plot(figure, "pictures")


@torch.no_grad()
def _painted(store: Store, run: Run, original: Tensor) -> Tensor:
    model = make_model(run.config.model, (2,), 3)
    model.load_state_dict(
        torch.load(folder(store, run) / "checkpoint.pt", weights_only=True)["model"]
    )
    colours = torch.cat([model(part) for part in places(*original.shape[:2]).split(2048)])
    return (colours * original.std() + original.mean()).clamp(0, 1).view(original.shape)
