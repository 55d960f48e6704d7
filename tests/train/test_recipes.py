"""The parts of a recipe, each against its definition."""

import copy
import gzip
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers.batches import flat
from helpers.checkout import ROOT
from safetensors.torch import save_file
from torch.optim import lr_scheduler
from torchvision.models import resnet18

from train.baselines import InfoBatch, OrderDP
from train.config import Config
from train.data import labels_of, load
from train.loading import augmented
from train.loop import train
from train.models import load_pretrained, make_model
from train.optimizers import make_optimizer, rate_factor
from train.toml_files import build, read_toml


@pytest.mark.parametrize(
    "path", sorted((ROOT / "train" / "configs").glob("*.toml")), ids=lambda p: p.stem
)
def test_shipped_configs_are_valid(path):
    assert build(Config, read_toml(path)).sampler == "mmd"


@pytest.mark.parametrize("schedule", ["cosine", "step", "one-cycle"])
def test_schedules_against_torch(schedule):
    optimizer = make_optimizer("sgd", [torch.zeros(1)], 1.0)
    stock = {
        "cosine": lambda: lr_scheduler.CosineAnnealingLR(optimizer, 1000),
        "step": lambda: lr_scheduler.MultiStepLR(optimizer, [500, 750]),
        "one-cycle": lambda: lr_scheduler.OneCycleLR(
            optimizer, 1, 1000, pct_start=0.15, anneal_strategy="linear", div_factor=1e9
        ),
    }[schedule]()
    for step in range(999):
        assert rate_factor(schedule, step / 1000) == pytest.approx(stock.get_last_lr()[0], abs=0.01)
        optimizer.step(), stock.step()


def test_augmentation_against_a_loop():
    images = torch.randint(1, 256, (50, 3, 16, 16), dtype=torch.uint8)
    found = augmented(images, Config(dataset="cifar10", augment=True), np.random.default_rng(0))
    rng, padded = np.random.default_rng(0), torch.nn.functional.pad(images, (2,) * 4)
    corners, mirrored = rng.integers(5, size=(50, 2)), rng.random(50) < 0.5
    for image, ours, (y, x), mirror in zip(padded, found, corners, mirrored, strict=True):
        crop = image[:, y : y + 16, x : x + 16]
        assert torch.equal(ours, crop.flip(-1) if mirror else crop)
    blank = (augmented(images[:, :1], Config(cutout=6), rng) == 0).sum((1, 2, 3))
    assert blank.min() >= 9 and blank.max() == 36


def test_noise_the_long_tail_and_the_validation_split():
    clean, noisy = (load(Config(validation=0.2, label_noise=share)) for share in (0, 0.3))
    assert (len(clean.train), len(clean.validation)) == (1151, 287)
    assert np.mean(labels_of(clean.train) != labels_of(noisy.train)) == pytest.approx(
        0.27, abs=0.04
    )
    assert np.array_equal(labels_of(clean.validation), labels_of(noisy.validation))
    counts = np.bincount(labels_of(load(Config(long_tail=10)).train))
    assert (np.diff(counts) < 0).all() and counts[0] / counts[-1] == pytest.approx(10, abs=1)


def test_resnets_shortcut_on_tiny_maps_is_the_stock_convolution():
    ours = make_model("resnet18", (3, 32, 32), 10).double()
    stock, images = copy.deepcopy(ours), torch.rand(4, 3, 32, 32, dtype=torch.float64) * 255
    for part in stock.modules():
        if isinstance(part, torch.nn.Conv2d):
            part.__class__ = torch.nn.Conv2d
    slopes = [
        torch.autograd.grad(m(images).square().sum(), list(m.parameters())) for m in (ours, stock)
    ]
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("name", ["cnn-small", "cnn-medium", "cnn-large"])
def test_cnns_take_any_shape(name):
    assert make_model(name, (1, 9, 28), 7)(torch.zeros(2, 1, 9, 28, dtype=torch.uint8)).shape == (
        2,
        7,
    )


def after_a_pass(rule):
    """Sample i has loss i."""
    rule.mean_loss(torch.arange(1000.0), list(range(1000)))
    return flat(rule)


