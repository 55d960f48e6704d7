"""Read the outputs of any Transformers model, from the Trainer's own forward pass."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..sampler import MMDBatchSampler

_LOSS_OF_PROBLEM = {"regression": "mse", "multi_label_classification": "bce"}
_IGNORED = -100


class Observer:
    """Calls observe() in each step of a Trainer. It never lets feedback break a run."""

    def __init__(self, trainer: Any, sampler: MMDBatchSampler, loss: str) -> None:
        self._trainer, self._sampler, self._loss = trainer, sampler, loss
        self._given_up = False
        self._shifts: bool | None = None

    def compute_loss(
        self, stock: Callable[..., Any], model: Any, inputs: Any, *more: Any, **options: Any
    ) -> Any:
        """Wrap the Trainer's method. Asking that for the outputs can cost another pass, or fail."""
        if self._given_up or not model.training:
            return stock(model, inputs, *more, **options)
        # The labels are taken before the Trainer can remove them. Of several, none surely fits.
        given = inputs if isinstance(inputs, Mapping) else {}
        run = self._sampler._run
        passes = list[Any]()
        labels = [given[name] for name in {*self._trainer.label_names, "labels"} if name in given]
        calls = run.recorder.calls
        with model.register_forward_hook(lambda _, __, outputs: passes.append(outputs)):
            result = stock(model, inputs, *more, **options)
        try:
            if run.recorder.calls == calls:  # else the model has observed by itself
                with torch.no_grad():
                    self._observe(passes, labels[0] if len(labels) == 1 else None)
        except Exception as error:
            self._given_up = True
            if run.planner.selects:
                run.report.warn_of_no_feedback(
                    f"The adapter cannot read this model's steps, so keep has nothing to go by: "
                    f"{error}. for_transformers takes loss= too. Or pass it feedback=False, and "
                    "call sampler.observe(scores=...) with each sample's loss in compute_loss"
                )
        return result

    def _observe(self, passes: list[Any], labels: Any) -> None:
        """Record residuals where the labels line up with the logits, and else the uncertainty."""
        sampler, trainer = self._sampler, self._trainer
        if not passes:
            raise ValueError("compute_loss does not call the model that it is given")
        if (logits := _logits(passes[0])) is None:
            return sampler.observe(scores=_mean_entropy(passes[0]))
        seen = None if sampler._run.settings.dispatched else sampler._run.cursor.awaiting()
        if seen and seen.waiting and len(logits) != (size := len(seen.batches[seen.matched])):
            raise ValueError(
                f"the logits have {len(logits)} rows for a batch of {size} samples, as with "
                "preference pairs, or with a collator that packs the samples"
            )
        model, loss = trainer.accelerator.unwrap_model(trainer.model), self._loss
        problem = getattr(getattr(model, "config", None), "problem_type", None)
        own_loss = getattr(trainer, "compute_loss_func", None) is not None
        own_loss |= not type(trainer).compute_loss.__module__.startswith("transformers.")
        if loss == "auto" and not own_loss:
            loss = _LOSS_OF_PROBLEM.get(str(problem), "auto")
        axis = -1 if logits.ndim == 3 else 1
        if isinstance(labels, Tensor) and labels.shape[:1] == logits.shape[:1]:
            if labels.numel() == logits.numel() or (
                logits.ndim == 2 and (own_loss or labels.numel() == len(labels))
            ):
                return sampler.observe(logits, labels, loss=loss, class_axis=axis)
            if logits.ndim == 3 and labels.ndim == 2 and self._predicts_the_next_token(model):
                # Virtual tokens, as of prompt tuning, come before those that have labels.
                extra = max(logits.shape[1] - labels.shape[1], 0)
                labels = pad(labels, (extra, 1), value=_IGNORED)[:, 1:]
            if labels.shape == logits.select(axis, 0).shape and not labels.is_floating_point():
                return sampler.observe(logits, labels, loss=loss, class_axis=axis)
        return sampler.observe(
            logits, loss="cross_entropy" if loss == "auto" else loss, class_axis=axis
        )

    def _predicts_the_next_token(self, model: Any) -> bool:
        """Go by the Trainer's own list of causal models, also within a wrapper such as PEFT's."""
        from transformers.models.auto import modeling_auto as auto

        if self._shifts is None:
            names = {kind.__name__ for part in model.modules() for kind in type(part).__mro__}
            config = getattr(model, "config", None)
            # The decoders of encoder-decoder families get their labels shifted already.
            decodes = (
                getattr(config, "model_type", "")
                in auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES
            )
            decodes |= bool(getattr(config, "is_encoder_decoder", False))
            self._shifts = not (
                decodes or names.isdisjoint(auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values())
            )
        return self._shifts


def _logits(outputs: Any) -> Tensor | None:
    if isinstance(outputs, Mapping):
        names = sorted(
            (name for name in outputs if str(name).endswith("logits")), key="logits".__ne__
        )
        candidates = [outputs[name] for name in names]
    else:  # any loss comes first, and then the logits
        candidates = list(outputs[:2]) if isinstance(outputs, tuple | list) else [outputs]
    return next((each for each in candidates if isinstance(each, Tensor) and each.ndim), None)


def _mean_entropy(outputs: Any) -> Tensor:
    """Average the entropies that a fused language-model head reports in place of logits."""
    entropy, counted = (getattr(outputs, name, None) for name in ("entropy", "label_mask"))
    if not (isinstance(entropy, Tensor) and isinstance(counted, Tensor) and entropy.ndim == 2):
        raise ValueError("the model returns no logits")
    return (entropy * counted).sum(1) / counted.sum(1).clamp_min(1)
