"""A regression on a table: python examples/table_regression.py

The table is Friedman's first problem, which scikit-learn generates, so nothing is downloaded.
"""

import torch
from sklearn.datasets import make_friedman1
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch import MMDBatchSampler

EPOCHS = 10


def main(rows: int = 25_000) -> None:
    torch.manual_seed(0)
    inputs, targets = (torch.tensor(part).float() for part in make_friedman1(rows, random_state=0))
    inputs, targets = (inputs - inputs.mean(0)) / inputs.std(0), targets[:, None] / targets.std()
    held_out = rows // 5
    train_set = TensorDataset(inputs[held_out:], targets[held_out:])

    sampler = MMDBatchSampler(train_set, batch_size=128, keep=0.5, rounds=4)
    loader = DataLoader(train_set, batch_sampler=sampler)  # in place of shuffle=True
    print(sampler)

    hidden = nn.Linear(10, 128), nn.LayerNorm(128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()
    model = nn.Sequential(*hidden, nn.Linear(128, 1))
    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, EPOCHS * len(loader))
    for _ in range(EPOCHS):
        for x, y in loader:
            predictions = model(x)
            sampler.observe(predictions, y, loss="mse")
            optimizer.zero_grad()
            nn.functional.mse_loss(predictions, y).backward()
            optimizer.step()
            schedule.step()

    with torch.no_grad():  # the root of the mean squared error, as a share of the targets' spread
        error = nn.functional.mse_loss(model(inputs[:held_out]), targets[:held_out]).sqrt()
    print(f"test error {error:.4f}")


if __name__ == "__main__":
    main()
