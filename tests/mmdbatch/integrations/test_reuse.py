"""Position, resume and reuse under each adapter."""

import contextlib
import logging

import lightning
import numpy as np
import pytest
import torch
from accelerate import Accelerator
from helpers.batches import flat
from helpers.framework_fits import Killed
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset
from transformers import Trainer, TrainingArguments

from mmdbatch.integrations import (
    MMDBatchSampler,
    for_accelerate,
    for_fabric,
    for_lightning,
    for_transformers,
)

pytestmark = pytest.mark.filterwarnings(
    "ignore::FutureWarning", "error:.*(observe|mmdbatch)\\b.*:UserWarning"
)
X = torch.randn(96, 4, generator=torch.Generator().manual_seed(0))
Y = X[:, :3].argmax(1)
DATA = TensorDataset(X, Y, torch.arange(96))


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.ERROR)


def make(batch_size=8, keep=0.5):
    return MMDBatchSampler(X, batch_size, labels=Y, keep=keep, seed=0)


class Task(lightning.LightningModule):
    """It makes a new sampler for each loader, unless it is given one."""

    def __init__(self, sampler=None, beside=None, observe=True, kill_at=None, **options):
        super().__init__()
        torch.manual_seed(0)
        self.model, self.lr, self.seen = torch.nn.Linear(4, 3), 0.1, []
        self.given, self.beside, self.options = sampler, beside, options
        self.observes, self.kill_at = observe, kill_at

    def train_dataloader(self):
        self.sampler = self.given or make(**self.options)
        loader = for_lightning(self.trainer, DataLoader(DATA, batch_sampler=self.sampler))
        return [loader, self.beside] if self.beside else loader

    def training_step(self, batch):
        if len(self.seen) == self.kill_at:
            raise Killed
        x, y, rows = batch[0] if self.beside else batch
        self.seen.append(rows.tolist())
        outputs = self.model(x)
        if self.observes:
            self.sampler.observe(outputs, y)
        return cross_entropy(outputs, y)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.lr)


def lightning_trainer(save=None, **options):
    savers = [] if save is None else [ModelCheckpoint(".", "{step}", save_top_k=-1, **save)]
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(
        accelerator="cpu", enable_checkpointing=bool(savers), callbacks=savers, **quiet, **options
    )


def fit(task, checkpoint=None, **options):
    with contextlib.suppress(Killed):
        lightning_trainer(**options).fit(task, ckpt_path=checkpoint)
    return task.seen


@pytest.mark.parametrize("task", [{"keep": 1, "observe": False}, {}], ids=str)
@pytest.mark.parametrize(
    ("limits", "save"),
    [
        ({"max_steps": 36}, {}),
        ({"max_epochs": 9, "limit_train_batches": 4}, {}),
        ({"max_steps": 36, "limit_train_batches": 1}, {}),
        ({"max_steps": 36}, {"every_n_train_steps": 8}),
    ],
    ids=str,
)
def test_lightning_resumes_under_any_limit(limits, save, task):
    whole = fit(Task(**task), **limits)
    fit(Task(**task, kill_at=26), save=save, **limits)
    assert fit(Task(**task), "step=24.ckpt", **limits) == whole[24:]
    assert len(set(map(tuple, whole))) == 36


@pytest.mark.parametrize("observe", [False, True])
def test_a_loader_that_lightning_cycles_moves_on_and_resumes(observe):
    task = {"beside": DataLoader(range(20)), "observe": observe, "keep": 0.5 if observe else 1}
    whole = fit(Task(**task), max_epochs=2)
    assert len(set(map(tuple, whole))) == 40 and len(set(flat(whole[:12]))) == 96
    fit(Task(**task, kill_at=29), save={"every_n_train_steps": 27}, max_epochs=2)
    assert fit(Task(**task), "step=27.ckpt", max_epochs=2) == whole[27:]


@pytest.mark.parametrize("once", [False, True])
def test_a_fit_after_lr_find_starts_afresh(once):
    task, trainer = Task(make() if once else None), lightning_trainer(max_epochs=4)
    Tuner(trainer).lr_find(task, num_training=23, update_attr=False)
    task.seen.clear()
    trainer.fit(task)
    assert task.seen == fit(Task(), max_epochs=4)


@pytest.mark.parametrize("same_trainer", [False, True])
def test_a_second_fit_of_a_module_keeps_the_feedback(same_trainer):
    task, trainer = Task(), lightning_trainer(max_epochs=3)
    trainer.fit(task)
    trainer.fit_loop.max_epochs = 5
    (trainer if same_trainer else lightning_trainer(max_epochs=2)).fit(task)
    assert task.seen == fit(Task(), max_epochs=5)


def test_a_sampler_starts_afresh_for_another_module():
    sampler = make()
    assert fit(Task(sampler), max_epochs=4) == fit(Task(sampler), max_epochs=4)


@pytest.mark.parametrize("task", [{"keep": 1, "observe": False}, {}], ids=str)
def test_hooks_may_measure_and_peek_at_the_training_loader(task):
    class Curious(Task):
        def on_train_epoch_start(self):
            assert len(self.train_dataloader()) == len(self.sampler)
            next(iter(self.trainer.train_dataloader))

    assert fit(Curious(**task), max_epochs=4) == fit(Task(**task), max_epochs=4)


