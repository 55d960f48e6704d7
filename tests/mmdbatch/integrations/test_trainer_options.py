"""The Trainer's grouping by length and its checkpoints in mid-step, and the adapters' logs."""

import dataclasses

import numpy as np
import pytest
import torch
import transformers as tf
from datasets import Dataset
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from mmdbatch.integrations import MMDBatchSampler, for_lightning, for_transformers

N = 96
LENGTHS = np.random.default_rng(0).choice([3, 9, 27], N).tolist()
FIELDS = {field.name for field in dataclasses.fields(tf.TrainingArguments)}
GROUPED = {"train_sampling_strategy": "group_by_length"}
GROUPED = GROUPED if set(GROUPED) <= FIELDS else {"group_by_length": True}


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


class Model(torch.nn.Embedding):
    def __init__(self, rows_for_each=1):
        torch.manual_seed(0)
        super().__init__(N, 3)
        self.seen, self.rows_for_each = [], rows_for_each

    def forward(self, row, labels, input_ids=None):
        self.seen.append(row.tolist())
        logits = super().forward(row)
        loss = cross_entropy(logits, labels)
        return {"loss": loss, "logits": logits.repeat(self.rows_for_each, 1)}


def collate(samples):
    return {key: torch.tensor([sample[key] for sample in samples]) for key in ("row", "labels")}


def trainer_of(columns, model=None, **options):
    data = Dataset.from_dict({"row": range(N), "labels": np.arange(N) % 3, **columns})
    quiet = {"use_cpu": True, "report_to": [], "save_strategy": "no", "disable_tqdm": True}
    arguments = tf.TrainingArguments("out", per_device_train_batch_size=8, **quiet | options)
    return tf.Trainer(model or Model(), arguments, collate, data)


def make(**options):
    return MMDBatchSampler(range(N), 8, features=None, seed=0, **options)


@pytest.mark.parametrize(
    ("columns", "own"),
    [
        ({"length": LENGTHS}, None),
        ({"input_ids": [[1] * length for length in LENGTHS]}, None),
        ({"length": [1, 2] * (N // 2)}, LENGTHS),
        ({}, LENGTHS),
    ],
)
def test_the_sampler_groups_by_the_trainers_lengths_or_its_own(columns, own):
    trainer, expected = trainer_of(columns, **GROUPED), make(lengths=LENGTHS)
    for_transformers(trainer, make(lengths=own))
    trainer.train()
    assert trainer.model.seen == [batch for _ in range(3) for batch in expected]
    assert 1 <= trainer.state.log_history[-1]["mmdbatch/padding"] < 1.3


def test_without_lengths_the_error_shows_the_line_to_write():
    with pytest.raises(ValueError, match=r"MMDBatchSampler\(dataset, 8, lengths=lambda"):
        for_transformers(trainer_of({}, **GROUPED), make())


@pytest.mark.skipif("enable_jit_checkpoint" not in FIELDS, reason="this Trainer has none")
@pytest.mark.parametrize(("stop_at", "together"), [(11, 1), (12, 1), (17, 1), (5, 2)])
def test_a_checkpoint_before_the_optimizers_step_repeats_that_step(stop_at, together):
    def run(stop=False, checkpoint=None):
        trainer = trainer_of({}, enable_jit_checkpoint=stop, gradient_accumulation_steps=together)

        def request(*_):
            for callback in trainer.callback_handler.callbacks:
                if hasattr(callback, "jit_manager") and trainer.state.global_step == stop_at:
                    callback.jit_manager.is_checkpoint_requested = True

        trainer.model.register_forward_hook(request)
        for_transformers(trainer, make())
        trainer.train(checkpoint)
        return trainer.model.seen

    run(stop=True)
    assert run(checkpoint=f"out/checkpoint-{stop_at}") == run()[stop_at * together :]


def test_two_rows_for_each_sample_are_reported_with_the_way_out():
    for_transformers(trainer := trainer_of({}, Model(2)), make(keep=0.5, warmup=0))
    with pytest.warns(UserWarning, match=r"16 rows for a batch of 8.*pairs.*feedback=False"):
        trainer.train()


def test_the_trainer_logs_the_stats():
    for_transformers(trainer := trainer_of({}, logging_steps=4), make())
    assert {"epoch", "mmdbatch/served"} <= trainer.train().metrics.keys()
    assert [log["mmdbatch/served"] for log in trainer.state.log_history[:4]] == [32, 64, 96, 32]


def test_lightning_logs_the_stats():
    import lightning
    import pandas as pd

    class Task(lightning.LightningModule):
        def train_dataloader(self):
            loader = DataLoader(TensorDataset(torch.arange(N)), batch_sampler=make())
            return for_lightning(self.trainer, loader)

        def training_step(self, batch):
            return self.weight.sum()

        def configure_optimizers(self):
            return torch.optim.SGD([self.weight], 0.1)

    task, logger = Task(), lightning.pytorch.loggers.CSVLogger(".")
    task.weight = torch.nn.Parameter(torch.ones(1))
    options = {"enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    lightning.Trainer(max_epochs=2, logger=logger, log_every_n_steps=10, **options).fit(task)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert logged["mmdbatch/served"].dropna().tolist() == [80, 96, 64, 96]


def test_lightning_logs_the_stats_at_the_steps_of_the_loss_under_two_optimizers():
    import lightning
    import pandas as pd

    class Task(lightning.LightningModule):
        def train_dataloader(self):
            loader = DataLoader(TensorDataset(torch.arange(N)), batch_sampler=make())
            return for_lightning(self.trainer, loader)

        def training_step(self, batch):
            self.log("loss", self.weight.sum())
            for optimizer in self.optimizers():
                optimizer.step()

        def configure_optimizers(self):
            return [torch.optim.SGD([self.weight], 0.1) for _ in range(2)]

    task, logger = Task(), lightning.pytorch.loggers.CSVLogger(".")
    task.weight, task.automatic_optimization = torch.nn.Parameter(torch.ones(1)), False
    options = {"enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    lightning.Trainer(max_epochs=1, logger=logger, log_every_n_steps=4, **options).fit(task)
    logged = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    steps = [logged["step"][logged[name].notna()].tolist() for name in ("loss", "mmdbatch/served")]
    assert steps == [[3, 7, 11]] * 2
