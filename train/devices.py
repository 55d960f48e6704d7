"""The device that trains, and the data that is kept on it."""

from __future__ import annotations

from typing import Any

import torch
from torch.utils.data import TensorDataset

from mmdbatch.support.devices import CPU, as_device
from mmdbatch.support.ranks import group_size

_DATA_SHARE = 0.25  # of the device's memory; the rest is for the model and the sampler
_UNKNOWN_MEMORY = 4 * 2**30


def training_device(name: str) -> torch.device:
    if name == "auto" and torch.cuda.is_available():
        name = "cuda"
    elif name == "auto":  # several processes cannot share MPS
        name = "mps" if torch.backends.mps.is_available() and group_size() == 1 else "cpu"
    return as_device(name) or CPU


def described(device: torch.device) -> str:
    module = getattr(torch, device.type, None)
    if module is None or not hasattr(module, "get_device_name"):
        return str(device)
    return f"{device} ({module.get_device_name(device)})"


def kept_on(device: torch.device, dataset: Any) -> Any:
    """A copy on the device, if the data set is in memory and fits there. Else it stays as it is."""
    if not isinstance(dataset, TensorDataset):
        return dataset
    if sum(each.nbytes for each in dataset.tensors) > _DATA_SHARE * _memory(device):
        return dataset
    return TensorDataset(*(each.to(device) for each in dataset.tensors))


def _memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    return torch.mps.recommended_max_memory() if device.type == "mps" else _UNKNOWN_MEMORY
