"""Which ranks share the batches, the solve and the residuals."""

from __future__ import annotations

import threading

import torch
import torch.distributed as dist

from ..planning.planner import Planner
from ..support.arguments import check_flag, check_int
from ..support.ranks import Team, group_size
from ..support.storage import Digest
from .consumer import Consumer

_ALONE = Team()


class Sharding:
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
        self._training_thread = this_thread()  # until observe() is called on another

    @property
    def sharded_elsewhere(self) -> bool:
        could_be = self.wanted is not False and self.replicas == 1 and not self.adapted
        return could_be and group_size() > 1

    def common_seed(self, drawn: int, consumer: Consumer) -> int:
        """Ranks that divide one stream of batches need one seed: the first rank's, or else 0.

        This is a collective, so it waits for the first batch: ranks may make samplers in turn.
        """
        if (team := self.solvers(consumer)).size > 1:
            return _of_each_rank(drawn, team)[0]
        return 0 if max(self.replicas, consumer.shards) > 1 and not consumer.dispatches else drawn

    def observers(self, with_indices: bool) -> Team:
        if self.replicas == 1 and not with_indices and not self.wanted:
            return _ALONE
        if with_indices and self.sharded_elsewhere:
            self.wanted = True  # so that all ranks solve on the same residuals
        team = self._team()
        if team.size < self.replicas:
            raise RuntimeError(
                "observe() on a sharded sampler needs all ranks to exchange residuals. Call "
                "torch.distributed.init_process_group for all of them, and leave share_solve on"
            )
        self._training_thread = this_thread()
        return team

    def require_training_thread(self, fetching: int) -> None:
        """Ranks that plan together during an epoch must do so on the thread that trains."""
        if fetching != self._training_thread:
            raise RuntimeError(
                "One thread fetches the batches and another trains, on several ranks. Fetch on the "
                "training thread, with the DataLoader's num_workers, or use rounds=1 and begin "
                "each epoch after the last. A plan's collectives would otherwise cross the model's"
            )

    def solvers(self, consumer: Consumer) -> Team:
        if consumer.dispatches:
            return Team()  # no other rank iterates
        if self.wanted is None and consumer.shards == group_size() > 1:
            return Team.world()  # each rank keeps its part of a stream that must be the same
        return self._team()

    def _team(self) -> Team:
        if group_size() == 1 or self.wanted is False:
            return Team()
        # All ranks join, on a device mesh too. Solved apart, their batches could overlap.
        return Team.world() if self.replicas > 1 or self.wanted else Team()


def check_same_on_all_ranks(planner: Planner, number: int, team: Team) -> None:
    """Compares settings and sizes. The features may differ between machines by rounding."""
    if team.size > 1:
        layout, weights = planner.layout, planner.weights and planner.weights.identity
        sizes = planner.samples.n, layout.n, layout.batch_size, layout.rounds
        ours = int(
            Digest(sizes, planner.seed, weights, planner.lengths is None, number).hex()[:12], 16
        )
        if len(set(_of_each_rank(ours, team))) > 1:
            raise RuntimeError(
                "The ranks differ in their dataset, epoch, seed, keep, rounds, weights, lengths or "
                "batch size. Give all the same, or pass share_solve=False if each has its own "
                "data. Ranks whose batches a wrapper of yours divides need the same number as seed="
            )


def deepest_fetch(fetches_ahead: int, team: Team) -> int:
    """Every rank plans a round when the loader that fetches furthest ahead needs it.

    Otherwise one rank would wait in the plan's collective while another waits in the model's.
    """
    return max(_of_each_rank(fetches_ahead, team))


def this_thread() -> int:
    """The main thread has the same number in every process."""
    return 0 if threading.current_thread() is threading.main_thread() else threading.get_ident()


def _of_each_rank(value: int, team: Team) -> list[int]:
    return team.gather(torch.tensor(value, device="cpu")).tolist()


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
