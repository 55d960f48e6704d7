"""What the sampler says of itself, in print(sampler) and in the log."""

from __future__ import annotations

from ..feedback import forms
from ..feedback.ledger import Ledger
from ..planning.planner import Planner
from ..planning.sharpness import Sharpness, obstacle

_LOSSES = {
    forms.CROSS_ENTROPY: "cross-entropy",
    forms.BCE: "binary cross-entropy",
    forms.PROBABILITIES: "binary cross-entropy on probabilities",
    forms.MSE: "a regression's error",
    forms.UNCERTAINTY: "not needed for outputs alone",
    forms.SCORES: "not needed for scores",
    forms.GRADIENT: "none of ours, so its gradient is the residual",
}


def selection(planner: Planner, ledger: Ledger, latest: Sharpness | None) -> str:
    """`latest` is that of the last round that was planned."""
    if not planner.selects:
        return "no selection: keep=1 with one round"
    if (found := obstacle(ledger)) is not None:
        return f"no selection: {found.value}"
    epoch = planner.steps_before_selection // planner.layout.steps + 1
    return str(
        latest or f"no selection until epoch {epoch} of the run, with warmup={planner.warmup:g}"
    )


def summary(planner: Planner, ledger: Ledger, latest: Sharpness | None) -> dict[str, str]:
    samples, layout = planner.samples, planner.layout
    ranks = f" on each of {layout.replicas} ranks" if layout.replicas > 1 else ""
    served = f"{layout.kept:,} of {samples.n:,} samples"
    if (rounds := len(layout.each_round)) > 1:
        served = f"{rounds} rounds of about {layout.kept // rounds:,} of {samples.n:,} samples"
    if planner.shares is not None:
        served += ", by their weights"
    return {
        "input": samples.summary.input,
        "transforms": samples.summary.transforms,
        "labels": samples.summary.labels,
        "each epoch": f"{layout.steps:,} batches of {layout.batch_size}{ranks}, with {served}",
        "batches": planner.batchers[0].path,
        "loss": _loss(ledger),
        "selection": selection(planner, ledger, latest),
    }


def _loss(ledger: Ledger) -> str:
    if not ledger.tables or ledger.unsure:
        return "unknown" if ledger.tables else "not observed yet"
    confirmed = ledger.trial.heard and ledger.loss in ledger.trial.votes
    return _LOSSES[ledger.loss] + (", as its gradient shows" if confirmed else "")
