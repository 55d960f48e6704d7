"""What each next() and observe() does to the cursor, the rounds and the recorder."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ..feedback.checks import Checks, cannot_tell, named_rows, sigmoids_are_no_logits
from ..feedback.recorder import Recorder
from ..feedback.steps import BCE, Step, StepReader
from ..feedback.table import Table
from ..kernel.geometry import Geometry
from ..planning.planner import Planner
from ..support.arrays import Ints
from ..support.ranks import Team
from . import ranks
from .cursor import PATIENCE, SKIPPING, Cursor, Iteration, Place
from .loader import Consumer
from .report import Report
from .rounds import Rounds
from .settings import Settings


class Run:
    """Holds all that a sampler knows. Under Lightning, several samplers can share one."""

    def __init__(self, settings: Settings, planner: Planner, report: Report) -> None:
        self.settings, self.planner, self.report = settings, planner, report
        self.original: Planner | None = None  # if set_features has replaced its features
        self._training_thread = ranks.this_thread()  # until observe() is called on another
        self.reset()

    def reset(self) -> None:
        """Go to the start of a run."""
        self.cursor = Cursor(self.planner.layout.steps, self.settings.keep == 1)
        self.rounds: Rounds | None = None  # as of the last `catch_up`
        self.start_from(Table(self.planner.samples.n, self.planner.geometry is not None))

    def start_from(self, table: Table) -> None:
        """Forget all that observe() has been told, apart from this table."""
        samples = self.planner.samples
        self.recorder = Recorder(table)
        self.reader = StepReader(samples.targets, self.planner.has_small_classes)
        self.checks = Checks(samples.n, samples.targets, samples.summary["labels"])
        self._replayed = 0  # rows that were observed since the last batch was trained on

    def catch_up(self) -> Rounds | None:
        """Bring the rounds up to date with the last iteration that was training."""
        if (last := self.cursor.last()) is not None:
            self.rounds = last.rounds
            self.rounds.train_up_to(last.trained)
        return self.rounds

    def go_to(self, place: Place) -> None:
        self.catch_up()
        self.cursor.seek(place)

    def adapt(self, seed: int | None = None, **changes: Any) -> None:
        """Take a framework's settings. New batches start with the next epoch; feedback stays."""
        self.settings = replace(self.settings, adapted=True, share_solve=True, **changes)
        planner, seed = self.planner, self.planner.seed if seed is None else seed
        layout = self.settings.layout(planner.samples).with_seed(seed)
        if (layout, seed) != (planner.layout, planner.seed):
            layout.warn_if_too_small()
            self.rounds = self.catch_up() if self.recorder else None
            self.cursor = self.cursor.with_length(layout.steps)
            geometry = planner.geometry and planner.geometry.with_batch_size(layout.batch_size)
            self.planner = replace(planner, geometry=geometry, layout=layout, seed=seed)

    def use_features(self, geometry: Geometry, summary: dict[str, str]) -> None:
        """Plan on other features from now on. A round that waits is planned from today's table."""
        planner = self.planner
        # The copy holds none of the factors.
        self.original = self.original or replace(
            planner, geometry=planner.geometry and replace(planner.geometry)
        )
        self.planner = replace(
            planner, geometry=geometry, samples=replace(planner.samples, summary=summary)
        )
        if (rounds := self.catch_up()) is not None:
            rounds.outdated, last_fixed = True, len(rounds.rounds) - 1
            rounds.discard_waiting()
            if self.recorder:
                rounds.fix(last_fixed, self.recorder)

    # Serving batches

    def begin(self, consumer: Consumer) -> Iteration:
        """Start an iteration for this loader, and plan its first round."""
        cursor, settings = self.cursor, self.settings
        (start, after), team = cursor.opening(consumer), ranks.planning_team(settings, consumer)
        if after is not None and team.size > 1:
            ranks.require_one_thread(ranks.this_thread(), self._training_thread)
        self.recorder.finish_exchange(team)
        self.recorder.known()  # or steps would pile up over epochs that need no plan
        self._check_the_last_epochs_calls(consumer, after)
        last = self.catch_up()
        seed, deepest = ranks.agree(
            team, settings, self.planner, start.epoch, consumer.fetches_ahead
        )
        divided = max(settings.num_replicas, consumer.shards) > 1 and not consumer.dispatches
        if settings.seed is None and divided and team.size == 1 and last is None:
            seed = 0  # ranks that cannot talk to each other must still agree
        if seed != self.planner.seed:
            self.planner = replace(self.planner, seed=seed)
        if after is not None:
            (last := after.rounds).train_up_to(after.length)
        solve, midway = start.epoch // settings.refresh_every, bool(start.step or consumer.skipped)
        rounds = Rounds.of_solve(solve, last, self.planner, self.recorder, midway)
        if after is None and rounds.layout.has_rounds:
            rounds.fix(1, self.recorder)  # otherwise observe() does, when the loop gets here
        new = Iteration(start, cursor.length, consumer, rounds, deepest - consumer.fetches_ahead)
        if cursor.length:  # first, so that no iteration has begun if the solve fails
            self._fetch_round(new)
        self.report.begin(new, cursor.last(), self.planner, self.recorder.table)
        cursor.begin(new, after)
        self.checks.confirmed &= after is not None
        self._warn_at_the_start(consumer, went_back=last is not None and solve < last.solve)
        return new

    def next_batch(self, asked: Iteration) -> list[int]:
        """Return the iteration's next batch, or raise StopIteration."""
        self.cursor.ask(asked)
        if asked.sent >= asked.length:
            asked.exhausted = True
            raise StopIteration
        while len(asked.batches) <= min(asked.sent + asked.plans_ahead, asked.length - 1):
            self._fetch_round(asked)
        if (
            self.settings.background
            and ranks.planning_team(self.settings, asked.consumer).rank == 0
        ):
            asked.rounds.plan_ahead(self.planner, self.recorder)
        batch = asked.send()
        self.report.count_batch(asked, self.planner, self.recorder.table)
        return batch

    def peek(self) -> list[Ints]:
        """Return the next round's batches, of all ranks, without moving on."""
        solve = self.cursor.upcoming().epoch // self.settings.refresh_every
        rounds = Rounds.of_solve(solve, self.catch_up(), self.planner, self.recorder, midway=False)
        plan = rounds.rounds[0].planned(self.planner, self.recorder)
        return rounds.layout.of_round(rounds.rounds[0].number).split(plan.order)

    def _fetch_round(self, asked: Iteration) -> None:
        """Add the next round's batches to the iteration. The first rank plans them for all."""
        planner, settings, rounds = self.planner, self.settings, asked.rounds
        team, layout = ranks.planning_team(settings, asked.consumer), rounds.layout
        if team.size > 1 and len(asked.batches) > asked.start.step:
            ranks.require_one_thread(ranks.this_thread(), self._training_thread)
        if (place := layout.round_of(len(asked.batches))) >= len(rounds.rounds):
            rounds.hurried |= layout.starts[place - 1] > asked.trained
            rounds.fix(place, self.recorder)
        due = rounds.at(place)
        if team.rank and due.feedback:  # as the first rank does when it plans, or steps pile up
            self.recorder.read(due.feedback)
        due.plan = team.from_first_rank(partial(due.planned, planner, self.recorder))
        due.feedback, rounds.served = None, max(rounds.served, place + 1)
        self.report.note_round(planner, self.recorder.table, due.plan)
        epoch, by_length = asked.start.epoch, planner.samples.lengths is not None
        options = {"reorder": epoch % settings.refresh_every > 0, "by_length": by_length}
        shards = [
            layout.of_round(due.number).shard(due.plan.order, rank, planner.seed, epoch, **options)
            for rank in (range(layout.replicas) if settings.dispatched else [settings.rank])
        ]
        joined = map(np.concatenate, zip(*shards, strict=True))
        asked.batches += shards[0] if len(shards) == 1 else joined

    def _check_the_last_epochs_calls(self, consumer: Consumer, after: Iteration | None) -> None:
        """Raise if calls are missing for the last epoch, and nothing shows that the rest matched.

        A loop that skipped its first batches looks like one that fetches as many ahead.
        """
        last = self.cursor.newest
        if last is None or not last.ends_with_batches_held or consumer.follows(last.consumer):
            return
        self.recorder.read()  # which makes the checks that were put off
        will_show = after is not None and self.checks.first_targets is not None
        if not (self.checks.confirmed or will_show):
            last.holds = 0
            last.rounds.discard_waiting()
            self.recorder.forget(np.concatenate(last.batches))
            raise cannot_tell(
                f"it had {last.calls} calls for the last epoch's {last.length} batches",
                f"{SKIPPING}. So does a loop that fetches across the end of an epoch",
            )

    def _warn_at_the_start(self, consumer: Consumer, went_back: bool) -> None:
        """Warn of a resume without an adapter, and of selection without feedback."""
        cursor, planner = self.cursor, self.planner
        if consumer.adapter and (consumer.resumes or went_back) and not self.settings.adapted:
            self.report.warn_of_no_adapter(consumer.adapter)
        if (
            planner.selects
            and not self.recorder
            and planner.weights is None
            and cursor.idle >= 2 * cursor.length
        ):
            self.report.warn_of_no_feedback(
                "With keep, all samples take equal turns, because observe() has not been called. "
                "Call sampler.observe(outputs, targets) in each step"
            )
        elif planner.selects and cursor.observed_steps and cursor.out_of_patience:
            self.report.warn_of_no_feedback(
                f"observe() has not been called for {PATIENCE} epochs, so further passes count as "
                "training, and go by the last scores. Call it in each training step, and evaluate "
                "on a loader of its own"
            )

    # Recording steps

    def observe(self, step: Step, heads: Sequence[Tensor], indices: Any) -> None:
        """Find the step's samples, record it, and fix the feedback of any round that is due."""
        if (
            step.form.loss == BCE
            and heads
            and type(heads[0].grad_fn).__name__ == "SigmoidBackward0"
        ):
            raise sigmoids_are_no_logits("The outputs are those of a sigmoid")
        if indices is not None and ranks.is_sharded_elsewhere(self.settings):
            self.settings = replace(self.settings, share_solve=True)  # so that all plan alike
        seen, team = self.cursor.awaiting(), ranks.observing_team(self.settings)
        self._training_thread = ranks.this_thread()
        if seen is not None and team.size > 1 and (seen.runs_on or seen.rounds.layout.has_rounds):
            ranks.require_one_thread(seen.thread, self._training_thread)
        if indices is None:
            step.rows, doubt = self._matched_rows(seen, step.outputs, team)
        else:
            step.rows, doubt = named_rows(indices, step.outputs, self.planner.samples.n), ""
        check, is_first = None, not self.recorder
        if seen is None or not seen.consumer.observes:
            matched = indices is None and seen is not None
            check = self.checks.of(step, matched, doubt, self.planner.selects, bool(heads))
        self.recorder.add(step, heads, check, team, self.planner.layout.largest)
        if is_first:  # a background thread has planned ahead without it
            for rounds in filter(None, (self.rounds, seen.rounds if seen else None)):
                rounds.discard_waiting(keep=min(2, len(rounds.layout.starts)))
        if seen is not None:
            self.cursor.observed(seen, matched=indices is None)
            self._warn_of_the_loop(seen, 0 if indices is None else len(step.outputs))
            over = seen.runs_on and seen.trained == seen.length
            self._fix_ahead(self.cursor.following(seen) if over else seen)

    def _matched_rows(
        self, seen: Iteration | None, outputs: Tensor, team: Team
    ) -> tuple[Ints, str]:
        """Return this rank's samples of the next batch to be observed, and any doubt of that."""
        settings, count = self.settings, outputs.shape[0]
        if (seen is None or not seen.holds) and ranks.is_sharded_elsewhere(settings):
            raise cannot_tell(
                "several processes are running, and the sampler does not do the sharding",
                or_else=", or give the sampler num_replicas= and rank=",
            )
        if not settings.dispatched:
            return self.cursor.match(seen, count, outputs.shape)
        of_all = partial(self.cursor.match, seen, count * settings.num_replicas, outputs.shape)
        rows, doubt = team.from_first_rank(of_all)
        return rows.reshape(-1, count)[settings.rank], doubt

    def _fix_ahead(self, seen: Iteration) -> None:
        """Fix the next round's feedback as a round begins.

        With one round in an epoch, only a background plan looks ahead, by half an epoch.
        """
        rounds, starts = seen.rounds, seen.rounds.layout.starts
        if len(rounds.rounds) > len(starts) or seen.sent < starts[len(rounds.rounds) - 1]:
            return  # the usual case, which needs no look at the loader
        trained, settings = seen.trained, self.settings
        solves_next = (seen.start.epoch + 1) % settings.refresh_every == 0
        halfway = settings.background and solves_next and trained >= seen.length // 2
        if trained < seen.length and (len(starts) > 1 or halfway):
            self.catch_up()
            rounds.fix(rounds.layout.round_of(trained) + 1, self.recorder)

    def _warn_of_the_loop(self, seen: Iteration, named_rows: int) -> None:
        """Warn of checkpoints without feedback, a loader too far ahead, and replayed batches."""
        if (
            seen.consumer.adapter in ("for_lightning", "for_transformers")
            and not self.settings.adapted
        ):
            self.report.warn_of_no_adapter(seen.consumer.adapter)
        if seen.rounds.hurried:
            self.report.warn_once(
                "The loader fetches more than a round ahead, so rounds are planned from older "
                "feedback, and the batches depend on the number of workers. Use fewer rounds, "
                "fewer workers or a lower prefetch_factor"
            )
        self._replayed = self._replayed + named_rows if seen.calls > seen.length else 0
        if (
            self._replayed > self.planner.samples.n
            and self.planner.counts_visits
            and seen.consumer.gone()
        ):
            self.report.warn_once(
                "Training goes on, but the sampler is asked for no more batches, so some samples "
                "never come. itertools.cycle replays the first epoch: loop over the loader anew"
            )
