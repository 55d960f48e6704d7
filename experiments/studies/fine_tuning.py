"""A pretrained encoder, fine-tuned on CLINC150 through the Transformers Trainer."""

from __future__ import annotations

import dataclasses
import itertools
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from mmdbatch import Kernel, MMDBatchSampler
from mmdbatch.integrations import for_transformers
from train.data.texts import read_requests

from ..store import Store, fresh_processes, panels, spread, table

Result = dict[str, float]
_SPLITS = "train", "val", "test"
_MOST_UNDER_A_BUDGET = 256  # samples in a batch, which no budget here reaches


@dataclass
class Method:
    name: str
    group_by_length: bool = False
    ours: bool = False
    kernel_rank: int = 0  # with 0, the sampler's default
    max_tokens: int = 0  # a budget for each batch, in place of a fixed size


@dataclass
class Settings:
    """For each of `epochs`, the first method picks the rate with the least validation error."""

    model: str  # a name on the Hugging Face Hub, or a folder
    method: list[Method]
    lr_grid: list[float]
    layers: int = 2
    epochs: list[int] = field(default_factory=lambda: [1, 3])
    batch_size: int = 32
    bfloat16: bool = False
    seeds: list[int] = field(default_factory=lambda: [0, 1, 2])
    processes: int = 1  # each run has one thread, and is timed by its CPU seconds
    root: str = "data"

    def __post_init__(self) -> None:
        if not (self.method and self.lr_grid and self.epochs and self.seeds):
            raise ValueError("A study needs at least one method, rate, number of epochs and seed")


@dataclass(frozen=True)
class Run:
    method: Method
    epochs: int
    lr: float
    seed: int


class _Classifier(torch.nn.Module):
    """A linear layer on the mean of the tokens' states, for which sentence encoders are trained."""

    def __init__(self, encoder: Any, n_classes: int) -> None:
        super().__init__()
        self.encoder, self.head = encoder, torch.nn.Linear(encoder.config.hidden_size, n_classes)
        self.mean_size: float | None = None  # of the batches, if they vary

    def forward(self, input_ids: Tensor, attention_mask: Tensor, labels: Tensor) -> dict[str, Any]:
        states, mask = self.encoder(input_ids, attention_mask)[0], attention_mask[..., None]
        logits = self.head((states * mask).sum(1) / mask.sum(1))
        loss = cross_entropy(logits, labels, reduction="sum") / (self.mean_size or len(labels))
        return {"loss": loss, "logits": logits}


class _SortedBudget:
    """The usual rival: sort by length, fill each batch to the budget, and shuffle the batches."""

    def __init__(self, lengths: list[int], max_tokens: int, seed: int) -> None:
        self._rng, self._batches = np.random.default_rng(seed), [list[int]()]
        for row in sorted(self._rng.permutation(len(lengths)).tolist(), key=lengths.__getitem__):
            if (len(self._batches[-1]) + 1) * lengths[row] > max_tokens:
                self._batches.append([])
            self._batches[-1].append(row)

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[list[int]]:
        return (self._batches[k] for k in self._rng.permutation(len(self)))


def run(settings: Settings, store: Store) -> None:
    if not (find_spec("transformers") and find_spec("accelerate")):
        raise ValueError("This study needs Transformers: pip install transformers accelerate")
    _requests(settings)  # a missing file is reported before any process starts
    rows, rates, methods = [], [], settings.method
    figure, axes = panels(len(settings.epochs), 2, "Fine-tuning on CLINC150")
    with fresh_processes(settings.processes) as pool:
        train_all = partial(pool.map, partial(_remembered, settings, store))
        for epochs, ax in zip(settings.epochs, axes, strict=True):
            trials = [Run(methods[0], epochs, lr, settings.seeds[0]) for lr in settings.lr_grid]
            errors = [result["val_error"] for result in train_all(trials)]
            best = trials[int(np.argmin(errors))]
            tried = (f"{t.lr:g}: {error:.2%}" for t, error in zip(trials, errors, strict=True))
            rates.append([epochs, ", ".join(tried)])
            # Seed by seed, so that a machine whose speed drifts favours no method.
            pairs = itertools.product(settings.seeds, methods)
            done = list(train_all([replace(best, method=m, seed=seed) for seed, m in pairs]))
            for k, method in enumerate(methods):
                runs = {key: [each[key] for each in done[k :: len(methods)]] for key in done[0]}
                rows.append([epochs, method.name, *_cells(runs)])
                label = method.name.replace("$", r"\$")
                ax.plot(runs["seconds"], 100 * np.array(runs["test_error"]), "o", label=label)
            ax.set(xlabel="CPU seconds", ylabel="test error, %", title=f"epochs = {epochs}")
    axes[0].legend(fontsize="small")
    header = [
        "test error, %",
        "test loss",
        "steps",
        "padded tokens",
        "for each real one",
        "seconds",
    ]
    store.write_table(
        table(["epochs", "method", *header, "in the sampler"], rows),
        table(["epochs", "validation error at each learning rate"], rates),
    )
    store.write_plot(figure)


