"""The adapters, against the real libraries."""

import pytest
import torch
from fits import FITS, STEPS, AccelerateFit, FabricFit, LightningFit, Model, TransformersFit
from helpers import ROOT, run_python
from torch.utils.data import DataLoader

from mmdbatch.integrations import MMDBatchSampler, for_accelerate, for_lightning, for_transformers

pytestmark = pytest.mark.filterwarnings("error:.*mmdbatch.integrations", "ignore::FutureWarning")


@pytest.mark.parametrize(("feedback", "keep"), [(False, 1), (True, 1), (True, 0.5)])
@pytest.mark.parametrize(
    "when", [2 * STEPS + 3, 2 * STEPS, "end"], ids=["middle", "last step", "end"]
)
@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.parametrize("framework", FITS)
def test_a_killed_run_resumes_batch_for_batch(framework, workers, when, feedback, keep, tmp_path):
    FITS[framework](tmp_path, when, workers, feedback, keep).check()


@pytest.mark.parametrize("framework", FITS)
def test_on_two_processes_with_gradient_accumulation(framework, tmp_path):
    script = ROOT / "tests" / "fits.py"
    assert run_python([script, framework], tmp_path, processes=2).stdout.count("exact") == 2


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


def test_no_framework_is_imported_until_it_is_used(tmp_path):
    script = "import sys, mmdbatch.integrations; print(*sys.modules)"
    loaded = set(run_python(["-c", script], tmp_path).stdout.split())
    assert "torch" in loaded and not loaded & {"lightning", "accelerate", "transformers"}
