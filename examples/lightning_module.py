"""The same in Lightning: python examples/lightning_module.py [DATA_FOLDER]"""

import sys
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from torchvision import datasets, transforms

from mmdbatch.integrations import MMDBatchSampler, for_lightning


class Task(lightning.LightningModule):
    def __init__(self, train_set: Any) -> None:
        super().__init__()
        layers = nn.Conv2d(1, 32, 5, 3), nn.BatchNorm2d(32), nn.ReLU(), nn.Flatten()
        self.model, self.train_set = nn.Sequential(*layers, nn.Linear(2048, 10)), train_set
        self.sampler = MMDBatchSampler(train_set, batch_size=128, keep=0.5, rounds=4)

    def train_dataloader(self) -> Any:
        return for_lightning(self.trainer, DataLoader(self.train_set, batch_sampler=self.sampler))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        outputs = self.model(batch[0])
        self.sampler.observe(outputs, batch[1])
        return nn.functional.cross_entropy(outputs, batch[1])

    def test_step(self, batch: list[Tensor]) -> None:
        self.log("error", (self.model(batch[0]).argmax(1) != batch[1]).float().mean())

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.parameters())
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.003, steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def main(root: str = "data") -> None:
    task = Task(datasets.MNIST(root, download=True, transform=transforms.ToTensor()))
    test_set = datasets.MNIST(root, train=False, transform=transforms.ToTensor())
    trainer = lightning.Trainer(max_epochs=6, default_root_dir="runs")
    trainer.fit(task)
    (result,) = trainer.test(task, DataLoader(test_set, 500), verbose=False)
    print(f"test error {result['error']:.4f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