def test_infobatch_drops_half_of_the_easy_samples_and_doubles_the_rest():
    rule = InfoBatch(1000, 750, 50, epochs=8)
    kept = np.array(after_a_pass(rule))
    assert len(set(kept)) == 750 and (kept < 500).sum() == 250
    assert [float(rule.mean_loss(torch.ones(1), [row])) for row in (0, 999)] == [2, 1]
    last = InfoBatch(1000, 1000, 50, epoch=7, epochs=8)
    assert sorted(after_a_pass(last)) == list(range(1000))


def test_orderdp_keeps_the_highest_losses_of_a_random_four_fifths():
    kept = np.array(after_a_pass(OrderDP(1000, 400, 50)))
    assert len(set(kept)) == 400 and kept.min() == pytest.approx(500, abs=30)


def write_tables_and_texts(root):
    rng = np.random.default_rng(0)
    (root / "tables").mkdir(), (root / "text").mkdir()
    for name in ("covertype", "casp", "adult-train", "adult-test"):
        x = rng.normal(5, 3, size=(1200, 3))
        y = x[:, 0] * 9 if name == "casp" else 1 + (x[:, 0] > 5)
        with gzip.open(root / "tables" / f"{name}.csv.gz", "wt") as file:
            np.savetxt(file, np.c_[x, y], delimiter=",", header="a,b,c,target", comments="")
    for split in ("train", "test"):
        lines = [
            f"{k % 3}\tPlease {['call', 'pay', 'play'][k % 3]} no. {k % 7}" for k in range(600)
        ]
        (root / "text" / f"clinc150-{split}.tsv").write_text("\n".join(lines))
    (root / "text" / "tinyshakespeare.txt").write_text("the quick brown fox jumps; " * 700)


@pytest.mark.parametrize(
    ("dataset", "model", "options"),
    [
        ("covertype", "table-mlp", {}),
        ("adult", "table-mlp", {"features": "none", "observe": "uncertainty"}),
        ("casp", "table-mlp", {"background": True}),
        ("clinc150", "bag-of-words", {"observe": "losses"}),
        ("shakespeare", "lstm", {}),
    ],
)
def test_tables_and_texts_are_learnt_in_rounds(dataset, model, options, tmp_path):
    write_tables_and_texts(tmp_path)
    values = {"optimizer": "adamw", "lr": 0.01, "schedule": "one-cycle", "batch_size": 32}
    values |= {"keep": 0.5, "rounds": 2, "epochs": 6, "measure_every": 0, **options}
    records = train(Config(dataset=dataset, root=str(tmp_path), model=model, **values))
    assert records[-1]["test_error"] < 0.15


def test_outliers_and_mistakes_with_tables(tmp_path):
    write_tables_and_texts(tmp_path)
    config = Config(dataset="casp", model="table-mlp", root=str(tmp_path))
    clean, noisy = (labels_of(load(replace(config, label_noise=share)).train) for share in (0, 0.1))
    assert np.mean(clean != noisy) == pytest.approx(0.1, abs=0.03) and noisy.std() > 2 * clean.std()
    with pytest.raises(ValueError, match="Choose from: table-mlp"):
        Config(dataset="casp")
    with pytest.raises(ValueError, match=r"letter-train\.csv is missing"):
        load(replace(config, dataset="letter"))
    for split, header in (("train", "a,target"), ("test", "b,target")):
        (tmp_path / "tables" / f"letter-{split}.csv").write_text(header + "\n1,2" * 20)
    with pytest.raises(ValueError, match=r"Only one of .* has the columns"):
        load(replace(config, dataset="letter"))


def test_pretrained_weights_start_the_body_and_wrong_ones_are_explained(tmp_path):
    torch.manual_seed(1)
    weights = {name: each.contiguous() for name, each in resnet18().state_dict().items()}
    save_file(weights, path := tmp_path / "model.safetensors")
    load_pretrained(model := make_model("resnet18", (3, 32, 32), 10), str(path))
    stock, images = resnet18(), torch.randint(256, (2, 3, 32, 32))
    stock.load_state_dict(weights)
    stock.fc = torch.nn.Identity()
    torch.testing.assert_close(model.eval().embed(images), stock.eval()(images / 127.5 - 1))
    with pytest.raises(ValueError, match="no weights of a ResNet-18 for these images"):
        train(Config(model="resnet18", pretrained=str(path)))  # the digits are grey
    with pytest.raises(ValueError, match="for model=resnet18"):
        Config(pretrained=str(path))
