"""Which ranks share the plans and the feedback."""

import threading

import torch

from ..planning.cell_layout import CellLayout
from ..planning.planner import Planner
from ..support.ranks import Team, group_size
from ..support.storage import Digest
from .loader import Consumer
from .settings import Settings


def planning_team(settings: Settings, consumer: Consumer) -> Team:
    """Return the ranks that serve the first one's plans, since plans made apart could overlap."""
    if consumer.dispatches or settings.share_solve is False:
        return Team()  # with dispatch, no other rank iterates
    divided = settings.num_replicas > 1 or consumer.shards == group_size()
    return Team.world() if divided or settings.share_solve else Team()


def observing_team(settings: Settings) -> Team:
    """Return the ranks that exchange what they observe."""
    shares = settings.num_replicas > 1 if settings.share_solve is None else settings.share_solve
    team = Team.world() if shares else Team()
    if team.size < settings.num_replicas:
        raise RuntimeError(
            "observe() on a sharded sampler needs all ranks to exchange residuals. Call "
            "torch.distributed.init_process_group for all of them, and leave share_solve on"
        )
    return team


def is_sharded_elsewhere(settings: Settings) -> bool:
    """Say whether other code may be dividing the batches between several processes."""
    could_be = settings.num_replicas == 1 and settings.share_solve is not False
    return could_be and not settings.adapted and group_size() > 1


def agree(
    team: Team, settings: Settings, planner: Planner, epoch: int, fetches_ahead: int
) -> tuple[int, int]:
    """Check that the ranks' settings are alike. Return the first one's seed, and the deepest fetch.

    Every rank takes a round's plan when the loader that fetches furthest ahead needs it. Otherwise
    one rank would wait in the plan's collective while another waits in the model's.
    """
    if team.size == 1:
        return planner.seed, fetches_ahead
    layout, samples, weights = planner.layout, planner.samples, planner.weights
    sizes = samples.n, layout.n, layout.batch_size, layout.rounds, samples.lengths is None
    cells = (layout.digest, layout.table) if isinstance(layout, CellLayout) else None
    seed = None if settings.seed is None else planner.seed
    digest = int(Digest(sizes, cells, seed, weights and weights.identity, epoch).hex()[:12], 16)
    ours = [digest, planner.seed if seed is None else 0, fetches_ahead]
    digests, seeds, fetches = team.gather(torch.tensor(ours, device="cpu")).T.tolist()
    if len(set(digests)) > 1:
        raise RuntimeError(
            "The ranks differ in their dataset, epoch, seed, keep, rounds, weights, lengths, "
            "groups, max_tokens or batch size. Give all the same, or pass share_solve=False if "
            "each has its own data. Ranks whose batches a wrapper of yours divides need the same "
            "number as seed="
        )
    return seeds[0] if seed is None else seed, max(fetches)


def this_thread() -> int:
    """Return a number for this thread. The main thread has the same one in every process."""
    return 0 if threading.current_thread() is threading.main_thread() else threading.get_ident()


def require_one_thread(fetching: int, training: int) -> None:
    """Raise unless the ranks can take a plan in mid-epoch on the thread that trains."""
    if fetching != training:
        raise RuntimeError(
            "One thread fetches the batches and another trains, on several ranks. Fetch on the "
            "training thread, with the DataLoader's num_workers, or use rounds=1 and begin "
            "each epoch after the last. A plan's collectives would otherwise cross the model's"
        )
