"""A loss that the sampler does not know: python examples/quantile_regression.py

With loss="gradient", the sampler balances the batches on the loss's own gradient. It favours no
sample, so the quantiles keep their coverage.
"""

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch import MMDBatchSampler

EPOCHS = 10
LEVELS = torch.tensor([0.1, 0.5, 0.9])


def pinball_loss(quantiles: Tensor, targets: Tensor) -> Tensor:
    over = targets[:, None] - quantiles
    return torch.maximum(LEVELS * over, (LEVELS - 1) * over).mean()


def main(rows: int = 25_000) -> None:
    torch.manual_seed(0)
    inputs, skewed_noise = torch.randn(rows, 4), torch.empty(rows).exponential_()
    targets = inputs[:, 0].sin() + inputs[:, 1].sigmoid() * skewed_noise
    held_out = rows // 5
    train_set = TensorDataset(inputs[held_out:], targets[held_out:])

    sampler = MMDBatchSampler(train_set, batch_size=128, keep=0.5, rounds=4)
    loader = DataLoader(train_set, batch_sampler=sampler)  # in place of shuffle=True

    model = nn.Sequential(nn.Linear(4, 64), nn.LayerNorm(64), nn.ReLU(), nn.Linear(64, len(LEVELS)))
    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, EPOCHS * len(loader))
    for _ in range(EPOCHS):
        for x, y in loader:
            quantiles = model(x)
            sampler.observe(quantiles, y, loss="gradient")  # before backward()
            optimizer.zero_grad()
            pinball_loss(quantiles, y).backward()
            optimizer.step()
            schedule.step()
    print(sampler)

    with torch.no_grad():
        coverage = (targets[:held_out, None] < model(inputs[:held_out])).float().mean(0)
    print("the share of the targets under each quantile:", *(f"{each:.3f}" for each in coverage))
    print(f"test error {(coverage - LEVELS).abs().max():.4f}")  # of the worst quantile's coverage


if __name__ == "__main__":
    main()
