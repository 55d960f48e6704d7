"""Take one sample apart, and stack many into a tensor."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

INPUT_KEYS = ("pixel_values", "image", "img", "x", "input", "inputs", "features", "embedding")
TARGET_KEYS = ("label", "labels", "target", "targets", "y", "class", "fine_label")
_BOOKKEEPING_KEYS = ("id", "idx", "index")


class NotNumeric(ValueError):
    def __init__(self, found: str) -> None:
        super().__init__(
            f"The samples hold {found}, which cannot be compared as they are. Pass features=: "
            "an n×d array of embeddings, or a callable that turns a batch into one"
        )


def find_key(keys: Any, wanted: tuple[str, ...]) -> Any:
    by_name = {str(key).lower(): key for key in keys}
    return next((by_name[name] for name in wanted if name in by_name), None)


def target_key(keys: Any, column: str | None) -> Any:
    if column is not None and column not in keys:
        raise ValueError(f"labels={column!r} is not a column. Choose from: {list(keys)}")
    return find_key(keys, TARGET_KEYS) if column is None else column


def split_sample(sample: Any, column: str | None) -> tuple[Any, Any]:
    """(input, target), with None for no target."""
    if isinstance(sample, Mapping):
        label = target_key(sample, column)
        rest = {
            key: value
            for key, value in sample.items()
            if key != label and str(key).lower() not in _BOOKKEEPING_KEYS
        }
        key = next(iter(rest)) if len(rest) == 1 else find_key(rest, INPUT_KEYS)
        tokens = "input_ids" in rest  # stays a dict, so that it is refused as text
        return rest if key is None or tokens else rest[key], sample.get(label)
    if isinstance(sample, tuple | list) and sample:
        bare_row = all(isinstance(item, numbers.Number) for item in sample)
        if not bare_row or (isinstance(sample, tuple) and len(sample) == 2):
            return sample[0], sample[1] if len(sample) > 1 else None
    return sample, None


def as_tensor(value: Any) -> Tensor:
    """Numbers in any container as a tensor, which may share their memory."""
    if isinstance(value, Tensor):
        dense = value.detach() if value.layout == torch.strided else value.detach().to_dense()
        if dense.is_complex():
            raise NotNumeric("complex numbers")
        return dense.as_subclass(Tensor)
    if isinstance(value, Image):
        return _image_tensor(value)
    if isinstance(value, Mapping):
        if "input_ids" in value or not value:
            raise NotNumeric("token ids (text)" if value else "no inputs")
        return torch.cat([as_tensor(item).reshape(-1).double() for item in value.values()])
    if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor | Image):
        return stack(value)
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
            array = array.astype(np.float64)
    except (ValueError, TypeError) as error:
        raise NotNumeric(f"ragged or non-numeric values ({type(value).__name__})") from error
    if array.dtype.kind not in "biuf":
        raise NotNumeric("text" if array.dtype.kind in "USO" else f"{array.dtype} values")
    if array.itemsize > 8 or (array.dtype.kind == "u" and array.itemsize > 1):
        array = array.astype(np.float64)
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W", "E"]))


def stack(samples: Any) -> Tensor:
    """One tensor from a list of samples, or from an array that already holds them."""
    if not isinstance(samples, list | tuple):
        return as_tensor(samples)
    tensors = [as_tensor(sample) for sample in samples]
    require_one_shape({tensor.shape for tensor in tensors})
    return torch.stack(tensors)


def require_one_shape(shapes: set[torch.Size]) -> None:
    if len(shapes) > 1:
        first, second, *_ = sorted(map(tuple, shapes))
        raise NotNumeric(f"ragged arrays (shapes {first} and {second})")


def _image_tensor(image: Image) -> Tensor:
    """Channels first, in [0, 1]."""
    if image.mode.startswith(("I", "F")):
        top = 1 if image.mode == "F" else 65535
        return torch.from_numpy(np.asarray(image, np.float32) / top)[None]
    if image.mode == "P":
        image = image.convert("RGBA")  # a palette with transparency cannot go straight to RGB
    grey = image.mode in ("1", "L", "LA")
    pixels = torch.from_numpy(np.array(image.convert("L" if grey else "RGB")))
    return (pixels[None] if grey else pixels.permute(2, 0, 1)).float().div_(255)
