"""What the sampler says of itself: print(sampler), `stats`, a line for each epoch, and warnings."""

import logging
import math
import time

import numpy as np

from ..feedback import steps as losses
from ..feedback.table import Table
from ..planning.buckets import expected_padding, padding_in_cells, padding_of
from ..planning.cell_layout import CellLayout
from ..planning.layout import Layout
from ..planning.planner import Plan, Planner
from ..planning.sharpness import Restraint, Sharpness
from ..support.arrays import Floats
from ..support.messages import warn
from ..support.ranks import is_first_rank
from .cursor import Iteration
from .rounds import Rounds

_log = logging.getLogger("mmdbatch")
_CLEAR_STRENGTH = 0.5  # chance does not lift the agreement this far
_LOSSES = {
    "auto": "not observed yet",
    losses.CROSS_ENTROPY: "cross-entropy",
    losses.BCE: "binary cross-entropy",
    losses.PROBABILITIES: "binary cross-entropy on probabilities",
    losses.MSE: "a regression's error",
    losses.UNCERTAINTY: "not needed, since only the model's uncertainty is observed",
    losses.SCORES: "not needed, since each step gives a score for each sample",
    losses.GRADIENT: "any, since balancing goes by its gradient",
}
_NOT_BALANCED = {
    Restraint.NONE: "dealt at random, since there are no features",
    Restraint.NOISE: "dealt at random, by class alone, since what is left to learn "
    "looks like noise",
    Restraint.SMALL_CLASSES: "shuffled until observe() shows a classifier, since most classes have "
    "under two places in a batch, and a contrastive loss would need their pairs",
}
_SELECT_ANYWAY = "To select anyway, give a classifier features=None, or pass scores= to observe()"
_ON_FADE = (
    "Selection has faded out: what the model has left to learn looks like noise. The batches are "
    f"now shuffled ones, and a shorter run would probably do as well. {_SELECT_ANYWAY}"
)
_ON_NO_AGREEMENT = (
    "Neighbouring samples have never shared their errors, so selection is off and the batches are "
    "shuffled ones. If the model is still improving, give the sampler features= that tell more "
    f"about the targets. {_SELECT_ANYWAY}. "
    "Either the neighbours are uninformative, or the errors are noise"
)


