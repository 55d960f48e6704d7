"""The adapters that know how long a run is say so if selection cannot pay in it."""

import warnings

import lightning
import pytest
import torch
import transformers
from helpers.framework_fits import Model
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch.integrations import MMDBatchSampler, for_lightning, for_transformers

X = torch.randn(128, 5, generator=torch.manual_seed(0))
Y = X[:, 1:4].argmax(1)


def with_lightning(sampler, epochs, steps, folder):
    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = Model(None)

        def train_dataloader(self):
            loader = DataLoader(TensorDataset(X, Y), batch_sampler=sampler)
            return for_lightning(self.trainer, loader)

        def training_step(self, batch):
            sampler.observe(outputs := self.model(batch[0]), batch[1])
            return cross_entropy(outputs, batch[1])

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.1)

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(max_epochs=epochs, max_steps=steps, accelerator="cpu", **quiet).fit(Task())


def with_transformers(sampler, epochs, steps, folder):
    arguments = transformers.TrainingArguments(
        str(folder),
        num_train_epochs=epochs or 1,
        max_steps=steps,
        per_device_train_batch_size=8,
        save_strategy="no",
        report_to=[],
        use_cpu=True,
    )
    rows = [{"inputs": x, "labels": y} for x, y in zip(X, Y, strict=True)]
    trainer = transformers.Trainer(Model(None), arguments, train_dataset=rows)
    for_transformers(trainer, sampler)
    trainer.train()


@pytest.mark.parametrize("fit", [with_lightning, with_transformers])
@pytest.mark.parametrize(
    ("options", "epochs", "steps", "fix"),
    [
        ({}, 3, -1, "Pass warmup=0"),
        ({}, None, 20, "Pass warmup=0"),
        ({}, None, 40, "lower max_steps"),
        ({}, 4, -1, None),
        ({"warmup": 0}, 1, -1, None),
        ({"keep": 1, "rounds": 1}, None, 5, None),
    ],
    ids=str,
)
def test_one_warning_names_the_fix(fit, options, epochs, steps, fix, tmp_path):
    sampler = MMDBatchSampler(X, 8, labels=Y, **{"keep": 0.5, "rounds": 4} | options)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        fit(sampler, epochs, steps, tmp_path)
    ours = [str(each.message) for each in told if "keep" in str(each.message)]
    assert len(ours) == (fix is not None) and all(fix in message for message in ours)