def _cells(runs: dict[str, list[float]]) -> list[str]:
    return [
        spread([100 * error for error in runs["test_error"]], 2),
        spread(runs["test_loss"], 3),
        f"{np.mean(runs['steps']):,.0f}",
        f"{np.mean(runs['padded']):,.0f}",
        f"{sum(runs['padded']) / sum(runs['real']):.2f}",
        spread(runs["seconds"], 1),
        f"{np.mean(runs['sampler_seconds']):.1f}",
    ]


def _requests(settings: Settings) -> list[list[tuple[int, str]]]:
    folder = Path(settings.root) / "text"
    return [read_requests(folder / f"clinc150-{split}.tsv") for split in _SPLITS]


def _remembered(settings: Settings, store: Store, this: Run) -> Result:
    shared = "model", "layers", "batch_size", "bfloat16", "root"
    key = {name: getattr(settings, name) for name in shared}
    result: Result = store.remember(
        key | dataclasses.asdict(this), partial(fine_tune, settings, this)
    )
    return result


def fine_tune(settings: Settings, this: Run) -> Result:
    import transformers as hf

    torch.set_num_threads(1)
    hf.logging.set_verbosity_error()
    hf.logging.disable_progress_bar()
    hf.set_seed(this.seed)
    tokenizer = hf.AutoTokenizer.from_pretrained(settings.model)
    encode = partial(tokenizer, truncation=True, return_token_type_ids=False)
    train: Any
    train, val, test = (
        [{**encode(text), "labels": label} for label, text in split]
        for split in _requests(settings)
    )
    encoder = hf.AutoModel.from_pretrained(
        settings.model, num_hidden_layers=settings.layers, use_safetensors=True
    )
    model = _Classifier(encoder, max(sample["labels"] for sample in train + val + test) + 1)
    pad, masks = hf.DataCollatorWithPadding(tokenizer), []

    def collate(samples: list[dict[str, Any]]) -> Any:
        batch = pad(samples)
        masks.append(batch["attention_mask"])
        return batch

    with tempfile.TemporaryDirectory() as scratch:
        started = time.process_time()
        trainer = hf.Trainer(model, _arguments(hf, scratch, settings, this), collate, train)
        trainer.remove_callback(hf.PrinterCallback)
        sampler, budget = None, this.method.max_tokens or None
        if this.method.ours:
            options: dict[str, Any] = (
                {"lengths": "input_ids", "max_tokens": budget} if budget else {}
            )
            kernel, size = (
                Kernel(rank=this.method.kernel_rank or None),
                trainer.args.train_batch_size,
            )
            sampler = MMDBatchSampler(train, size, features="tokens", kernel=kernel, **options)
            for_transformers(trainer, sampler)
        elif budget:
            batches = _SortedBudget([len(each["input_ids"]) for each in train], budget, this.seed)
            trainer.get_train_dataloader = partial(
                DataLoader, train, batch_sampler=batches, collate_fn=collate
            )
        if budget:
            model.mean_size = len(train) / len(trainer.get_train_dataloader())
        trainer.train()
        result = {
            "steps": trainer.state.global_step,
            "seconds": time.process_time() - started,
            "sampler_seconds": 0.0 if sampler is None else sampler.stats["seconds"],
            "padded": sum(mask.numel() for mask in masks),
            "real": sum(int(mask.sum()) for mask in masks),
        }
    for name, samples in (("val", val), ("test", test)):
        result[f"{name}_error"], result[f"{name}_loss"] = _error_and_loss(model, pad, samples)
    return result


def _arguments(hf: Any, folder: str, settings: Settings, this: Run) -> Any:
    """A warm-up over a tenth of the steps, and then the Trainer's linear decay to zero."""
    names = {each.name for each in dataclasses.fields(hf.TrainingArguments)}
    options: dict[str, Any] = {"warmup_ratio" if "warmup_ratio" in names else "warmup_steps": 0.1}
    if this.method.group_by_length and "train_sampling_strategy" in names:
        options["train_sampling_strategy"] = "group_by_length"
    elif this.method.group_by_length:
        options["group_by_length"] = True
    return hf.TrainingArguments(
        folder,
        num_train_epochs=this.epochs,
        per_device_train_batch_size=_MOST_UNDER_A_BUDGET
        if this.method.max_tokens
        else settings.batch_size,
        learning_rate=this.lr,
        weight_decay=0.01,
        seed=this.seed,
        use_cpu=True,
        bf16=settings.bfloat16,
        save_strategy="no",
        report_to=[],
        disable_tqdm=True,
        **options,
    )


@torch.no_grad()
def _error_and_loss(model: Any, pad: Any, samples: list[dict[str, Any]]) -> tuple[float, float]:
    model.eval()
    samples = sorted(samples, key=lambda sample: len(sample["input_ids"]))
    batches = [pad(samples[first : first + 256]) for first in range(0, len(samples), 256)]
    logits = torch.cat([model(**batch)["logits"] for batch in batches])
    labels = torch.cat([batch["labels"] for batch in batches])
    loss = cross_entropy(logits, labels)
    return float((logits.argmax(1) != labels).double().mean()), float(loss)