class Report:
    """Owns what has been said, and the time that was spent in its `with` blocks."""

    def __init__(self) -> None:
        self.batches_sent, self.silent = 0, False
        self._said: set[str] = set()
        self._neighbours_agreed = False
        self._seconds = self._logged_seconds = self._entered = 0.0
        self._unlogged: Iteration | None = None
        self._tally: _Tally | None = None

    def __enter__(self) -> None:
        self._entered = time.perf_counter()

    def __exit__(self, *_: object) -> None:
        self._seconds += time.perf_counter() - self._entered

    def warn_once(self, message: str, topic: str = "") -> None:
        if (topic or message) not in self._said and not self.silent:
            self._said.add(topic or message)
            warn(message)

    def warn_of_no_feedback(self, message: str) -> None:
        self.warn_once(message, "no feedback")

    def warn_of_no_adapter(self, adapter: str | None) -> None:
        self.warn_once(
            "This framework's checkpoints do not restore the sampler. For an exact resume, use "
            f"mmdbatch.integrations.{adapter}"
        )

    def note_round(self, planner: Planner, table: Table, plan: Plan) -> None:
        """Say once if selection is off, and why. Only a mistake of the user's is a warning."""
        notice, sharp = _why_no_scores(table) if planner.selects else None, plan.sharpness
        if notice and table.loss == losses.MSE:
            return self.warn_once(notice)
        if sharp is not None and not sharp.strength:
            notice = _ON_FADE if self._neighbours_agreed else _ON_NO_AGREEMENT
        self._neighbours_agreed |= sharp is not None and sharp.strength >= _CLEAR_STRENGTH
        if notice and notice not in self._said and is_first_rank():
            self._said.add(notice)
            _log.warning(notice)

    def begin(self, new: Iteration, last: Iteration | None, planner: Planner, table: Table) -> None:
        """Log the `last` epoch if it was cut short."""
        if last is not None and last is self._unlogged:
            self._log(last, last.delivered, planner, table)
        self._unlogged = new

    def count_batch(self, sent_by: Iteration, planner: Planner, table: Table) -> None:
        self.batches_sent += 1
        if sent_by.sent == sent_by.length:
            self._log(sent_by, sent_by.length, planner, table)

    def _log(self, served_by: Iteration, steps: int, planner: Planner, table: Table) -> None:
        seconds = self._seconds + time.perf_counter() - self._entered - self._logged_seconds
        self._logged_seconds, self._unlogged = self._logged_seconds + seconds, None
        if _log.isEnabledFor(logging.INFO) and is_first_rank():
            tally = _Tally(served_by.rounds, planner.samples.n).up_to(steps, None)
            line = "epoch %d: %d samples served, %d distinct, %.2f s in the sampler; %s"
            selection = _selection(planner, table, served_by.rounds.plans_within(steps)[-1])
            counts = served_by.start.epoch + 1, tally.served, tally.distinct
            _log.info(line, *counts, seconds, selection)

    def numbers(self, planner: Planner, rounds: Rounds | None, steps: int) -> dict[str, float]:
        """Return `sampler.stats` after the first `steps` of an epoch with these `rounds`."""
        plans, lengths = rounds.plans_within(steps) if rounds else [], planner.samples.lengths
        sharp = (plans[-1].sharpness if plans else None) or Sharpness(strength=0.0)
        found = {"strength": sharp.strength, "power": sharp.power, "agreement": sharp.agreement}
        found |= {"served": 0, "distinct": 0, "seconds": self._seconds}
        if rounds is not None and plans:
            tally = self._tally
            if tally is None or tally.rounds is not rounds or tally.steps > steps:
                tally = _Tally(rounds, planner.samples.n)
            self._tally = tally.up_to(steps, lengths)
            found |= {"served": tally.served, "distinct": tally.distinct}
            found["converged"] = sum(plan.converged for plan in plans) / len(plans)
            if lengths is not None:
                found["padding"] = tally.padded / tally.real if tally.real else 1.0
        return {name: value for name, value in found.items() if not math.isnan(value)}


class _Tally:
    """Owns the counts of what all ranks got in an epoch so far. A step is counted only once."""

    def __init__(self, rounds: Rounds, n: int) -> None:
        self.rounds, self._seen = rounds, np.zeros(n, bool)
        self.steps = self.served = self.distinct = 0
        self.padded = self.real = 0.0  # tokens

    def up_to(self, steps: int, lengths: Floats | None) -> "_Tally":
        starts, plans = self.rounds.layout.starts, self.rounds.plans_within(steps)
        for start, each, plan in zip(starts, self.rounds.rounds, plans, strict=False):
            layout = self.rounds.layout.of_round(each.number)
            since, until = (max(step - start, 0) for step in (self.steps, steps))
            first, end = layout.samples_in(since), layout.samples_in(until)
            if not len(rows := plan.order[first:end]):
                continue
            self.served += len(rows)
            self.distinct += len(np.unique(rows[~self._seen[rows]]))
            self._seen[rows] = True
            if lengths is not None:
                real = lengths[rows].sum()
                sizes = layout.sizes[since * layout.replicas : until * layout.replicas]
                self.padded += float(padding_of(lengths[rows], sizes) * real)
                self.real += float(real)
        self.steps = steps
        return self


