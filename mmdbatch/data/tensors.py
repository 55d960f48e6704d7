"""Turn the numbers of one sample, or of many, into a tensor."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from PIL.Image import Image
from torch import Tensor

from ..support.devices import CPU


class Parts(tuple[Any, ...]):
    """An input of several fields, such as views or modalities."""


class NotNumeric(ValueError):
    def __init__(self, found: str) -> None:
        self.found = found
        super().__init__(
            f"The samples hold {found}, which cannot be compared as they are. Pass features=: "
            "an n×d array of embeddings, or a callable that turns a batch into one"
            + ('. Or pass features="tokens" to count the tokens' if "token" in found else "")
        )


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
        return torch.cat([_column(key, item) for key, item in value.items()])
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
    if samples and type(samples[0]) is Tensor:  # the usual case, which is many times quicker
        with suppress(RuntimeError, TypeError):
            return as_tensor(torch.stack(list(samples)))
    elif samples and isinstance(samples[0], np.ndarray | int | float):
        with suppress(NotNumeric):
            return as_tensor(samples)
    tensors = [as_tensor(sample) for sample in samples]
    require_one_shape({tensor.shape for tensor in tensors})
    return torch.stack(tensors)


def require_one_shape(shapes: set[torch.Size]) -> None:
    if len(shapes) > 1:
        first, second, *_ = sorted(map(tuple, shapes))
        raise NotNumeric(f"ragged arrays (shapes {first} and {second})")


def _column(key: Any, value: Any) -> Tensor:
    try:
        return as_tensor(value).reshape(-1).cpu().double()
    except NotNumeric as error:
        raise NotNumeric(f"{error.found} in {key!r}") from error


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


def on_host(samples: Any) -> tuple[Any, torch.device]:
    """The samples with their tensors on the host, and the device that the first was on."""
    if isinstance(samples, Tensor):
        return samples.cpu(), samples.device
    if type(samples) in (list, Parts) and samples and isinstance(samples[0], Tensor | Parts):
        moved, devices = zip(*map(on_host, samples), strict=True)
        return type(samples)(moved), devices[0]
    return samples, CPU
