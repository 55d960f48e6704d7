"""Whether a pass through the sampler is training, or only a look or an evaluation."""

from __future__ import annotations

from dataclasses import dataclass

_LOOK = 2  # batches: people take one or two to see their shapes


@dataclass(frozen=True, kw_only=True)
class Evidence:
    """What is known of a pass that has had no call of observe(), and of the loop around it."""

    length: int  # of an epoch, in steps
    delivered: int
    told: bool | None = None  # by an adapter
    under_way: bool = False  # more batches may yet be delivered
    with_gradients: bool = True  # autograd was enabled whenever a batch was asked for
    inside_training: bool = False  # an observed pass is still under way
    whole_set: bool = False  # an epoch holds every sample
    observed_steps: int = 0  # of the last observed pass; 0 if the loop does without observe()


def is_training(evidence: Evidence) -> bool:
    if evidence.told is not None:
        return evidence.told
    if not evidence.observed_steps:
        return True
    if evidence.inside_training:
        return False
    if not evidence.with_gradients:
        return evidence.whole_set and evidence.delivered == evidence.length
    # A loop may end its epochs early, and then a whole pass is as long as its last one.
    whole = min(max(evidence.observed_steps, _LOOK + 1), evidence.length)
    return evidence.delivered >= whole or (evidence.under_way and evidence.delivered > _LOOK)
