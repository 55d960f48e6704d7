"""A plain torchvision loop: python examples/torchvision_loop.py [DATA_FOLDER]"""

import sys

import torch
from torch import nn
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from mmdbatch import MMDBatchSampler

EPOCHS = 6


def block(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, 2, 1), nn.BatchNorm2d(outputs), nn.ReLU())


def main(root: str = "data") -> None:
    augment = transforms.Compose([transforms.RandomCrop(28, padding=2), transforms.ToTensor()])
    train_set = datasets.MNIST(root, download=True, transform=augment)
    test_set = datasets.MNIST(root, train=False, transform=transforms.ToTensor())

    sampler = MMDBatchSampler(train_set, batch_size=128, keep=0.5, rounds=4)
    loader = DataLoader(train_set, batch_sampler=sampler)  # in place of shuffle=True
    print(sampler)

    model = nn.Sequential(
        block(1, 16), block(16, 32), block(32, 64), nn.Flatten(), nn.Linear(1024, 10)
    )
    optimizer = torch.optim.SGD(model.parameters(), 0.1, 0.9, weight_decay=5e-4)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, EPOCHS * len(loader))
    for _ in range(EPOCHS):
        for images, labels in loader:
            outputs = model(images)
            sampler.observe(outputs, labels)
            optimizer.zero_grad()
            nn.functional.cross_entropy(outputs, labels).backward()
            optimizer.step()
            schedule.step()

    model.eval()
    with torch.no_grad():
        wrong = sum(int((model(x).argmax(1) != y).sum()) for x, y in DataLoader(test_set, 500))
    print(f"test error {wrong / len(test_set):.4f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
