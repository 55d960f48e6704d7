"""The adapters do no silent harm to what a trainer does by itself."""

import pytest
import torch
from helpers.checkout import code_block
from helpers.framework_fits import FITS, STEPS, Model
from helpers.processes import run_forked
from helpers.states import residuals_of
from torch.utils.data import DataLoader, SequentialSampler, TensorDataset

from mmdbatch.integrations import (
    MMDBatchSampler,
    for_accelerate,
    for_fabric,
    for_lightning,
    for_transformers,
)

X = torch.randn(64, 5, generator=torch.Generator().manual_seed(0))
ROWS = [{"inputs": x, "labels": x[1:4].argmax()} for x in X]


def trainer_of(kind, folder, model=None, rows=ROWS, **options):
    from transformers import TrainingArguments

    quiet = {"use_cpu": True, "report_to": [], "save_strategy": "no", "disable_tqdm": True}
    return kind(
        model or Model(None), TrainingArguments(folder, **quiet), train_dataset=rows, **options
    )


def test_grpo_is_refused_by_name(tmp_path):
    from datasets import Dataset
    from tokenizers import Tokenizer, models
    from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast
    from trl import GRPOConfig, GRPOTrainer

    words = Tokenizer(models.WordLevel({f"w{k}": k for k in range(18)}, "w0"))
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=words, pad_token="w0", eos_token="w1")
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=18, num_hidden_layers=1, **sizes))
    data = Dataset.from_dict({"prompt": [f"w{k}" for k in range(2, 18)]})
    arguments = GRPOConfig(tmp_path, use_cpu=True, bf16=False, report_to=[], num_generations=4)
    options = {"train_dataset": data, "processing_class": tokenizer}
    trainer = GRPOTrainer(model, lambda **_: [0.0] * 8, arguments, **options)
    with pytest.raises(TypeError, match="GRPOTrainer makes its own sampler, a RepeatSampler"):
        for_transformers(trainer, MMDBatchSampler(data, 8, features=None, labels=None))


def test_a_trainer_that_builds_its_own_loader_is_refused_before_its_first_step(tmp_path):
    from transformers import Trainer

    class InOrder(Trainer):
        def get_train_dataloader(self):
            return self.accelerator.prepare(DataLoader(ROWS, 8, sampler=SequentialSampler(ROWS)))

    trainer = trainer_of(InOrder, tmp_path)
    for_transformers(trainer, MMDBatchSampler(X, 8))
    with pytest.raises(TypeError, match="InOrder makes its own sampler, a SequentialSampler"):
        trainer.train()
    assert not trainer.model.seen


def test_a_loss_of_the_trainers_own_is_named_to_the_adapter(tmp_path):
    from transformers import Trainer

    class Quantiles(Trainer):
        def compute_loss(self, model, inputs, **_):
            over, levels = (
                inputs["labels"][:, None] - model(inputs["inputs"]),
                torch.tensor([0.1, 0.5, 0.9]),
            )
            return torch.maximum(levels * over, (levels - 1) * over).mean()

    trainer = trainer_of(Quantiles, tmp_path, rows=[{"inputs": x, "labels": x[1]} for x in X])
    for_transformers(trainer, MMDBatchSampler(X, 8, keep=0.5))
    with pytest.warns(UserWarning, match="for_transformers takes loss="):
        trainer.train()
    trainer = trainer_of(Quantiles, tmp_path, rows=trainer.train_dataset)
    for_transformers(trainer, sampler := MMDBatchSampler(X, 8, keep=0.5), loss="gradient")
    trainer.train()
    assert "its gradient" in repr(sampler) and residuals_of(sampler).isfinite().all()


@pytest.mark.parametrize("framework", FITS)
def test_weights_resume(framework, tmp_path):
    fit = FITS[framework](tmp_path, 2 * STEPS + 3, keep=0.5, rounds=2, weights="balanced")
    killed, resumed, whole = fit.batches(fit.done + 2), fit.batches(resume=True), fit.batches()
    assert killed[: fit.done] + resumed == whole
    assert all(fit.y[rows].bincount().min() >= 2 for rows in whole)
    assert "cross-entropy" in repr(fit.last_sampler)


def test_a_missing_private_name_is_reported_at_once(tmp_path, monkeypatch):
    import lightning
    from accelerate import Accelerator
    from transformers import Trainer

    sampler = MMDBatchSampler(X, 8)
    loader, accelerator = DataLoader(X, batch_sampler=sampler), Accelerator(cpu=True)
    fitter, trainer = lightning.Trainer(logger=False), trainer_of(Trainer, tmp_path)
    del accelerator._custom_objects, fitter.fit_loop._combined_loader_states_to_load
    monkeypatch.delattr(Trainer, "_save_rng_state")
    for adapt, name in (
        (lambda: for_accelerate(accelerator, loader), "_custom_objects.*accelerate 1"),
        (lambda: for_lightning(fitter, loader), "_states_to_load.*lightning 2"),
        (lambda: for_transformers(trainer, sampler), "_save_rng_state.*transformers 4"),
    ):
        with pytest.raises(RuntimeError, match=name):
            adapt()


