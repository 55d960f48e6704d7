"""The adapters, against the real libraries."""

import itertools

import pytest
import torch
from helpers.framework_fits import (
    FITS,
    STEPS,
    AccelerateFit,
    FabricFit,
    LightningFit,
    Model,
    TransformersFit,
)
from helpers.processes import run_forked, run_python
from torch.utils.data import DataLoader

from mmdbatch.integrations import MMDBatchSampler, for_accelerate, for_lightning, for_transformers

pytestmark = pytest.mark.filterwarnings("error:.*mmdbatch.integrations", "ignore::FutureWarning")


WHEN = {"middle": 2 * STEPS + 3, "last step": 2 * STEPS, "end": "end"}
FEEDBACK = [(False, 1), (True, 1), (True, 0.5)]
# Four for each framework, in which each value of a setting meets each value of every other.
CASES = [
    (framework, 2 * ((k + j) % 2), list(WHEN)[j % 3], *FEEDBACK[(j + k + j // 3) % 3])
    for k, framework in enumerate(FITS)
    for j in range(4)
]


def test_the_cases_hold_every_pair_of_settings():
    columns = zip(*[(*case[:3], case[3:]) for case in CASES], strict=True)
    for first, second in itertools.combinations(columns, 2):
        assert len(set(zip(first, second, strict=True))) == len(set(first)) * len(set(second))


@pytest.mark.parametrize(("framework", "workers", "when", "feedback", "keep"), CASES)
def test_a_killed_run_resumes_batch_for_batch(framework, workers, when, feedback, keep, tmp_path):
    FITS[framework](tmp_path, WHEN[when], workers, feedback, keep).check()


@pytest.mark.parametrize("framework", FITS)
def test_on_two_processes_with_gradient_accumulation(framework, tmp_path):
    done = run_forked(["-m", "helpers.framework_fits", framework], tmp_path, processes=2)
    assert done.stdout.count("exact") == 2


@pytest.mark.parametrize(
    ("fit", "when", "options"),
    [
        (LightningFit, 15, {"reload": 1}),
        (LightningFit, "end", {"reload": 1}),
        (LightningFit, 15, {"validate": 3}),
        (LightningFit, 12, {"validate": 3}),
        (LightningFit, 16, {"background": True, "workers": 2}),
        (AccelerateFit, 15, {"skip": True}),
        (AccelerateFit, 15, {"use_stateful_dataloader": True, "workers": 2}),
        (AccelerateFit, 15, {"dispatch_batches": True}),
        (TransformersFit, 15, {"workers": 1, "persistent": True}),
        (LightningFit, 15, {"rounds": 3, "reload": 1}),
        (AccelerateFit, 15, {"rounds": 3, "skip": True}),
        (AccelerateFit, 13, {"rounds": 2, "workers": 1, "background": True}),
        (FabricFit, 15, {"rounds": 3}),
        (TransformersFit, 15, {"rounds": 3}),
        (TransformersFit, 14, {"accumulate": 2, "background": True}),
    ],
)
def test_other_options_of_the_frameworks(fit, when, options, tmp_path):
    fit(tmp_path, when, keep=0.5, **options).check()


def trainer_for(model, rows, folder, **options):
    from transformers import Trainer, TrainingArguments

    settings = {"num_train_epochs": 1, "learning_rate": 0, "use_cpu": True, "report_to": []}
    return Trainer(model, TrainingArguments(folder, **settings, **options), train_dataset=rows)


def test_mistakes_are_explained(tmp_path):
    import lightning
    from accelerate import Accelerator

    x = torch.randn(32, 5)
    with pytest.raises(TypeError, match="batch_sampler=MMDBatchSampler"):
        for_accelerate(Accelerator(cpu=True), DataLoader(x, 8))
    with pytest.raises(TypeError, match="batch_sampler=MMDBatchSampler"):
        for_lightning(lightning.Trainer(logger=False), DataLoader(x, 8))
    trainer = trainer_for(Model(None), x, tmp_path)
    with pytest.raises(ValueError, match="train_batch_size"):
        for_transformers(trainer, MMDBatchSampler(x, 4))
    with pytest.raises(ValueError, match="same dataset"):
        for_transformers(trainer, MMDBatchSampler(x[:16], 8))


def test_accelerates_own_sharding_is_refused_where_it_would_drop_short_batches():
    from accelerate.data_loader import BatchSamplerShard

    sampler = MMDBatchSampler(range(60), 8, features=None, groups=torch.arange(60) % 3)
    with pytest.raises(ValueError, match="for_accelerate"):
        list(BatchSamplerShard(sampler, 2, 0))


def test_no_framework_is_imported_until_it_is_used(tmp_path):
    script = "import sys, mmdbatch.integrations; print(*sys.modules)"
    loaded = set(run_python(["-c", script], tmp_path).stdout.split())
    assert "torch" in loaded and not loaded & {"lightning", "accelerate", "transformers"}
