"""The samplers that ours is compared with. An epoch of each holds `size` samples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import BatchSampler, WeightedRandomSampler

from mmdbatch.support.arrays import Floats, Ints, stratified
from mmdbatch.support.randomness import seeded


@dataclass
class _Baseline:
    n: int
    size: int
    batch_size: int
    seed: int = 0
    epoch: int = 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return -(-self.size // self.batch_size)


@dataclass
class RandomSampler(_Baseline):
    """Shuffled batches, or stratified ones if given `classes`. Ranks get equal shares."""

    classes: Ints | None = None
    replicas: int = 1
    rank: int = 0

    def __len__(self) -> int:
        return -(-self.size // (self.batch_size * self.replicas))

    def __iter__(self) -> Iterator[list[int]]:
        rng = seeded(self.seed, self.epoch)
        order = rng.permutation(self.n)[: self.size]
        steps, left = divmod(self.size, self.batch_size * self.replicas)
        short = [len(part) for part in np.array_split(order[:left], self.replicas) if left]
        sizes = np.array([self.batch_size] * (steps * self.replicas) + short)
        if self.classes is not None:
            batch = stratified(self.classes[order], sizes, steps * self.replicas, rng)
            order = order[np.argsort(batch, kind="stable")]
        batches = np.split(order, np.cumsum(sizes))[:-1]
        for rows, first in zip(
            batches[self.rank :: self.replicas], batches[:: self.replicas], strict=True
        ):
            yield [*rows.tolist(), *first[: len(first) - len(rows)].tolist()]


@dataclass
class WeightedDraws(RandomSampler):
    """torch's WeightedRandomSampler, which draws with replacement."""

    weights: Floats = field(kw_only=True)

    def __iter__(self) -> Iterator[list[int]]:
        seed = int(seeded(self.seed, self.epoch, self.rank).integers(2**63))
        count, generator = -(-self.size // self.replicas), torch.Generator().manual_seed(seed)
        draws = WeightedRandomSampler(self.weights.tolist(), count, generator=generator)
        return iter(BatchSampler(draws, self.batch_size, drop_last=False))


@dataclass
class LossPruner(_Baseline, ABC):
    """A rule that picks each round's samples by their last loss. Unseen ones count as high.

    Rounds vary in length, so they run on across epochs. That gives every sampler the same steps.
    """

    epochs: int = 1

    def __post_init__(self) -> None:
        self.losses = np.full(self.n, np.inf)
        self._weights: Floats = np.ones(self.n)
        self._waiting: Ints = np.empty(0, np.int64)

    @abstractmethod
    def _round(self, rng: np.random.Generator, done: float) -> tuple[Ints, Floats]:
        """The samples of one round, and a weight for the loss of each of the n."""

    def __iter__(self) -> Iterator[list[int]]:
        rng = seeded(self.seed, self.epoch)
        for first in range(0, self.size, self.batch_size):
            count = min(self.batch_size, self.size - first)
            while len(self._waiting) < count:
                chosen, self._weights = self._round(rng, self._done(first))
                self._waiting = np.append(self._waiting, rng.permutation(chosen))
            rows, self._waiting = np.split(self._waiting, [count])
            yield rows.tolist()

    def _done(self, served: int) -> float:
        return (self.epoch + served / self.size) / self.epochs

    def mean_loss(self, losses: Tensor, rows: list[int]) -> Tensor:
        """Record each sample's loss, and return the loss to descend on."""
        self.losses[rows] = losses.detach().cpu().numpy()
        return (losses * torch.from_numpy(self._weights[rows]).to(losses)).mean()

    def state_dict(self) -> dict[str, Any]:
        arrays = {"losses": self.losses, "weights": self._weights, "waiting": self._waiting}
        return {name: torch.tensor(array) for name, array in arrays.items()}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self.losses, self._weights = state["losses"].numpy(), state["weights"].numpy()
        self._waiting = state["waiting"].numpy()


@dataclass
class InfoBatch(LossPruner):
    """Qin et al., ICLR 2024: drop the share `prune` of the samples under the mean loss.

    The loss of the others under the mean is scaled up to make up for them. The last eighth of
    training uses every sample.
    """

    prune: float = 0.5
    _ANNEAL_FROM = 7 / 8

    def _round(self, rng: np.random.Generator, done: float) -> tuple[Ints, Floats]:
        seen, weights = np.isfinite(self.losses), np.ones(self.n)
        if done >= self._ANNEAL_FROM or not seen.any():
            return np.arange(self.n), weights
        easy = rng.permutation(np.flatnonzero(self.losses < self.losses[seen].mean()))
        weights[easy] = 1 / (1 - self.prune)
        chosen = np.delete(np.arange(self.n), easy[: int(self.prune * len(easy))])
        until_annealing = (self._ANNEAL_FROM - done) * self.epochs * self.size
        return rng.permutation(chosen)[: int(until_annealing) + 1], weights


class OrderDP(LossPruner):
    """The rule of shengze-xu/OrderDP: of a uniform 80 %, keep those of highest loss."""

    def _round(self, rng: np.random.Generator, done: float) -> tuple[Ints, Floats]:
        drawn = rng.permutation(self.n)[: max(int(0.8 * self.n), self.size)]
        return drawn[np.argsort(-self.losses[drawn], kind="stable")[: self.size]], np.ones(self.n)
