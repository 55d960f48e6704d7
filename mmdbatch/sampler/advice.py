"""Errors and warnings for ways of use that would silently spoil the batches, or a resume."""

from __future__ import annotations

from typing import Any

from ..support.callers import iterating, warn
from .consumer import Consumer, Inspected
from .position import PATIENCE, Pass, Position


class Advice:
    """Owns which warnings have been given, so that each comes once."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def once(self, topic: str, message: str) -> None:
        if topic not in self._given:
            self._given.add(topic)
            warn(message)

    def on_size(self, now: int, then: int) -> None:
        if now != then:
            message = (
                f"The dataset now has {now:,} samples, but had {then:,} when the sampler was made. "
                "Make a new sampler and loader whenever the dataset changes"
            )
            if now < then:
                raise ValueError(message)
            self.once("size", f"{message}. Until then the new samples are never drawn")

    def on_resume(self, consumer: Consumer, position: Position, adapted: bool) -> None:
        if adapted or not isinstance(consumer, Inspected) or consumer.adapter is None:
            return
        epoch, step = position.upcoming()
        if position.behind_loaded_state():
            self._inexact(f"The loader has gone back to epoch {epoch}", consumer.adapter)
        elif consumer.resumed_step % max(position.length, 1) != step:
            self._inexact("This epoch starts again from its first batch", consumer.adapter)

    def on_feedback(self, walk: Pass, adapted: bool) -> None:
        consumer = walk.consumer
        if not adapted and isinstance(consumer, Inspected) and consumer.adapter is not None:
            users_save = consumer.adapter in ("for_accelerate", "for_fabric")
            if consumer.skipped or not users_save:
                cause = "The trainer's checkpoints lack what observe() records"
                self._inexact(cause, consumer.adapter)
        if walk.schedule.hurried:
            self.once(
                "hurried",
                "The loader fetches more than a round ahead, so rounds are planned from older "
                "feedback, and the batches depend on the number of workers. Use fewer rounds, "
                "fewer workers or a lower prefetch_factor",
            )

    def on_missing_feedback(self, position: Position, selects: bool, observed: bool) -> None:
        if selects and not observed and position.idle >= 2 * position.length:
            self.once(
                "no feedback",
                "With keep, all samples take equal turns, because observe() has not been called. "
                "Call sampler.observe(outputs, targets) in each step",
            )
        elif selects and position.expects_feedback and position.out_of_patience:
            self.once(
                "no feedback",
                f"observe() has not been called for {PATIENCE} epochs, so further passes count as "
                "training, and go by the last scores. Call it in each training step, and evaluate "
                "on a loader of its own",
            )

    def on_late_set_epoch(self, walk: Pass, position: Position) -> None:
        if position.skips(walk.start.epoch) and walk is position.last():
            self.once(
                "late",
                f"set_epoch() came after the loader had started on epoch {walk.start.epoch}, which "
                "it will finish. Call it before iterating. With Lightning, return "
                "mmdbatch.integrations.for_lightning(self.trainer, loader) from train_dataloader()",
            )

    def _inexact(self, cause: str, adapter: str) -> None:
        self.once(cause, f"{cause}. For an exact resume, use mmdbatch.integrations.{adapter}")


def _rebatcher(found: dict[str, Any], sampler: object) -> Any:
    batchers = (wrapper for name, wrapper in found.items() if "BatchSampler" in name)
    return next((each for each in batchers if getattr(each, "sampler", None) is sampler), None)


def check_batch_stream(sampler: object, num_replicas: int, dispatched: bool) -> None:
    found = iterating()
    if _rebatcher(found, sampler) is not None:
        raise ValueError(
            "MMDBatchSampler yields whole batches, but it was passed as sampler=. "
            "Use DataLoader(dataset, batch_sampler=sampler), without batch_size or shuffle"
        )
    shards_again = getattr(found.get("BatchSamplerShard"), "num_processes", 1) > 1
    if num_replicas > 1 and (shards_again or ("DataLoaderDispatcher" in found and not dispatched)):
        raise ValueError(
            "Accelerate shards the batches itself, so most samples would never be seen. Create "
            "MMDBatchSampler without num_replicas and rank, or use "
            "mmdbatch.integrations.for_accelerate"
        )
    if "_DatasetSamplerWrapper" in found:
        fix = "Use mmdbatch.integrations.for_lightning, or use_distributed_sampler=False"
        if num_replicas > 1:
            raise ValueError(
                f"Lightning shards the samples again, and most would never be seen. {fix}"
            )
        warn(f"Lightning deals out single samples, which undoes the batches. {fix}")


def check_index_stream(stream: object, batch_size: int) -> None:
    wrapper = _rebatcher(iterating(), stream)
    if wrapper is not None and wrapper.batch_size != batch_size:
        raise ValueError(
            f"The loader cuts batches of {wrapper.batch_size}, but the sampler balanced batches "
            f"of {batch_size}. Give both the same batch_size"
        )