def test_overfit_batches_repeats_the_same_batches():
    seen = fit(Task(), overfit_batches=2, max_epochs=4)
    assert seen == seen[:2] * 4


def test_lightning_resumes_with_another_batch_size():
    fit(Task(), max_epochs=2, save={})
    task = Task(batch_size=4)
    with pytest.warns(UserWarning, match="batch_size=8, not 4"):
        assert len(fit(task, "step=12.ckpt", max_epochs=3)) == 12
    assert task.sampler.epoch == 3 and task.sampler.headroom is not None


def prepared(framework, sampler):
    loader = DataLoader(DATA, batch_sampler=sampler)
    if framework == "fabric":
        return for_fabric(lightning.Fabric(accelerator="cpu"), loader)
    return for_accelerate(Accelerator(cpu=True), loader)


@pytest.mark.parametrize("framework", ["accelerate", "fabric"])
def test_a_peek_costs_no_epoch_but_a_loop_that_breaks_moves_on(framework):
    sampler, plain = make(keep=1), make(keep=1)
    loader = prepared(framework, sampler)
    next(iter(loader)), next(iter(loader))
    seen = [rows.tolist() for _ in range(sampler.epoch, 2) for *_, rows in loader]
    assert seen == list(plain) + list(plain)
    list(zip(range(3), loader, strict=False))
    assert sampler.epoch == 3


def test_accelerates_set_epoch_reaches_the_sampler():
    loader, plain = prepared("accelerate", make(keep=1)), make(keep=1)
    for epoch in (5, 0, 0):
        loader.set_epoch(epoch), plain.set_epoch(epoch)
        assert [rows.tolist() for *_, rows in loader] == list(plain)


def test_fabric_without_its_adapter_says_that_a_resume_is_lost():
    sampler, saved = make(keep=1), make(keep=1)
    list(saved), list(saved)
    sampler.load_state_dict(saved.state_dict())
    loader = DataLoader(DATA, batch_sampler=sampler)
    with pytest.warns(UserWarning, match="for_fabric"):
        list(lightning.Fabric(accelerator="cpu").setup_dataloaders(loader))


def table_trainer(fresh=True, keep=0.5, **options):
    """A Trainer, and the list of the batches that it trains on."""
    seen = []

    class Model(torch.nn.Linear):
        def forward(self, inputs, number, labels=None):
            seen.append(number.tolist())
            logits = super().forward(inputs)
            return {"loss": cross_entropy(logits, labels), "logits": logits}

    settings = {"learning_rate": 0.1, "num_train_epochs": 4, "per_device_train_batch_size": 8}
    quiet = {"use_cpu": True, "report_to": [], "disable_tqdm": True, "save_strategy": "no"}
    arguments = TrainingArguments("out", **settings | quiet | options)
    rows = [{"inputs": x, "number": number, "labels": y} for x, y, number in DATA]
    model = {"model_init": lambda: Model(4, 3)} if fresh else {"model": Model(4, 3)}
    trainer = Trainer(args=arguments, train_dataset=rows, **model)
    for_transformers(trainer, make(arguments.train_batch_size, keep))
    return trainer, seen


@pytest.mark.parametrize("fresh", [False, True])
def test_a_second_train_starts_afresh_only_with_a_new_model(fresh):
    trainer, seen = table_trainer(fresh)
    trainer.train(), trainer.train()
    assert (seen[24:] == seen[:24]) == (len(set(flat(seen[24:36]))) == 96) == fresh


def test_the_trainers_seeds_decide_the_batches():
    def batches(**seeds):
        trainer, seen = table_trainer(keep=1, num_train_epochs=1, **seeds)
        next(iter(trainer.get_train_dataloader()))
        trainer.train()
        return seen

    assert list(make(keep=1)) == batches() != batches(seed=1) != batches(seed=2)
    assert batches(seed=1, data_seed=7) == batches(seed=2, data_seed=7)


def test_the_trainer_reports_the_samples_that_it_trained_on():
    trainer, seen = table_trainer()
    metrics = trainer.train().metrics
    claimed = metrics["train_samples_per_second"] * metrics["train_runtime"]
    assert claimed == pytest.approx(np.size(seen), rel=0.05)


def test_the_trainer_resumes_with_another_batch_size():
    table_trainer(save_strategy="steps", save_steps=15)[0].train()
    trainer, seen = table_trainer(per_device_train_batch_size=4)
    with pytest.warns(UserWarning, match="batch_size=8, not 4"):
        trainer.train("out/checkpoint-15")
    assert len(seen) == 48 - 15 and {len(rows) for rows in seen} == {4}


@pytest.mark.parametrize("framework", ["lightning", "accelerate", "fabric", "transformers"])
def test_no_adapter_looks_at_the_stack(framework, monkeypatch):
    monkeypatch.setattr("mmdbatch.sampler.loader._iterating", lambda: pytest.fail("looked"))
    if framework == "lightning":
        assert len(fit(Task(), max_epochs=2)) == 12
    elif framework == "transformers":
        table_trainer(save_strategy="steps", save_steps=15)[0].train()
        trainer, seen = table_trainer()
        trainer.train("out/checkpoint-15")
        assert len(seen) == 9
    else:
        assert len(list(prepared(framework, make()))) == 6
