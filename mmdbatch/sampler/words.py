"""What the sampler says of itself, in print(sampler) and in the log."""

from __future__ import annotations

from ..feedback import verdict
from ..feedback.observations import Observations
from ..planning.planner import Planner
from ..planning.sharpness import Sharpness, obstacle

_LOSSES = {
    verdict.CROSS_ENTROPY: "cross-entropy",
    verdict.BCE: "binary cross-entropy",
    verdict.PROBABILITIES: "binary cross-entropy on probabilities",
    verdict.MSE: "a regression's error",
    verdict.UNCERTAINTY: "not needed for outputs alone",
    verdict.SCORES: "not needed for scores",
    verdict.GRADIENT: "none of ours, so its gradient is the residual",
}


def selection(planner: Planner, observed: Observations, latest: Sharpness | None) -> str:
    """`latest` is that of the last round that was planned."""
    if not planner.selects:
        return "no selection: keep=1 with one round"
    if (found := obstacle(observed)) is not None:
        return f"no selection: {found.value}"
    epoch = planner.steps_before_selection // planner.layout.steps + 1
    return str(
        latest or f"no selection until epoch {epoch} of the run, with warmup={planner.warmup:g}"
    )


def summary(planner: Planner, observed: Observations, latest: Sharpness | None) -> dict[str, str]:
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
        "batches": planner.batcher(layout.each_round[0]).path,
        **_padding(planner),
        "loss": _loss(observed),
        "selection": selection(planner, observed, latest),
    }


def _padding(planner: Planner) -> dict[str, str]:
    if (padding := planner.padding) is None:
        return {}
    rest = (
        "without lengths=" if planner.lengths is None else f"where shuffling has {padding[1]:.2f}"
    )
    return {"padding": f"about {padding[0]:.2f} tokens for each real one, {rest}"}


def _loss(observed: Observations) -> str:
    if not observed.tables or observed.verdict.unsure:
        return "unknown" if observed.tables else "not observed yet"
    confirmed = observed.verdict.heard and observed.loss in observed.verdict.votes
    return _LOSSES[observed.loss] + (", as its gradient shows" if confirmed else "")
