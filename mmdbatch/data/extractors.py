"""Choose how inputs become features, and run the user's own function or module for that."""

import inspect
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..support.randomness import fixed_randomness
from ..support.storage import Digest
from .fields import FEATURE_NAMES
from .signals import (
    are_images,
    are_narrow,
    could_be_images,
    count_tokens,
    hog_reader,
    is_mask_of,
    pixel_reader,
    window_reader,
)
from .tensors import NotNumeric, Parts, as_tensor, stack

Reader = Callable[[Any], Tensor]


class Chosen(NamedTuple):
    read: Reader  # from a batch of inputs to their features
    words: str  # what it does
    signals: bool = False  # the inputs are images or series


def named_fields(features: Any) -> tuple[str, ...]:
    """Return the fields that `features=` names, if it does."""
    if isinstance(features, str):
        return () if features.strip().lower() in FEATURE_NAMES else (features,)
    are_names = isinstance(features, list | tuple) and all(
        isinstance(each, str) for each in features
    )
    return tuple(features) if are_names else ()


def are_ids(fields: Sequence[Any], features: Any) -> list[bool]:
    """Mark a sample's integer fields beside float ones. Under "auto" they are no magnitudes."""
    if features != "auto" or len(fields) < 2:
        return [False] * len(fields)
    types = [as_tensor(each).dtype for each in fields]
    has_floats = any(each.is_floating_point for each in types)
    # Bytes are pixels, and booleans are flags. NumPy's unsigned integers have become floats.
    return [
        has_floats and not (t.is_floating_point or t in (torch.uint8, torch.bool)) for t in types
    ]


def choose_reader(features: Any, probe: Any, n: int) -> Chosen:
    """Choose how to read inputs like those of `probe`, of which there are n."""
    if callable(features):
        return Chosen(callable_reader(features), "from the callable")
    if isinstance(probe[0], Parts):
        return _parts_reader(features, probe, n)
    beside_a_mask = isinstance(probe[0], Mapping) and {"input_ids", "attention_mask"} <= {*probe[0]}
    if features == "tokens" or (beside_a_mask and features in ("auto", "named", "standardized")):
        return Chosen(count_tokens, "token counts")
    if isinstance(probe[0], Mapping) and "input_ids" not in probe[0]:
        as_tensor(probe[0])  # whose error names a field that holds no numbers
        ids = are_ids(list(probe[0].values()), features)
        if any(ids):
            kept = [key for key, is_id in zip(probe[0], ids, strict=True) if not is_id]
            words = "as given, without the integer fields"
            return Chosen(lambda rows: flatten([{k: row[k] for k in kept} for row in rows]), words)
    if features != "given" and could_be_images(probe):
        if features == "hog":
            return Chosen(hog_reader(probe, n), "HOG", signals=True)
        if features == "pixels" or are_images(probe):
            windows = features != "pixels" and are_narrow(probe)
            return Chosen(pixel_reader(probe), "windows of a series" if windows else "pixels", True)
        return Chosen(*window_reader(probe))
    if features == "hog":
        raise ValueError(
            f'features="hog" needs images, but a sample has shape {tuple(stack(probe).shape[1:])}. '
            'Reshape the samples to height × width, or use features="auto"'
        )
    return Chosen(flatten, "as given")


def flatten(samples: Any) -> Tensor:
    batch = stack(samples)
    return batch.reshape(len(batch), batch[0].numel())


def _parts_reader(features: str, probe: list[Parts], n: int) -> Chosen:
    """Each field is read in its own way, and weighs as much as any other."""
    columns = [list(column) for column in zip(*probe, strict=True)]
    if features == "tokens" or any(is_mask_of(other, columns[0]) for other in columns[1:]):
        return Chosen(lambda rows: count_tokens([parts[0] for parts in rows]), "token counts")
    kept = [k for k, is_id in enumerate(are_ids(probe[0], features)) if not is_id]
    ignoring = ", without the integer fields" if len(kept) < len(columns) else ""
    columns = [columns[k] for k in kept]
    names = [features if features != "hog" or could_be_images(c) else "auto" for c in columns]
    readers, words, signals = zip(
        *(choose_reader(name, c, n) for name, c in zip(names, columns, strict=True)), strict=True
    )
    spreads = [
        float(read(c).double().var(0, correction=0).sum().sqrt()) or 1.0
        for read, c in zip(readers, columns, strict=True)
    ]

    def read_all(samples: Any) -> Tensor:
        fields = zip(readers, ([parts[k] for parts in samples] for k in kept), spreads, strict=True)
        return torch.hstack([read(list(field)).double() / spread for read, field, spread in fields])

    each = " and ".join(dict.fromkeys(words))
    return Chosen(read_all, f"{each}, each field weighted alike{ignoring}", any(signals))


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
