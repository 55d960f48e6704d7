"""The Transformers Trainer."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import pad

from ..sampler import MMDBatchSampler
from ..support.storage import atomic_write
from .accelerate import take_over

STATE_FILE = "mmdbatch_sampler.pt"
_LOSS_OF_PROBLEM = {"regression": "mse", "multi_label_classification": "bce"}


def for_transformers(trainer: Any, sampler: MMDBatchSampler, *, feedback: bool = True) -> None:
    """Make a `Trainer`, or any subclass of it, train on the sampler's batches.

    >>> for_transformers(trainer, MMDBatchSampler(dataset, arguments.train_batch_size, keep=0.5))

    The Trainer still builds the loader, with all its options, and each checkpoint includes the
    sampler. With `feedback`, the model's logits are observed in each step.
    """
    if not isinstance(sampler, MMDBatchSampler):
        raise TypeError(f"for_transformers needs an MMDBatchSampler, but got {sampler!r}")
    arguments, rows = trainer.args, sampler._engine.plans.planner.geometry.n
    if len(trainer.train_dataset) != rows:
        raise ValueError(
            f"The sampler has {rows:,} samples, but train_dataset has "
            f"{len(trainer.train_dataset):,}. Give both the same dataset"
        )
    if sampler.batch_size != arguments.train_batch_size and not sampler._engine.adapted:
        raise ValueError(
            f"The sampler's batch_size is {sampler.batch_size}, but the Trainer's is "
            f"{arguments.train_batch_size}. Give the sampler arguments.train_batch_size"
        )
    strategy = getattr(arguments, "train_sampling_strategy", "random")
    if strategy != "random" or getattr(arguments, "group_by_length", False):
        raise ValueError(
            "The sampler decides the batches, so the Trainer cannot also group or order them. "
            "Leave out train_sampling_strategy and group_by_length"
        )
    hooks = _Hooks(trainer, sampler)
    _around(trainer, "get_train_dataloader", hooks.loader)
    _around(trainer, "_save_rng_state", hooks.save)
    _around(trainer, "_load_optimizer_and_scheduler", hooks.load)
    if feedback:
        _around(trainer, "compute_loss", hooks.loss)


def _around(trainer: Any, method: str, hook: Callable[..., Any]) -> None:
    stock = getattr(trainer, method)
    setattr(trainer, method, functools.update_wrapper(functools.partial(hook, stock), stock))


class _Hooks:
    def __init__(self, trainer: Any, sampler: MMDBatchSampler) -> None:
        self._trainer, self._sampler = trainer, sampler

    def loader(self, stock: Callable[[], Any]) -> Any:
        prepared, sampler, arguments = stock(), self._sampler, self._trainer.args
        take_over(
            prepared,
            sampler,
            self._trainer._train_batch_size,
            drop_last=sampler.drop_last or arguments.dataloader_drop_last,
            seed=arguments.data_seed,
        )
        return prepared

    def save(self, stock: Callable[[str], None], folder: str) -> None:
        stock(folder)
        if self._trainer.args.should_save:
            with atomic_write(Path(folder) / STATE_FILE) as file:
                torch.save(self._sampler.state_dict(), file)

    def load(self, stock: Callable[[str | None], None], folder: str | None) -> None:
        stock(folder)
        if folder is None:
            return
        if not (path := Path(folder) / STATE_FILE).exists():
            warnings.warn(
                f"{folder} has no {STATE_FILE}, so the sampler resumes without its feedback",
                stacklevel=2,
            )
            return
        self._sampler.load_state_dict(torch.load(path, map_location="cpu", weights_only=True))
        if self._trainer.args.ignore_data_skip:
            self._sampler._engine.clock.jump(self._sampler.epoch)

    def loss(
        self,
        stock: Callable[..., Any],
        model: Any,
        inputs: Any,
        return_outputs: bool = False,
        **options: Any,
    ) -> Any:
        if not model.training:
            return stock(model, inputs, return_outputs=return_outputs, **options)
        feedback = self._sampler._engine.feedback
        # The Trainer may take the labels out of `inputs`.
        names, calls = [*self._trainer.label_names, "labels"], feedback.live["calls"]
        labels = next((inputs[name] for name in names if name in inputs), None)
        loss, outputs = stock(model, inputs, return_outputs=True, **options)
        logits = outputs.get("logits") if isinstance(outputs, Mapping) else None
        if isinstance(outputs, tuple) and len(outputs) > 1:
            logits = outputs[1]
        if labels is not None and logits is not None and feedback.live["calls"] == calls:
            self._observe(logits, labels)  # unless the model has done so itself
        return (loss, outputs) if return_outputs else loss

    def _observe(self, logits: torch.Tensor, labels: torch.Tensor) -> None:
        from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

        model = self._trainer.accelerator.unwrap_model(self._trainer.model)
        model = model.get_base_model() if hasattr(model, "get_base_model") else model  # PEFT
        config, tokens = getattr(model, "config", None), logits.ndim == 3 and labels.ndim == 2
        names = {kind.__name__ for kind in type(model).__mro__}
        causal = names & set(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values()) or any(
            name.endswith(("ForCausalLM", "ForConditionalGeneration")) for name in names
        )
        if tokens and causal and not getattr(config, "is_encoder_decoder", False):
            labels = pad(labels[:, 1:], (0, 1), value=-100)  # each place predicts the next
        loss = _LOSS_OF_PROBLEM.get(str(getattr(config, "problem_type", None)), "auto")
        self._sampler.observe(logits, labels, loss=loss, class_axis=-1 if tokens else None)