def summary(planner: Planner, table: Table, latest: Plan | None) -> dict[str, str]:
    """Return the lines of print(sampler), given the plan of the `latest` round that was served."""
    samples, layout = planner.samples, planner.layout
    ranks = f" on each of {layout.replicas} ranks" if layout.replicas > 1 else ""
    served = f"{layout.kept:,} of {samples.n:,} samples"
    if (rounds := len(layout.starts)) > 1:
        served = f"{rounds} rounds of about {layout.kept // rounds:,} of {samples.n:,} samples"
    if samples.weights is not None:
        served += ", by their weights"
    size = f"{layout.batch_size}"
    if isinstance(layout, CellLayout) and (least := layout.sizes.min().clip(1)) < layout.largest:
        size = f"{least} to {layout.largest}"
    lines = samples.summary | {
        "each epoch": f"{layout.steps:,} batches of {size}{ranks}, with {served}",
        "batches": _batching(planner, table, latest),
    }
    if samples.groups is not None:
        lines["batches"] += f", each from one of {samples.groups.max() + 1:,} groups"
    if samples.lengths is not None:
        if isinstance(layout, CellLayout):
            ours = padding_in_cells(samples.lengths, layout)
        else:
            ours = expected_padding(samples.lengths, layout.of_round(0), grouped=True)
        shuffled = Layout(layout.n, layout.batch_size, layout.drop_last, layout.replicas)
        theirs = expected_padding(samples.lengths, shuffled, grouped=False)
        lines["batches"] += ", in buckets of like length"
        lines["padding"] = (
            f"about {ours:.2f} tokens for each real one, where shuffling has {theirs:.2f}"
        )
    return lines | {"loss": _LOSSES[table.loss], "selection": _selection(planner, table, latest)}


def _batching(planner: Planner, table: Table, latest: Plan | None) -> str:
    """Say how the batches are made, and where."""
    layout, geometry = planner.layout.of_round(0), planner.geometry
    if not layout.has_choices:
        return "no solve, since all splits are the same"
    if planner.shuffles(table):
        return _NOT_BALANCED[Restraint.SMALL_CLASSES]
    if geometry is None or (latest is not None and latest.restraint is Restraint.NOISE):
        return _NOT_BALANCED[Restraint.NOISE if geometry else Restraint.NONE]
    return planner.solver.path(geometry.exact, len(layout.sizes), geometry.points.device)


def _why_no_scores(table: Table) -> str | None:
    if table.loss == losses.GRADIENT:
        return (
            "The loss's gradient gives no score that is safe, so samples take equal turns. To "
            "select, give observe() a classifier's logits with each sample's own class numbers, "
            "also under mixup, or pass scores= with a number for each sample, such as its loss"
        )
    if table.loss == losses.MSE and not table.keeps_residuals:
        return (
            "In a regression with features=None, selecting by the errors would bias the model, so "
            'samples take equal turns. To select, give the sampler features="auto" or others'
        )
    return None


def _selection(planner: Planner, table: Table, latest: Plan | None) -> str:
    """Say how hard the `latest` round selected, and why. Epochs are counted from 1."""
    if not planner.selects:
        return "no selection. To select, pass keep=0.5 and rounds=4, and call observe()"
    if reason := _why_no_scores(table):
        return f"no selection. {reason}"
    if latest is None or (sharp := latest.sharpness) is None:
        epoch = planner.steps_before_selection // planner.layout.steps + 1
        sooner = ". warmup=0 starts it sooner" if planner.warmup else ""
        return f"no selection until epoch {epoch} of the run, if observe() is called{sooner}"
    reason = f"neighbouring samples share {max(sharp.agreement, 0):.1%} of their errors"
    if not sharp.strength:
        return f"no selection: {reason}, which looks like noise. {_SELECT_ANYWAY}"
    if math.isnan(sharp.agreement) and sharp.power < 1:
        reason = "milder than usual, since the model seems to memorise its hard samples"
    elif math.isnan(sharp.agreement):
        reason = "samples with higher scores come more often"
    return f"selection at strength {sharp.strength:.2f}, power {sharp.power:.2f}: {reason}"
