"""Errors and warnings for ways of use that would silently spoil the batches, or a resume."""

from __future__ import annotations

import logging

from ..feedback.observations import Observations
from ..planning.planner import Plan, Planner
from ..planning.sharpness import Obstacle, obstacle
from ..support.callers import warn
from ..support.ranks import is_first_rank
from .consumer import Consumer
from .inspection import Inspected
from .passes import Pass
from .position import PATIENCE, Position
from .words import TO_SELECT_ANYWAY, on_obstacle

_log = logging.getLogger("mmdbatch")
_ON_FADE = (
    "Selection has faded out: what the model has left to learn looks like noise. The batches are "
    "now shuffled ones, and a shorter run would probably do as well. " + TO_SELECT_ANYWAY
)
_ON_NO_AGREEMENT = (
    "Neighbouring samples have never shared their errors, so selection is off and the batches are "
    "shuffled ones. If the model is still improving, give the sampler features= that tell more "
    f"about the targets. {TO_SELECT_ANYWAY}. "
    "Either the neighbours are uninformative, or the errors are noise"
)
_CLEAR_STRENGTH = 0.5  # chance does not lift the agreement this far


class Advice:
    """Owns which warnings have been given, so that each comes once."""

    def __init__(self) -> None:
        self._given: set[str] = set()
        self._rows_since_a_batch = 0
        self._neighbours_agreed = self._silent = False

    def silence(self) -> None:
        self._silent = True

    def once(self, topic: str, message: str) -> None:
        if topic not in self._given and not self._silent:
            self._given.add(topic)
            warn(message)

    def _notice(self, message: str) -> None:
        """For what is no mistake of the user's, and so must not fail where warnings are errors."""
        if message not in self._given and is_first_rank():
            self._given.add(message)
            _log.warning(message)

    def on_sizes(self, then: int, now: int, of_the_loader: int | None) -> None:
        """Compare the dataset's size when the sampler was made, now, and in the loader."""
        if now != then:
            raise ValueError(
                f"The dataset now has {now:,} samples, but had {then:,} when the sampler was made. "
                "Make a new sampler and loader whenever the dataset changes"
            )
        if of_the_loader not in (None, then):
            raise ValueError(
                f"The loader's dataset has {of_the_loader:,} samples, but the sampler's has "
                f"{then:,}, so its indices would mean other rows. Give both the same dataset: for "
                "a fold, that is Subset(dataset, indices)"
            )

    def on_start(
        self, consumer: Consumer, position: Position, planner: Planner, adapted: bool
    ) -> None:
        if adapted or not isinstance(consumer, Inspected) or consumer.adapter is None:
            return
        epoch, step = position.upcoming()
        if position.behind_loaded_state():
            self.inexact(f"The loader has gone back to epoch {epoch + 1}", consumer.adapter)
        elif consumer.resumed_step % max(position.length, 1) != step:
            self.inexact("This epoch starts again from its first batch", consumer.adapter)

    def on_feedback(self, seen: Pass, adapted: bool) -> None:
        consumer = seen.consumer
        if not adapted and isinstance(consumer, Inspected) and consumer.adapter is not None:
            users_save = consumer.adapter in ("for_accelerate", "for_fabric")
            if consumer.skipped or not users_save:
                cause = "The trainer's checkpoints lack what observe() records"
                self.inexact(cause, consumer.adapter)
        if seen.schedule.hurried:
            self.once(
                "hurried",
                "The loader fetches more than a round ahead, so rounds are planned from older "
                "feedback, and the batches depend on the number of workers. Use fewer rounds, "
                "fewer workers or a lower prefetch_factor",
            )

    def on_named_rows(self, seen: Pass, count: int, planner: Planner) -> None:
        """Notice a loop that replays old batches: it observes many rows, and asks for none."""
        over = seen.exhausted and seen.consumer.gone() and seen.calls >= seen.length
        self._rows_since_a_batch = self._rows_since_a_batch + count if over else 0
        if planner.counts_visits and self._rows_since_a_batch > planner.samples.n:
            self.once(
                "replay",
                "Training goes on, but the sampler is asked for no more batches, so some samples "
                "never come. itertools.cycle replays the first epoch: loop over the loader anew",
            )

    def on_round(self, planner: Planner, observed: Observations, plan: Plan) -> None:
        found, decided = obstacle(observed), observed.entered >= observed.n
        if (
            found is Obstacle.ASTRAY
            or (found is Obstacle.UNSURE and decided)
            or (found is Obstacle.NO_NEIGHBOURS and planner.selects and decided)
            or (found is Obstacle.DRAWN_TARGETS and planner.selects)
        ):
            self.once(found.name, on_obstacle(found))
        elif found is Obstacle.OTHER_LOSS and planner.selects and decided:
            self._notice(on_obstacle(found))
        elif plan.faded:
            self._notice(_ON_FADE if self._neighbours_agreed else _ON_NO_AGREEMENT)
        elif plan.sharpness is not None:
            self._neighbours_agreed |= plan.sharpness.strength >= _CLEAR_STRENGTH

    def on_missing_feedback(self, position: Position, planner: Planner, observed: bool) -> None:
        if not planner.selects:
            return
        if not observed and planner.weights is None and position.idle >= 2 * position.length:
            self.once(
                "no feedback",
                "With keep, all samples take equal turns, because observe() has not been called. "
                "Call sampler.observe(outputs, targets) in each step",
            )
        elif position.observed_steps and position.out_of_patience:
            self.once(
                "no feedback",
                f"observe() has not been called for {PATIENCE} epochs, so further passes count as "
                "training, and go by the last scores. Call it in each training step, and evaluate "
                "on a loader of its own",
            )

    def inexact(self, cause: str, adapter: str) -> None:
        self.once(cause, f"{cause}. For an exact resume, use mmdbatch.integrations.{adapter}")
