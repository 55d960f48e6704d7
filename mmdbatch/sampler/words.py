"""What the sampler says of itself, in print(sampler) and in the log."""

from __future__ import annotations

import math

from ..feedback import losses
from ..feedback.observations import Observations
from ..planning.planner import Planner
from ..planning.restraint import Restraint
from ..planning.sharpness import Obstacle, Sharpness, obstacle

_LOSSES = {
    losses.CROSS_ENTROPY: "cross-entropy",
    losses.BCE: "binary cross-entropy",
    losses.PROBABILITIES: "binary cross-entropy on probabilities",
    losses.MSE: "a regression's error",
    losses.UNCERTAINTY: "not needed, since only the model's uncertainty is observed",
    losses.SCORES: "not needed, since each step gives a score for each sample",
    losses.GRADIENT: "not cross-entropy, BCE or a regression's, so balancing uses its gradient",
}
# What was seen, and then what turns selection on.
_OBSTACLES = {
    Obstacle.ASTRAY: (
        "Many samples have come back with the targets of others",
        "Pass indices= to observe(), also if your targets are meant to change. One cause is a "
        "collate function that sorts its batch",
    ),
    Obstacle.UNSURE: (
        "observe() cannot tell the loss from the targets, and no gradient has reached its outputs",
        "Call it before backward(), on the very tensor that the loss gets. Or say what it is: "
        'loss="bce", "mse" or "cross_entropy", with any ignore_index=',
    ),
    Obstacle.NO_NEIGHBOURS: (
        "In a regression with features=None, selecting by the errors would bias the model",
        'To select, give the sampler features, such as features="auto"',
    ),
    Obstacle.DRAWN_TARGETS: (
        "The regression's targets change from visit to visit",
        "For a generative model, such as a diffusion model, use keep=1 and rounds=1, since any "
        "selection would bias it. If the change is only augmentation, pass indices= to observe()",
    ),
    Obstacle.OTHER_LOSS: (
        "The loss is none that mmdbatch can score safely",
        "To select, give observe() a classifier's logits with each sample's own class numbers, "
        "also under mixup, or pass scores= with a number for each sample, such as its loss. Any "
        "balancing goes by the loss's gradient",
    ),
}
TO_SELECT_ANYWAY = "To select anyway, give a classifier features=None, or pass scores= to observe()"


def on_obstacle(found: Obstacle) -> str:
    seen, way_out = _OBSTACLES[found]
    return f"{seen}, so samples take equal turns. {way_out}"


def selection(planner: Planner, found: Obstacle | None, latest: Sharpness | None) -> str:
    """`latest` is that of the last round that was planned. Epochs are counted from 1."""
    if not planner.selects:
        return "no selection. To select, pass keep=0.5 and rounds=4, and call observe()"
    if found is not None:
        return f"no selection. {on_obstacle(found)}"
    if latest is None:
        epoch = planner.steps_before_selection // planner.layout.steps + 1
        sooner = ". warmup=0 starts it sooner" if planner.warmup else ""
        return f"no selection until epoch {epoch} of the run, if observe() is called{sooner}"
    shared = f"neighbouring samples share {max(latest.agreement, 0):.1%} of their errors"
    if not latest.strength:
        return f"no selection: {shared}, which looks like noise. {TO_SELECT_ANYWAY}"
    if not math.isnan(latest.agreement):
        reason = shared
    elif latest.power < 1:
        reason = "milder than usual, since the model seems to memorise its hard samples"
    else:
        reason = "samples with higher scores come more often"
    return f"selection at strength {latest.strength:.2f}, power {latest.power:.2f}: {reason}"


def summary(
    planner: Planner, observed: Observations, latest: Sharpness | None, restraint: Restraint
) -> dict[str, str]:
    """`latest` and `restraint` are those of the last round that was planned."""
    if planner.shuffles(observed):
        restraint = Restraint.SMALL_CLASSES
    elif restraint is Restraint.SMALL_CLASSES:  # observe() has shown a classifier since
        restraint = Restraint.NONE
    samples, layout = planner.samples, planner.layout
    ranks = f" on each of {layout.replicas} ranks" if layout.replicas > 1 else ""
    served = f"{layout.kept:,} of {samples.n:,} samples"
    if (rounds := len(layout.each_round)) > 1:
        served = f"{rounds} rounds of about {layout.kept // rounds:,} of {samples.n:,} samples"
    if planner.weights is not None:
        served += ", by their weights"
    return {
        "input": samples.summary.input,
        "transforms": samples.summary.transforms,
        "labels": samples.summary.labels,
        "each epoch": f"{layout.steps:,} batches of {layout.batch_size}{ranks}, with {served}",
        "batches": planner.batcher(layout.each_round[0], restraint).path,
        **_padding(planner),
        "loss": _loss(observed),
        "selection": selection(planner, obstacle(observed), latest),
    }


def _padding(planner: Planner) -> dict[str, str]:
    if (padding := planner.padding) is None:
        return {}
    text = "about {:.2f} tokens for each real one, where shuffling has {:.2f}"
    return {"padding": text.format(*padding)}


def _loss(observed: Observations) -> str:
    if observed.table is None or observed.verdict.unsure:
        return "not observed yet" if observed.table is None else "unknown"
    confirmed = observed.verdict.heard and observed.loss in observed.verdict.votes
    return _LOSSES[observed.loss] + (", as its gradient shows" if confirmed else "")
