"""Small fits in each framework, killed and resumed from the framework's own checkpoints.

As a script under torchrun, it checks one framework on two processes.
"""

import sys
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from helpers.batches import seeded_sampler
from helpers.states import residuals_of
from mmdbatch.integrations import (
    for_accelerate,
    for_fabric,
    for_lightning,
    for_transformers,
)

STEPS, EPOCHS, BATCH = 6, 4, 8


class Killed(Exception):
    pass


class Model(torch.nn.Linear):
    """Its first input is the sample's number. `seen` lists the batches that it is fed."""

    def __init__(self, kill_at):
        torch.manual_seed(0)
        super().__init__(4, 3)
        self.seen, self.kill_at = [], kill_at

    def forward(self, inputs, labels=None):
        if len(self.seen) == self.kill_at:
            raise Killed
        self.seen.append(inputs[:, 0].long().tolist())
        logits = super().forward(inputs[:, 1:])
        return (
            logits if labels is None else {"loss": cross_entropy(logits, labels), "logits": logits}
        )


class Fit:
    """`when` is the step after which to save, or "end" for the end of the second epoch."""

    def __init__(self, folder, when, workers=0, feedback=True, keep=1.0, accumulate=1, **options):
        self.folder, self.when, self.workers, self.feedback = Path(folder), when, workers, feedback
        self.keep, self.accumulate, self.options = keep, accumulate, options
        self.ranks = dist.get_world_size() if dist.is_initialized() else 1
        per_step = BATCH * (1 if options.get("split_batches") else self.ranks)
        self.n = round((STEPS * per_step - 2 * self.ranks) / keep)  # the last batch is short
        noise = torch.randn(self.n, 4, generator=torch.Generator().manual_seed(0))
        self.x, self.y = torch.column_stack([torch.arange(self.n), noise]), noise[:, :3].argmax(1)
        self.groups, self.lengths = torch.arange(self.n) % 2, 1 + torch.arange(self.n) % 7
        self.done = 2 * STEPS if when == "end" else when

    def sampler(self):
        options = {
            "keep": self.keep,
            "background": self.options.get("background", False),
            "rounds": self.options.get("rounds", 1),
            "warmup": self.options.get("warmup", 1),
            "weights": self.options.get("weights"),
        }
        if self.options.get("cells"):
            options |= {"groups": self.groups, "lengths": self.lengths, "max_tokens": 24}
        self.last_sampler = seeded_sampler(self.x[:, 1:], BATCH, labels=self.y, **options)
        return self.last_sampler

    def loader(self, sampler):
        dataset = TensorDataset(self.x, self.y)
        return DataLoader(dataset, batch_sampler=sampler, num_workers=self.workers)

    def batches(self, kill_at=None, resume=False):
        model = Model(kill_at)
        try:
            self.run(model, resume)
        except Killed:
            assert kill_at is not None
        return model.seen

    def check(self):
        killed = self.batches(kill_at=self.done + 2)
        if self.ranks > 1:
            dist.barrier()
        resumed = self.batches(resume=True)
        whole = self.batches()
        assert (
            len(whole) == (len(self.last_sampler) if self.options.get("cells") else STEPS) * EPOCHS
        )
        assert killed[: self.done] + resumed == whole
        every = [whole] * self.ranks
        if self.ranks > 1:
            dist.all_gather_object(every, whole)
        self.check_cells(every) if self.options.get("cells") else self.check_rounds(every)
        residuals = residuals_of(self.last_sampler)
        assert (residuals is not None) == self.feedback
        served = sorted({i for rank in every for batch in rank for i in batch})
        assert len(served) == self.n or self.options.get("warmup") == 0
        assert not self.feedback or torch.equal(residuals[served].argmin(1), self.y[served])

    def check_rounds(self, every):
        rounds = self.options.get("rounds", 1)
        for first in range(0, len(every[0]), STEPS // rounds):
            steps = slice(first, first + STEPS // rounds)
            rows = [i for rank in every for batch in rank[steps] for i in batch]
            assert len(set(rows)) == len(rows)
        assert sum(len(batch) for rank in every for batch in rank) == EPOCHS * self.keep * self.n

    def check_cells(self, every):
        assert len({len(batch) for batch in every[0]}) > 2
        for step in zip(*every, strict=True):
            assert len(self.groups[torch.tensor(step)].unique()) == 1
            assert len(step[0]) * self.lengths[torch.tensor(step)].max() <= 24


class LightningFit(Fit):
    def run(self, model, resume):
        import lightning

        fit = self

        class Task(lightning.LightningModule):
            def __init__(self):
                super().__init__()
                self.model = model

            def train_dataloader(self):
                self.sampler = fit.sampler()
                return for_lightning(self.trainer, fit.loader(self.sampler))

            def training_step(self, batch):
                outputs = self.model(batch[0])
                if fit.feedback:
                    self.sampler.observe(outputs, batch[1])
                return cross_entropy(outputs, batch[1])

            def validation_step(self, batch):
                pass

            def configure_optimizers(self):
                return torch.optim.Adam(self.parameters(), 0.1)

        step, validate = self.done // self.accumulate, self.options.get("validate")
        often = {} if self.when == "end" or validate else {"every_n_train_steps": step}
        saver = lightning.pytorch.callbacks.ModelCheckpoint(
            self.folder, "{step}", save_top_k=-1, enable_version_counter=False, **often
        )
        quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
        lightning.Trainer(
            max_epochs=EPOCHS,
            accelerator="cpu",
            devices=self.ranks,
            callbacks=[saver],
            accumulate_grad_batches=self.accumulate,
            reload_dataloaders_every_n_epochs=self.options.get("reload", 0),
            val_check_interval=validate,
            **quiet,
        ).fit(
            Task(),
            val_dataloaders=DataLoader([0]) if validate else None,
            ckpt_path=self.folder / f"step={step}.ckpt" if resume else None,
        )


class AccelerateFit(Fit):
    def run(self, model, resume):
        from accelerate import Accelerator, DataLoaderConfiguration

        names = {"dispatch_batches", "split_batches", "use_stateful_dataloader"} & set(self.options)
        config = DataLoaderConfiguration(**{name: self.options[name] for name in names})
        accelerator = Accelerator(
            cpu=True, gradient_accumulation_steps=self.accumulate, dataloader_config=config
        )
        sampler = self.sampler()
        loader = for_accelerate(accelerator, self.loader(sampler))
        network, optimizer = accelerator.prepare(model, torch.optim.Adam(model.parameters(), 0.1))
        if resume:
            accelerator.load_state(self.folder)
        for epoch in range(sampler.epoch, EPOCHS):
            active = loader
            if resume and self.options.get("skip") and epoch == self.done // STEPS:
                active = accelerator.skip_first_batches(loader, self.done % STEPS)
            for inputs, targets in active:
                with accelerator.accumulate(network):
                    outputs = network(inputs)
                    if self.feedback:
                        sampler.observe(outputs, targets)
                    accelerator.backward(cross_entropy(outputs, targets))
                    optimizer.step()
                    optimizer.zero_grad()
                if model.kill_at and len(model.seen) == self.when:
                    accelerator.save_state(self.folder)
            if model.kill_at and self.when == "end" and epoch == 1:
                accelerator.save_state(self.folder)


class FabricFit(Fit):
    def run(self, model, resume):
        import lightning

        fabric, sampler = lightning.Fabric(accelerator="cpu", devices=self.ranks), self.sampler()
        fabric.launch()
        loader, path = for_fabric(fabric, self.loader(sampler)), self.folder / "fabric.ckpt"
        network, optimizer = fabric.setup(model, torch.optim.Adam(model.parameters(), 0.1))
        state = {"model": network, "optimizer": optimizer, "sampler": sampler}
        if resume:
            fabric.load(path, state)
        for epoch in range(sampler.epoch, EPOCHS):
            for inputs, targets in loader:
                outputs = network(inputs)
                if self.feedback:
                    sampler.observe(outputs, targets)
                optimizer.zero_grad()
                fabric.backward(cross_entropy(outputs, targets))
                optimizer.step()
                if model.kill_at and len(model.seen) == self.when:
                    fabric.save(path, state)
            if model.kill_at and self.when == "end" and epoch == 1:
                fabric.save(path, state)


class TransformersFit(Fit):
    def run(self, model, resume):
        from transformers import Trainer, TrainingArguments

        step = self.done // self.accumulate
        arguments = TrainingArguments(
            self.folder,
            num_train_epochs=EPOCHS,
            per_device_train_batch_size=BATCH,
            learning_rate=0.1,
            gradient_accumulation_steps=self.accumulate,
            dataloader_num_workers=self.workers,
            dataloader_persistent_workers=self.options.get("persistent", False),
            save_strategy="no" if not model.kill_at else "epoch" if self.when == "end" else "steps",
            save_steps=step,
            accelerator_config={"dispatch_batches": self.options.get("dispatch_batches")},
            use_cpu=True,
            disable_tqdm=True,
            report_to=[],
        )
        rows = [
            {"inputs": x, "labels": y, "unused": "text"}
            for x, y in zip(self.x, self.y, strict=True)
        ]
        trainer = Trainer(model, arguments, train_dataset=rows)
        for_transformers(trainer, self.sampler(), feedback=self.feedback)
        assert trainer.get_train_dataloader().num_workers == self.workers
        trainer.train(str(self.folder / f"checkpoint-{step}") if resume else None)


FITS = {
    "lightning": LightningFit,
    "accelerate": AccelerateFit,
    "fabric": FabricFit,
    "transformers": TransformersFit,
}
CELLS = {"cells": True, "rounds": 2}
ON_TWO_RANKS = {
    "lightning": [{}, {"background": True}, {"rounds": 3, "background": True}, CELLS],
    "fabric": [{}, {"rounds": 3}, CELLS],
    "accelerate": [
        {"rounds": 3, "warmup": 0, "background": True},
        {},
        {"skip": True},
        {"split_batches": True, "rounds": 2},
        {"dispatch_batches": True},
        {"dispatch_batches": True, "skip": True, "workers": 1},
        CELLS,
        CELLS | {"dispatch_batches": True},
    ],
    "transformers": [{}, {"dispatch_batches": True}, {"rounds": 3}, CELLS],
}

if __name__ == "__main__":
    dist.init_process_group("gloo")
    for options in ON_TWO_RANKS[sys.argv[1]]:
        folder = [tempfile.mkdtemp(dir=".")]
        dist.broadcast_object_list(folder)
        FITS[sys.argv[1]](folder[0], 2 * STEPS + 4, keep=0.5, accumulate=2, **options).check()
    print("exact")
