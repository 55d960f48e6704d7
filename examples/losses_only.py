"""A model that gives only losses, on samples that are never read: python examples/losses_only.py

An autoencoder learns scikit-learn's digits. `features=None` and `scores=` fit any such model: a
detector, a diffusion model, or one with several heads.
"""

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch import MMDBatchSampler

EPOCHS = 60


class Autoencoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        encoder = nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 16)
        self.layers = nn.Sequential(*encoder, nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, 64))

    def forward(self, images: Tensor) -> Tensor:
        """Each image's loss."""
        return (self.layers(images) - images).square().mean(1)


def main() -> None:
    torch.manual_seed(0)
    images = torch.tensor(load_digits().data).float() / 16
    train_set, held_out = TensorDataset(images[:1536]), images[1536:]

    sampler = MMDBatchSampler(train_set, batch_size=32, keep=0.5, rounds=4, features=None)
    loader = DataLoader(train_set, batch_sampler=sampler)  # in place of shuffle=True
    print(sampler)

    model = Autoencoder()
    optimizer = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, EPOCHS * len(loader))
    for _ in range(EPOCHS):
        for (batch,) in loader:
            losses = model(batch)
            sampler.observe(scores=losses)
            optimizer.zero_grad()
            losses.mean().backward()
            optimizer.step()
            schedule.step()

    with torch.no_grad():  # the root of the mean squared error, for pixels from 0 to 1
        print(f"test error {model(held_out).mean().sqrt():.4f}")


if __name__ == "__main__":
    main()
