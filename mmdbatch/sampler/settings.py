"""The sampler's arguments, checked once, and the planner that they make of a dataset."""

import os
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.distributed as dist

from ..data.extractors import named_fields
from ..data.per_sample import (
    check_budget,
    read_groups,
    read_lengths,
    read_weights,
    split_off_weights,
)
from ..data.reading import Samples, list_dataset, read_dataset
from ..data.tensors import NotNumeric
from ..kernel.functions import Kernel, as_kernel
from ..kernel.geometry import Geometry
from ..planning.cell_layout import in_cells
from ..planning.layout import Layout
from ..planning.planner import Planner
from ..solvers import Solver, as_solver
from ..support.arguments import check_flag, check_int, check_positive, check_share
from ..support.devices import as_device, check_device_name, plain_torch
from ..support.modes import mode_for
from ..support.randomness import checked_or_drawn
from ..support.storage import Cache


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `MMDBatchSampler`, apart from the data. An adapter replaces it."""

    batch_size: int
    keep: float
    rounds: int
    warmup: float
    max_tokens: float | None
    features: str | list[str] | None  # names, or what kind of thing was given
    labels: str | int | None  # likewise
    kernel: str | Kernel
    solver: str | Solver
    drop_last: bool
    seed: int | None  # None if it was drawn, so that a state's seed can take its place
    refresh_every: int
    device: str | torch.device | None
    num_replicas: int
    rank: int
    share_solve: bool | None
    background: bool
    cache_dir: str | os.PathLike[str] | None
    adapted: bool = False  # an adapter sees to the sharding, the epochs and the checkpoints
    dispatched: bool = False  # the first rank loads every rank's batches, as one

    @classmethod
    def checked(cls, lengths: Any, **given: Any) -> "Settings":
        """Raise if an argument is unfit, before any sample is read."""
        for name in ("batch_size", "rounds", "refresh_every"):
            given[name] = check_int(name, given[name], 1)
        for name in ("drop_last", "background"):
            given[name] = check_flag(name, given[name])
        if given["share_solve"] is not None:
            given["share_solve"] = check_flag("share_solve", given["share_solve"])
        if given["rounds"] > 1 and given["refresh_every"] > 1:
            raise ValueError(
                f"rounds={given['rounds']} solves several times in an epoch, but refresh_every="
                f"{given['refresh_every']} asks for fewer solves than epochs. Leave one of them out"
            )
        given["keep"] = check_share("keep", given["keep"])
        given["warmup"] = check_positive("warmup", given["warmup"], or_zero=True)
        given["max_tokens"] = check_budget(given["max_tokens"], lengths)
        given["num_replicas"], given["rank"] = _shard(given["num_replicas"], given["rank"])
        for name in ("features", "labels"):  # an array or a model must not be kept alive
            if not (
                isinstance(given[name], str | int | None)
                or (name == "features" and named_fields(given[name]))
            ):
                given[name] = "a callable" if callable(given[name]) else "an array"
        as_kernel(given["kernel"]), as_solver(given["solver"])
        check_device_name(given["device"])
        return cls(**given)

    def layout(self, samples: Samples) -> Layout:
        """Return how an epoch over these samples is cut into rounds and batches."""
        if not (size := round(self.keep * samples.n)):
            raise ValueError(f"keep={self.keep} leaves none of the {samples.n} samples. Raise it")
        plain = Layout(size, self.batch_size, self.drop_last, self.num_replicas, self.rounds)
        return in_cells(plain, samples, self.max_tokens)


def _shard(num_replicas: int | None, rank: int | None) -> tuple[int, int]:
    """Given one of the two, ask the process group for the other. Given neither, do not shard."""
    if rank is None and num_replicas in (None, 1):
        return 1, 0
    if num_replicas is None or rank is None:
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                f"Got num_replicas={num_replicas!r} and rank={rank!r}. Without a process group, "
                "give both"
            )
        num_replicas = dist.get_world_size() if num_replicas is None else num_replicas
        rank = dist.get_rank() if rank is None else rank
    if check_int("num_replicas", num_replicas, 1) <= check_int("rank", rank, 0):
        raise ValueError(f"rank must be from 0 to {num_replicas - 1}, but got {rank}")
    return int(num_replicas), int(rank)


@plain_torch()
def make_planner(
    settings: Settings,
    data: Any,
    features: Any,
    labels: Any,
    weights: Any,
    lengths: Any,
    groups: Any,
) -> tuple[Planner, Any]:
    """Read the dataset. Also return it without the columns that are no inputs."""
    seed, known_groups = checked_or_drawn(settings.seed), read_groups(data, groups)
    known_lengths = read_lengths(data, lengths, settings.max_tokens)
    data, weights, labels = split_off_weights(data, weights, labels)
    try:
        if features is None:
            samples, geometry = list_dataset(data, labels), None
        else:
            cache, device = Cache(settings.cache_dir), as_device(settings.device)
            found, samples = read_dataset(
                data, features, labels, cache, leave_out=(lengths, groups)
            )
            mode = mode_for(*found.matrix.shape, signals=found.signals, rounds=settings.rounds)
            given = as_kernel(settings.kernel), settings.batch_size, device, cache, mode
            geometry = Geometry.of(found, samples.targets, *given)
        samples = replace(
            samples,
            lengths=known_lengths,
            groups=known_groups,
            weights=read_weights(weights, samples.n, samples.targets),
        )
        (layout := settings.layout(samples)).warn_if_too_small()
        solver = as_solver(settings.solver)
        geometry = geometry and geometry.with_batch_size(layout.batch_size)
        return Planner(samples, geometry, layout, solver, seed, settings.warmup), data
    except (NotNumeric, MemoryError) as error:  # only the sampler has this way out
        way_out = "Or pass features=None, which selects and groups by length but does not balance"
        error.args = (f"{error}. {way_out}",)
        raise
