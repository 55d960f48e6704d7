"""Models and optimisers."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn


class Classifier(nn.Module):
    """Takes uint8 images. Grey ones are scaled to [0, 1], and colour ones to [−1, 1]."""

    def __init__(self, body: nn.Module, width: int, n_classes: int) -> None:
        super().__init__()
        self.body, self.head = body, nn.Linear(width, n_classes)

    def embed(self, images: Tensor) -> Tensor:
        return self.body(images / 255 if images.shape[1] == 1 else images / 127.5 - 1)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.embed(images))


def make_model(name: str, shape: tuple[int, ...], n_classes: int) -> Classifier:
    channels, height, width = shape
    if name == "mlp":
        body = nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), 256), nn.ReLU())
        return Classifier(body, 256, n_classes)
    if name == "cnn":
        flat = 32 * math.ceil(height / 4) * math.ceil(width / 4)
        layers = [*_halving(channels, 16), *_halving(16, 32), nn.Flatten(), nn.Linear(flat, 64)]
        return Classifier(nn.Sequential(*layers, nn.ReLU()), 64, n_classes)
    from torchvision.models import resnet18

    net = resnet18()
    net.fc = nn.Identity()
    if name == "resnet18-cifar":
        net.conv1, net.maxpool = nn.Conv2d(channels, 64, 3, 1, 1, bias=False), nn.Identity()
    elif channels != 3:
        net.conv1 = nn.Conv2d(channels, 64, 7, 2, 3, bias=False)
    net.to(memory_format=torch.channels_last)  # a sixth quicker on a CPU
    return Classifier(net, 512, n_classes)


def _halving(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]


def make_optimizer(name: str, parameters: Iterable[Tensor], lr: float) -> torch.optim.Optimizer:
    """WSGD and WMSGD as in the paper's code: weight decay 1e-4, without and with momentum 0.9."""
    if name == "adam":
        return torch.optim.Adam(parameters, lr, fused=True)
    decay, momentum = 0 if name == "sgd" else 1e-4, 0.9 if name == "wmsgd" else 0
    return torch.optim.SGD(parameters, lr, momentum, weight_decay=decay)
