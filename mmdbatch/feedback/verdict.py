"""Which loss the model trains on. Every rule that decides it is in this file.

The labels and the shapes of a step give the candidates. The targets of each step can refute some.
In the trial, the first samples' gradients vote on the rest. If they refute all, the loss is none of
ours, and its gradient is the residual.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..data.targets import Targets
from ..support.arrays import Floats

CROSS_ENTROPY, PROBABILITIES, BCE, MSE = "cross_entropy", "bce_on_probabilities", "bce", "mse"
UNCERTAINTY, SCORES, GRADIENT = "uncertainty", "scores", "gradient"
LOSSES = CROSS_ENTROPY, PROBABILITIES, BCE, MSE, UNCERTAINTY, SCORES, GRADIENT
# For each value of loss=, the candidates if the targets are shaped like the outputs.
CANDIDATES = {
    "auto": (CROSS_ENTROPY, PROBABILITIES, BCE, MSE),
    CROSS_ENTROPY: (CROSS_ENTROPY,),
    BCE: (PROBABILITIES, BCE),
    MSE: (MSE,),
}
_SUM_TOLERANCE = 0.02  # for probabilities in bfloat16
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


def fitting_the_labels(labels: Targets, ignore_index: int | None) -> tuple[str, ...]:
    """The dataset's own targets can rule out a loss before any batch does."""
    known = torch.from_numpy(labels.floats)
    known = known.masked_fill(missing(known, ignore_index), 0)
    fitting = [loss for loss in (CROSS_ENTROPY, BCE, MSE) if not refutes(loss, known).any()]
    if labels.values is not None and not unproved(known).any():
        fitting = fitting[:1]  # the loop may smooth or mix them
    elif labels.values is not None and (known != known.round()).any():
        fitting = [MSE]
    return tuple(candidate for loss in fitting for candidate in CANDIDATES[loss])


def is_regression(labels: Targets, shape: torch.Size) -> bool:
    """Whether outputs of this shape, given without targets, predict the labels' values.

    Whole numbers that are fewer than the outputs' steps in time are transcripts, as in CTC.
    """
    if (values := labels.values) is None:
        return False
    return not (len(shape) == 3 and values.shape[1] < shape[1] and (values % 1 == 0).all())


def missing(targets: Tensor, ignore_index: int | None) -> Tensor:
    """The targets that no loss counts."""
    absent = targets.isnan()
    return absent if ignore_index is None else absent | (targets == ignore_index)


def marks_unknown(targets: Tensor) -> Tensor:
    """The usual marks for an unknown label among zeros and ones. A regression can hold them too."""
    return (targets == -1) | (targets == -100)


def refutes(loss: str, targets: Tensor) -> Tensor:
    """For each sample, whether this loss cannot take its targets. Missing ones are given as 0."""
    if loss == CROSS_ENTROPY:
        wrong = (targets < 0).any(1) | ((targets.sum(1) - 1).abs() >= _SUM_TOLERANCE)
        wrong |= targets.shape[1] == 1
    elif loss == MSE:
        wrong = torch.zeros_like(targets, dtype=torch.bool)
    else:
        wrong = ((targets < 0) | (targets > 1)) & ~marks_unknown(targets)
    return wrong.reshape(len(targets), -1).any(1)


def unproved(targets: Tensor) -> Tensor:
    """For each sample, whether its targets are neither zeros and ones nor a distribution."""
    soft = ((targets != 0) & (targets != 1)).reshape(len(targets), -1).any(1)
    return soft & refutes(CROSS_ENTROPY, targets)
