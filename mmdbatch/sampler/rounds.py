"""The planned rounds: which schedule an epoch gets, and their part of the sampler's state."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from ..feedback.observations import Observations
from ..feedback.recorder import LazyObservations
from ..feedback.stored import Stored
from ..planning.planner import Planner
from .passes import Pass
from .schedule import Schedule


@dataclass(frozen=True)
class Settings:
    keep: float
    refresh_every: int
    background: bool
    seed_is_drawn: bool = False  # by seed=None, so that a state's seed takes its place


@dataclass
class Rounds:
    """Owns the planner, and the schedule that training had reached at the last `follow`."""

    planner: Planner
    settings: Settings
    schedule: Schedule | None = None

    @property
    def identity(self) -> dict[str, Any]:
        """The data and the settings. Samplers that agree in them can take over from each other."""
        planner = self.planner
        return {
            "data": planner.samples.identity,
            "batch_size": planner.layout.batch_size,
            "keep": self.settings.keep,
            "rounds": planner.layout.rounds,
            "drop_last": planner.layout.drop_last,
            "seed": planner.seed,
            "refresh_every": self.settings.refresh_every,
            "num_replicas": planner.layout.replicas,
            "weights": None if planner.weights is None else planner.weights.identity,
        }

    @property
    def tuning(self) -> dict[str, Any]:
        """The settings that change later plans, but under which a state can still go on."""
        planner, kernel = self.planner, None
        if planner.balances:
            used = planner.geometry.kernel
            name, numbers = used.name, (used.bandwidth, used.scale, used.rank)
            kernel = str(
                ["a function" if callable(name) else name, *(float(n or 0) for n in numbers)]
            )
        return {"warmup": planner.warmup, "lengths": planner.lengths_identity, "kernel": kernel}

    def changes_since(self, state: Stored) -> list[str]:
        """Of `tuning`, in words. States before version 5 record none of it."""
        then, now = state["points"][0], self.tuning
        words = {
            "warmup": f"warmup={then.get('warmup')}, not {now['warmup']}",
            "lengths": "other lengths",
            "kernel": "another kernel",
        }
        return [words[name] for name in now if then.get(name, now[name]) != now[name]]

    def follow(self, last: Pass | None) -> Schedule | None:
        """Bring the schedule up to date with the last pass that counts as training."""
        if last is not None:
            self.schedule = last.schedule
            self.schedule.train_up_to(last.trained())
        return self.schedule

    def schedule_for(
        self, epoch: int, last: Schedule | None, now: LazyObservations, midway: bool
    ) -> Schedule:
        """An epoch that is served again, or that `refresh_every` repeats, keeps its rounds."""
        layout, solve = self.planner.layout, epoch // self.settings.refresh_every
        same = last is not None and (last.solve, last.layout) == (solve, layout)
        if last is None or not same or (last.outdated and not midway):
            return Schedule.after(last, solve, self.planner, now)
        if now or midway:
            return last
        if layout.has_rounds:  # feedback may begin in this pass, and change later rounds
            return Schedule.after(None, solve, self.planner, now)
        return Schedule(solve, layout, last.rounds)

    def number_to_fix(self, observed: Pass) -> int | None:
        """A round is planned from what was observed before the previous one began.

        With one round in an epoch, only a background solve looks ahead, by half an epoch.
        """
        schedule, trained = observed.schedule, observed.progress()
        number = schedule.number_at(trained) + 1
        if not schedule.layout.has_rounds:
            solves_next = (observed.start.epoch + 1) % self.settings.refresh_every == 0
            if not (self.settings.background and solves_next and trained >= observed.length // 2):
                return None
        return number if trained < observed.length and not schedule.is_fixed(number) else None

    def use(self, planner: Planner) -> None:
        """Rounds that have a plan keep it, and later ones get theirs from this planner."""
        self.planner = planner

    def state(self, observed: Observations, last: Pass | None, trained: int) -> dict[str, Any]:
        """`last` is the pass that a resumed run goes on with, after `trained` steps."""
        schedule, points = self.schedule, self.planner.replaced_points
        if last is not None:
            schedule = replace(last.schedule, trained=max(last.schedule.trained, trained))
        return {
            # Under a new key, torch.distributed.checkpoint could not load the older states.
            "points": (self.tuning,) if points is None else (self.tuning, points),
            "schedule": (schedule or Schedule(0, self.planner.layout, [])).state(observed),
        }

    def from_state(self, state: Stored, observed: Observations, strict: bool, seed: int) -> Rounds:
        """Unless `strict`, the solver and the kernel may have changed, and only visits count."""
        points = state["points"][1:] if strict else ()
        if points and not (points[0].ndim == 2 and len(points[0]) == observed.n):
            raise ValueError(f"its features have shape {tuple(points[0].shape)}")
        schedule = Schedule.from_state(state["schedule"], observed)
        steps = self.planner.layout.steps
        if schedule is not None and state["position"] > max(schedule.layout.steps, steps):
            raise ValueError(f"it stands at step {state['position']}, past the end of an epoch")
        if schedule is not None and not strict:
            schedule.retire()
        planner = self.planner.with_points(points[0] if points else None)
        planner = planner if seed == planner.seed else replace(planner, seed=seed)
        for each, stored in zip(
            schedule.rounds if schedule else (), state["schedule"]["rounds"], strict=False
        ):
            if "sharpness" not in stored:
                each.estimate_sharpness(planner, observed)
        return Rounds(planner, self.settings, schedule)
