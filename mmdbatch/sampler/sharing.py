"""Which ranks share the batches, the solve and the residuals."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
import torch.distributed as dist

from ..planning.planner import Plan
from ..support.arguments import check_flag, check_int
from ..support.arrays import Ints
from ..support.ranks import Team, group_size
from ..support.storage import Digest
from .consumer import Consumer

_ALONE = Team()


class Sharing:
    """Owns this sampler's place among the ranks."""

    def __init__(
        self,
        num_replicas: int | None,
        rank: int | None,
        share_solve: bool | None,
        *,
        adapted: bool = False,
        dispatched: bool = False,
    ) -> None:
        self.replicas, self.rank = _resolve_shard(num_replicas, rank)
        self.wanted = None if share_solve is None else check_flag("share_solve", share_solve)
        self.adapted = adapted  # an adapter sees to the sharding, the epochs and the checkpoints
        self.dispatched = dispatched  # the first rank loads every rank's batches, as one

    @property
    def sharded_elsewhere(self) -> bool:
        could_be = self.wanted is not False and self.replicas == 1 and not self.adapted
        return could_be and group_size() > 1

    def observers(self, with_indices: bool) -> Team:
        if self.replicas == 1 and not with_indices and not self.wanted:
            return _ALONE
        if with_indices and self.sharded_elsewhere:
            self.wanted = True  # or each rank would solve on other residuals
        team = self._team()
        if team.size < self.replicas:
            raise RuntimeError(
                "observe() on a sharded sampler needs all ranks to exchange residuals. Call "
                "torch.distributed.init_process_group for all of them, and leave share_solve on"
            )
        return team

    def solvers(self, consumer: Consumer) -> Team:
        if consumer.dispatches:
            return Team()  # no other rank iterates
        if self.wanted is None and consumer.shards == group_size() > 1:
            return Team.world()  # each rank keeps its part of a stream that must be the same
        return self._team()

    def _team(self) -> Team:
        if group_size() == 1 or self.wanted is False:
            return Team()
        # On a mesh too: ranks that solved alone could round differently, and then overlap.
        return Team.world() if self.replicas > 1 or self.wanted else Team()


def check_same_on_all_ranks(settings: tuple[object, ...], team: Team) -> None:
    if team.size > 1:
        ours = int(Digest(settings).hex()[:12], 16)
        every = team.sum(torch.from_numpy(np.eye(team.size, dtype=np.int64)[team.rank] * ours))
        if (every != ours).any():
            raise RuntimeError(
                "The ranks differ in their dataset, epoch, seed, keep, rounds, weights or batch "
                "size. Give all the same, or pass share_solve=False if each rank has its own data"
            )


def from_first_rank(solve: Callable[[], Plan], size: int, n: int, team: Team) -> Plan:
    """The first rank's plan of `size` of the `n` samples, on every rank."""
    if team.size == 1:
        return solve()

    def packed() -> Ints:
        plan = solve()
        rates = np.full(n, np.nan, np.float32) if plan.rates is None else plan.rates
        return np.concatenate([plan.order, [plan.converged], rates.view(np.int32)])

    order, converged, bits = np.split(team.agree(packed, size + 1 + n), [size, size + 1])
    rates = bits.astype(np.int32).view(np.float32)
    return Plan(order.copy(), None if np.isnan(rates[0]) else rates, bool(converged[0]))


def _resolve_shard(num_replicas: int | None, rank: int | None) -> tuple[int, int]:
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
