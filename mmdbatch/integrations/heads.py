"""Read the outputs of any Transformers model, from the Trainer's own forward pass."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

from ..sampler import MMDBatchSampler

_LOSS_OF_PROBLEM = {"regression": "mse", "multi_label_classification": "bce"}
_IGNORED = -100
_WHY_OTHER_ROWS = (
    ". Preference pairs give two rows for each sample, chosen and rejected, and a collator that "
    "packs the samples gives fewer"
)


class _OtherRows(ValueError):
    """The model's outputs do not have one row for each sample."""


class _Alignment(Enum):
    """How the labels of tokens or pixels line up with the logits."""

    UNKNOWN = 0
    IN_PLACE = 1
    NEXT_TOKEN = 2


class Observer:
    """Owns what the first step has shown of the model. It never lets feedback break a run."""

    def __init__(self, trainer: Any, sampler: MMDBatchSampler) -> None:
        self._trainer, self._sampler = trainer, sampler
        self._alignment: _Alignment | None = None
        self._given_up = False

    def loss(
        self, stock: Callable[..., Any], model: Any, inputs: Any, *more: Any, **options: Any
    ) -> Any:
        """Wraps compute_loss. Asking that for the outputs can cost another pass, or fail."""
        if self._given_up or not model.training:
            return stock(model, inputs, *more, **options)
        calls, labels = self._sampler._hooks.calls_of_observe, self._labels(inputs)
        passes: list[Any] = []
        with model.register_forward_hook(lambda _, __, outputs: passes.append(outputs)):
            result = stock(model, inputs, *more, **options)
        if self._sampler._hooks.calls_of_observe == calls:  # else the model has observed by itself
            loss = result[0] if isinstance(result, tuple) else result
            try:
                with torch.no_grad():
                    self._observe(passes, labels, loss, options.get("num_items_in_batch"))
            except Exception as error:
                self._given_up = True
                self._sampler._hooks.warn_of_no_feedback(
                    f"The adapter cannot read this model's steps, so keep has nothing to go by: "
                    f"{error}. Pass feedback=False, and call sampler.observe(scores=...) with each "
                    "sample's loss in compute_loss"
                    + (_WHY_OTHER_ROWS if isinstance(error, _OtherRows) else "")
                )
        return result

    def _labels(self, inputs: Any) -> Any:
        """Taken before the Trainer can remove them. Of several kinds, none surely fits."""
        given = inputs if isinstance(inputs, Mapping) else {}
        names = [name for name in {*self._trainer.label_names, "labels"} if name in given]
        return given[names[0]] if len(names) == 1 else None

    def _observe(self, passes: list[Any], labels: Any, loss: Tensor, items: Any) -> None:
        if not passes:
            raise ValueError("compute_loss does not call the model that it is given")
        if (logits := _logits(passes[0])) is None:
            self._sampler.observe(scores=_mean_entropy(passes[0]))
            return
        if (expected := self._sampler._hooks.awaited_rows) not in (None, len(logits)):
            raise _OtherRows(
                f"the logits have {len(logits)} rows for a batch of {expected} samples"
            )
        config = getattr(
            self._trainer.accelerator.unwrap_model(self._trainer.model), "config", None
        )
        problem = _LOSS_OF_PROBLEM.get(str(getattr(config, "problem_type", None)))
        axis = -1 if logits.ndim == 3 else 1
        if isinstance(labels, Tensor) and labels.shape[:1] == logits.shape[:1]:
            if labels.numel() == logits.numel():
                named = problem if problem and self._has_the_models_loss() else "auto"
                self._sampler.observe(logits, labels, loss=named, class_axis=axis)
                return
            classes = labels.numel() == len(labels) and not labels.is_floating_point()
            if logits.ndim == 2 and (classes or not self._has_the_models_loss()):
                self._sampler.observe(logits, labels)
                return
            if self._alignment is None:
                self._alignment = self._agreed(self._alignment_of(logits, labels, loss, items))
            if self._alignment is not _Alignment.UNKNOWN:
                self._sampler.observe(*_aligned(logits, labels, self._alignment), class_axis=axis)
                return
        self._sampler.observe(logits, loss=problem or "cross_entropy", class_axis=axis)

    def _has_the_models_loss(self) -> bool:
        """Else the model's config does not tell the loss, and its gradient must."""
        stock = type(self._trainer).compute_loss.__module__.startswith("transformers.")
        return stock and getattr(self._trainer, "compute_loss_func", None) is None

    def _alignment_of(self, logits: Tensor, labels: Tensor, loss: Tensor, items: Any) -> _Alignment:
        """The one way to line them up that gives the loss which the model itself has computed."""
        fitting, processes = [], self._trainer.accelerator.num_processes
        tolerance = max(2e-5, 2 * torch.finfo(loss.dtype).eps)
        smoothing = self._trainer.args.label_smoothing_factor
        tokens = logits.ndim == 3 and labels.ndim == 2
        for alignment in [_Alignment.IN_PLACE, _Alignment.NEXT_TOKEN][: 2 if tokens else 1]:
            outputs, targets = _aligned(logits, labels, alignment)
            outputs = outputs.mT if outputs.ndim == 3 else outputs
            if targets.is_floating_point() or outputs.shape[2:] != targets.shape[1:]:
                continue
            counted = (targets >= 0) & (targets < outputs.shape[1])
            total = sum(
                cross_entropy(each.float(), wanted, reduction="sum", label_smoothing=smoothing)
                for each, wanted in zip(
                    outputs.split(1), targets.long().where(counted, _IGNORED).split(1), strict=True
                )
            )
            counts = [counted.sum()] if items is None else [counted.sum(), items, items / processes]
            if any(abs(total / count - loss.mean()) < tolerance * loss.mean() for count in counts):
                fitting.append(alignment)
        return fitting[0] if len(fitting) == 1 else _Alignment.UNKNOWN

    def _agreed(self, ours: _Alignment) -> _Alignment:
        """All ranks must read their steps alike."""
        accelerator = self._trainer.accelerator
        every = accelerator.gather(torch.tensor([ours.value], device=accelerator.device))
        return ours if bool((every == ours.value).all()) else _Alignment.UNKNOWN


def _aligned(logits: Tensor, labels: Tensor, alignment: _Alignment) -> tuple[Tensor, Tensor]:
    if alignment is _Alignment.IN_PLACE:
        return logits, labels
    # Virtual tokens, as of prompt tuning, come before those that have labels.
    extra = max(logits.shape[1] - labels.shape[1], 0)
    return logits, pad(labels, (extra, 1), value=_IGNORED)[:, 1:]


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
    """A fused language-model head builds no logits, but reports each token's entropy."""
    entropy, counted = (getattr(outputs, name, None) for name in ("entropy", "label_mask"))
    if not (isinstance(entropy, Tensor) and isinstance(counted, Tensor) and entropy.ndim == 2):
        raise ValueError("the model returns no logits")
    return (entropy * counted).sum(1) / counted.sum(1).clamp_min(1)
