"""Validation of the sampler's arguments and states."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..data.samples import NotNumeric, as_tensor
from ..support.arguments import check_int
from ..support.arrays import Ints
from ..support.ranks import Team
from ..support.storage import Digest


def resolve_shard(num_replicas: int | None, rank: int | None) -> tuple[int, int]:
    """Given one of the two, the process group supplies the other. Given neither, no sharding."""
    if (num_replicas is None and rank is None) or (num_replicas == 1 and rank is None):
        return 1, 0
    if num_replicas is not None:
        check_int("num_replicas", num_replicas, 1)
    if num_replicas is None or rank is None:
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                f"Got num_replicas={num_replicas!r} and rank={rank!r}. Without a process group, "
                "give both"
            )
        num_replicas = dist.get_world_size() if num_replicas is None else num_replicas
        rank = dist.get_rank() if rank is None else rank
    if check_int("rank", rank, 0) >= num_replicas:
        raise ValueError(f"rank must be from 0 to {num_replicas - 1}, but got {rank}")
    return int(num_replicas), int(rank)


def check_identity(saved: Mapping[str, Any], ours: Mapping[str, Any]) -> None:
    if saved["data"] != ours["data"]:
        raise ValueError(
            "This state was saved for different data: the samples, their order, the feature array "
            "or the labels have changed. Use the same data, or start afresh with set_epoch()"
        )
    for name, value in ours.items():
        if saved[name] != value:
            raise ValueError(
                f"This state was saved with {name}={saved[name]!r}, but the sampler has "
                f"{name}={value!r}. Use the same setting, or start afresh with set_epoch()"
            )


def check_same_on_all_ranks(settings: tuple[int, ...], team: Team) -> None:
    if team.size > 1:
        ours = int(Digest(settings).hex()[:12], 16)
        every = team.sum(torch.from_numpy(np.eye(team.size, dtype=np.int64)[team.rank] * ours))
        if (every != ours).any():
            raise RuntimeError(
                "The ranks differ in their dataset, epoch, seed or batch size. Give all the same, "
                "or pass share_solve=False if each rank has data of its own"
            )


def step_tensors(outputs: Any, targets: Any) -> tuple[Tensor, Tensor]:
    try:
        if isinstance(outputs, Mapping):
            outputs = outputs["logits"]
        outputs, targets = as_tensor(outputs), as_tensor(targets)
    except (NotNumeric, KeyError) as error:
        raise TypeError("observe() needs the outputs and the targets as tensors") from error
    if outputs.ndim == 0 or targets.ndim == 0 or not 0 < len(outputs) == len(targets):
        raise ValueError(
            f"observe() needs one row for each sample, but outputs has shape "
            f"{tuple(outputs.shape)} and targets {tuple(targets.shape)}. Pass the model's "
            "outputs, not the loss"
        )
    return outputs, targets.to(outputs.device)


def checked_indices(indices: Any, count: int, n: int) -> Ints:
    rows = np.asarray(indices.cpu() if isinstance(indices, Tensor) else indices)
    if rows.shape != (count,) or rows.dtype.kind not in "iu":
        raise ValueError(
            f"indices must be {count} integers, one for each row of outputs, but got "
            f"{rows.dtype} of shape {rows.shape}"
        )
    if rows.min() < 0 or rows.max() >= n:
        raise ValueError(
            f"indices must be from 0 to {n - 1}, but run from {rows.min()} to {rows.max()}. "
            "They count in the dataset that the sampler was given"
        )
    return rows.astype(np.int64)
