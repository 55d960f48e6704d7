"""Weigh the evidence of the steps and of their gradients."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...support.arrays import Floats
from ..losses import BCE, GRADIENT, MSE, PROBABILITIES

_TRIAL_SAMPLES = 2048  # or half of a smaller set, so that the trial ends within the first pass
_MAJORITY = 0.75  # a teacher or a sample's weight turns some gradients, but far fewer than this


@dataclass(frozen=True)
class Verdict:
    """Holds the evidence on the loss, in a set of `n` samples. It never changes."""

    n: int
    candidates: tuple[str, ...] = ()  # that fit all steps so far, the likeliest first
    doubted: bool = False  # some targets of the first pass proved no loss
    heard: int = 0  # samples whose gradient could vote
    votes: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # for each loss: ayes, all

    @cached_property
    def loss(self) -> str:
        if GRADIENT in self.candidates or not self.candidates:
            return GRADIENT if self.candidates else "auto"
        standing = list(filter(self._allows, self.candidates)) or self.candidates
        # The gradient's test for a regression is so strict that passing it settles the matter,
        # except that BCE on probabilities passes it too.
        by_gradient = self.heard > 0 and PROBABILITIES not in standing
        return MSE if MSE in standing and (self.doubted or by_gradient) else standing[0]

    @property
    def unsure(self) -> bool:
        """Whether the targets leave the loss open, and no gradient has come to settle it."""
        return self.doubted and not self.heard and self.candidates != (MSE,)

    @property
    def trial_samples(self) -> int:
        return min(_TRIAL_SAMPLES, max(self.n // 2, 1))

    @cached_property
    def in_trial(self) -> bool:
        return self.heard < self.trial_samples

    @cached_property
    def none_of_ours(self) -> bool:
        return self.heard > 0 and not any(map(self._allows, self.votes))

    def ruled_out(self, losses: Collection[str]) -> set[str]:
        """Those of a step's `losses` under which it need not be read."""
        may_come_back = self.heard and self.in_trial
        known = set(losses) & set(self.candidates)
        return set(losses) - known if known and not may_come_back else set()

    def after_gradient(self, losses: tuple[str, ...], ballots: Floats) -> Verdict:
        """`ballots` has a column for each of `losses`, and a last one for who could vote."""
        votes, new = dict(self.votes), self
        if self.in_trial:
            for loss, column in zip(losses, ballots.T, strict=False):
                ayes, cast = votes.get(loss, (0, 0))
                votes[loss] = ayes + int(np.nansum(column)), cast + int(np.isfinite(column).sum())
            new = replace(self, heard=self.heard + int(np.nansum(ballots[:, -1])), votes=votes)
        if not new.heard:
            return new
        ours = tuple(loss for loss in self.candidates if loss != GRADIENT)
        return replace(new, candidates=(*ours, GRADIENT) if new.none_of_ours else ours)

    def after_step(
        self, losses: tuple[str, ...], refuted: Collection[str], guessed: bool, doubts: bool
    ) -> Verdict:
        """The step was read under `losses`, which are `guessed` unless the caller named them."""
        new = replace(self, doubted=guessed and (self.doubted or doubts))
        other_loss = guessed and self.none_of_ours
        if other_loss and not self.in_trial:
            return replace(new, candidates=(GRADIENT,))
        if guessed and not self.in_trial:
            losses = tuple(filter(self._allows, losses)) or losses
        standing = [loss for loss in self.candidates if loss in losses] or list(losses)
        fitting = [loss for loss in standing if loss not in refuted] or standing[-1:]
        if other_loss and losses != (GRADIENT,):
            fitting.append(GRADIENT)
        return replace(new, candidates=tuple(fitting))

    def after_a_pass(self) -> Verdict:
        """If no gradient has come by then, only the likeliest loss is kept."""
        if self.heard or self.unsure:
            return self
        # Logits can stay between 0 and 1 for any time, so BCE is never given up.
        kept = (PROBABILITIES, BCE) if self.loss == PROBABILITIES else (self.loss,)
        return replace(self, candidates=tuple(each for each in self.candidates if each in kept))

    def _allows(self, loss: str) -> bool:
        ayes, cast = self.votes.get(loss, (0, 0))
        return ayes >= _MAJORITY * cast
