"""One pass over data that can only be streamed: python -m examples.stream"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset

from mmdbatch import MMDBuffer

BATCH_SIZE, STEPS = 100, 600


def draw(count: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Points in a cube, and on which side of a wavy surface each lies."""
    points = 2 * torch.rand(count, 3, generator=generator) - 1
    return points, ((4 * points[:, 0]).sin() * (4 * points[:, 1]).sin() > points[:, 2]).long()


class Points(IterableDataset[tuple[Tensor, Tensor]]):
    """Stands for shards on a disk or a server. It has no length and no indices."""

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        generator = torch.Generator().manual_seed(0)
        for _ in range(STEPS):
            yield from zip(*draw(BATCH_SIZE, generator), strict=True)


def main() -> None:
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(3, 64),
        nn.LayerNorm(64),
        nn.ReLU(),
        nn.Linear(64, 64),
        nn.ReLU(),
        nn.Linear(64, 2),
    )
    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=STEPS)
    loader = DataLoader(MMDBuffer(Points(), BATCH_SIZE), BATCH_SIZE)  # the only changed line
    for points, sides in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(points), sides).backward()
        optimizer.step()
        schedule.step()
    points, sides = draw(20_000, torch.Generator().manual_seed(1))
    print(f"test error {(model(points).argmax(1) != sides).float().mean():.4f}")


if __name__ == "__main__":
    main()
