"""Run the user's own feature function or module, and leave it as it was."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..support.randomness import fixed_randomness
from ..support.storage import Digest
from .tensors import NotNumeric, stack


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Eval mode for now. Afterwards each submodule gets its own mode back."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


def callable_reader(function: Callable[..., Any]) -> Callable[[Any], Tensor]:
    owner = getattr(function, "__self__", function)  # `model.embed` belongs to a module too
    module = owner if isinstance(owner, nn.Module) else nn.Identity()

    def read(samples: Any) -> Tensor:
        with fixed_randomness(), evaluating(module):
            output = stack(function(for_module(_collate(samples), module)))
        if output.ndim == 0 or len(output) != len(samples):
            raise ValueError(
                f"The features callable returned shape {tuple(output.shape)} for a batch of "
                f"{len(samples)} samples. It must return one row for each sample"
            )
        return output.reshape(len(samples), -1)

    return read


def for_module(batch: Any, module: nn.Module) -> Any:
    """`batch` on the module's device, and in its precision."""
    if isinstance(batch, Mapping):
        return {key: for_module(value, module) for key, value in batch.items()}
    like = next(itertools.chain(module.parameters(), module.buffers()), None)
    if like is None or not isinstance(batch, Tensor):
        return batch
    floats = batch.is_floating_point() and like.is_floating_point()
    return batch.to(like.device, like.dtype if floats else None)


def identity_of(function: Callable[..., Any]) -> Digest | None:
    """All that decides a module's output. None where that cannot be known, as for a closure."""
    if not isinstance(function, nn.Module):
        return None
    digest = Digest(torch.__version__, list(function.parameters()), list(function.buffers()))
    for name, part in function.named_modules():
        if part._forward_hooks or part._forward_pre_hooks:
            return None
        try:
            digest.add((name, inspect.getsource(type(part))))
        except (OSError, TypeError):
            return None
        digest.add({key: value for key, value in vars(part).items() if key not in _MODULE_FIELDS})
    return digest


_MODULE_FIELDS = frozenset(vars(nn.Module()))


def _collate(samples: Any) -> Any:
    """A tensor where the samples stack, else a list, or a dict of either."""
    if isinstance(samples, list) and isinstance(samples[0], Mapping):
        return {key: _collate([sample[key] for sample in samples]) for key in samples[0]}
    try:
        return stack(samples)
    except NotNumeric:
        return samples.tolist() if isinstance(samples, np.ndarray) else samples