def test_an_adapter_refuses_a_loader_on_another_dataset():
    import lightning

    loader = DataLoader(TensorDataset(X), batch_sampler=MMDBatchSampler(X[:32], 8))
    with pytest.raises(ValueError, match="Subset"):
        for_fabric(lightning.Fabric(accelerator="cpu"), loader)


PREAMBLE = """
import sys, warnings, pytest, torch, torch.distributed as dist
torch.manual_seed(0)
x = torch.randn(384, 4)
dataset = torch.utils.data.TensorDataset(x, x[:, :3].argmax(1))
model = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.ReLU(), torch.nn.Linear(8, 4))
"""


def test_fabric_resumes_from_a_sharded_checkpoint(tmp_path):
    script = """
import lightning
from lightning.fabric.strategies import ModelParallelStrategy
from torch.distributed.fsdp import fully_shard
from mmdbatch.integrations import MMDBatchSampler, for_fabric

shard = lambda model, mesh: fully_shard(model, mesh=mesh["data_parallel"])
strategy = ModelParallelStrategy(shard, data_parallel_size=1, tensor_parallel_size=1)
fabric = lightning.Fabric(accelerator="cpu", devices=1, strategy=strategy)
fabric.launch()
network = fabric.setup(model)
samplers = [MMDBatchSampler(dataset, 8, keep=0.5, rounds=4) for _ in "123"]
loaders = [torch.utils.data.DataLoader(dataset, batch_sampler=each) for each in samplers[:2]]
loaders = [for_fabric(fabric, each) for each in loaders]
for _ in range(3):
    for inputs, targets in loaders[0]:
        samplers[0].observe(outputs := network(inputs), targets)
        fabric.backward(torch.nn.functional.cross_entropy(outputs, targets))
fabric.save("saved", {"model": network, "sampler": samplers[0]})
fabric.load("saved", state := {"model": network, "sampler": samplers[1]})
print(samplers[1].epoch)
assert state["sampler"] is samplers[1] and list(samplers[1]) == list(samplers[0])
with pytest.warns(UserWarning, match="for_fabric"):
    fabric.save("other", {"model": network, "sampler": samplers[2]})
"""
    (tmp_path / "script.py").write_text(PREAMBLE + script)
    assert run_forked(["script.py"], tmp_path, tidy=False).stdout.split()[-1] == "3"


def test_the_recipe_for_a_mesh_and_ranks_that_round_differently(tmp_path):
    recipe = code_block("docs/trainers.md", "## A device mesh")
    checks = """
def gathered(value):
    dist.all_gather_object(every := [None] * 4, value)
    return every

resumed = MMDBatchSampler(dataset, 16, keep=0.5, rounds=4, **shard)
dcp.load({"sampler": resumed}, checkpoint_id="checkpoint")
every = gathered([row for rows in resumed for row in rows])
assert every[0] == every[1] != every[2] == every[3]
assert list(sampler)[0] == every[dist.get_rank()][:16]
assert "cross-entropy" in repr(sampler)
with pytest.raises(TypeError, match="full_tensor"):
    sampler.observe(model[0].weight, torch.zeros(8, dtype=torch.long))

from helpers.states import residuals_of
from mmdbatch import Kernel
if dist.get_rank():
    sys.modules["mmdbatch.solvers.engine.backends"].PREFERRED["cpu"] = ("torch",)
wide = torch.randn(3000, 8) + 1e-6 * dist.get_rank()
sampler = MMDBatchSampler(wide, 30, kernel=Kernel(rank=64), **shard)
every = gathered([row for rows in sampler for row in rows])
assert len({*every[0], *every[2]}) == 3000

sampler = MMDBatchSampler(dataset, 16, rounds=2, weights="balanced", **shard)
for _ in range(2):
    for rows in sampler:
        sampler.observe(outputs := x[rows, :2].requires_grad_(), x[rows, 3], loss="gradient")
        mean, spread = outputs.T
        torch.nn.functional.gaussian_nll_loss(mean, x[rows, 3], spread.exp()).backward()
assert "its gradient" in repr(sampler)
assert len(set(gathered(float(residuals_of(sampler).nansum())))) == 1
dist.barrier()
print("agreed", flush=True)
import os; os._exit(0)  # a mesh holds its process groups for good
"""
    (tmp_path / "script.py").write_text(PREAMBLE + "device = 'cpu'\n" + recipe + checks)
    assert run_forked(["script.py"], tmp_path, processes=4).stdout.count("agreed") == 4
