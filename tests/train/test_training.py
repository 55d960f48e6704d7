import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers.checkout import ROOT
from helpers.processes import run_python
from helpers.sample_data import digits
from PIL import Image

from train.__main__ import main
from train.config import Config
from train.loop import train
from train.models import make_model
from train.optimizers import make_optimizer
from train.toml_files import build, read_toml

DIGITS = ROOT / "train" / "configs" / "digits.toml"


def figures(records):
    return [{key: value for key, value in r.items() if "seconds" not in key} for r in records]


@pytest.mark.parametrize(
    ("sampler", "optimizer", "lr", "ratios"),
    [
        ("shuffle", "sgd", 0.3, (0.8, 1.2)),
        ("stratified", "wsgd", 0.3, (0.4, 0.7)),
        ("mmd", "wmsgd", 0.1, (0, 0.3)),
        ("mmd", "adam", 0.01, (0, 0.3)),
    ],
)
def test_it_learns(sampler, optimizer, lr, ratios):
    last = train(Config(sampler=sampler, optimizer=optimizer, lr=lr, epochs=4))[-1]
    assert last["test_error"] < 0.2 and ratios[0] < last["mmd_ratio"] < ratios[1]


def test_models_and_optimisers_are_the_papers():
    sizes = {"resnet18": 11_181_642, "resnet18-cifar": 11_173_962, "mlp": 3073 * 256 + 2570}
    for name, size in sizes.items():
        model = make_model(name, (3, 32, 32), 10)
        assert sum(parameter.numel() for parameter in model.parameters()) == size
        assert model(torch.zeros(2, 3, 32, 32, dtype=torch.uint8)).shape == (2, 10)
    settings = make_optimizer("wmsgd", model.parameters(), 0.1).defaults
    assert (settings["momentum"], settings["weight_decay"]) == (0.9, 1e-4)


@pytest.mark.parametrize("killed_at", [1, 3])
def test_a_killed_run_resumes_with_the_same_result(tmp_path, killed_at):
    phases = [{"last": 1, "sampler": "shuffle"}, {"first": 4, "lr": 0.0001}]
    values = {"model": "cnn", "limit": 300, "epochs": 5, "phase": phases}
    values |= {"device": "cpu"}  # cuDNN's convolutions do not repeat to the bit
    values |= {"augment": True, "feedback": True, "features": "embedding"}
    config = Config(**values, out=str(tmp_path))

    def kill(record):
        if record["epoch"] == killed_at:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(config, kill)
    assert figures(train(config)) == figures(train(Config(**values)))
    with pytest.raises(ValueError, match="seed=0, not 1"):
        train(Config(**values, out=str(tmp_path), seed=1))


@pytest.mark.parametrize("buffers", [0, 2])
def test_a_pool_balances_the_shuffled_batches(buffers):
    values = {"sampler": "shuffle", "batch_size": 32, "epochs": 1, "device": "cpu"}
    (plain,), (pooled,) = train(Config(**values)), train(Config(**values, pool=16, buffers=buffers))
    assert pooled["steps"] == plain["steps"] and pooled["mmd_ratio"] < 0.5 * plain["mmd_ratio"]


def test_phases():
    config = Config(
        phase=[{"first": 2, "last": 3, "lr": 0.5, "refresh_every": 2}, {"first": 3, "lr": 1}]
    )
    assert [config.at(epoch).lr for epoch in (1, 2, 3, 4)] == [0.002, 0.5, 1, 1]
    assert [config.at(epoch).refresh_every for epoch in (1, 2, 3, 4)] == [1, 2, 2, 1]


@pytest.mark.parametrize("preload", [0, 2**30])
def test_an_image_folder(tmp_path, monkeypatch, preload):
    monkeypatch.setattr("train.data.images._PRELOAD_BYTES", preload)
    for i, (pixels, label) in enumerate(zip(*digits(200), strict=True)):
        (tmp_path / str(label)).mkdir(exist_ok=True)
        Image.fromarray((pixels * 15).astype(np.uint8)).save(tmp_path / f"{label}/{i}.png")
    config = Config(dataset="folder", root=str(tmp_path), image_size=8, batch_size=16, epochs=4)
    assert train(config)[-1]["test_error"] < 0.25


def test_torchrun(tmp_path):
    arguments = ["-m", "train", DIGITS, "out=run", "feedback=true", "epochs=3"]
    done = run_python(arguments, tmp_path, processes=2)
    assert done.stdout.count("test error") == 3
    results = json.loads((tmp_path / "run" / "results.json").read_text())
    assert results["config"]["processes"] == 2 and results["epochs"][-1]["test_error"] < 0.15


@pytest.mark.parametrize(
    "spell",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.upper().encode(),
    ],
)
def test_config_spellings(tmp_path, spell):
    (tmp_path / "c.toml").write_bytes(spell(DIGITS.read_text()))
    assert build(Config, read_toml(tmp_path / "c.toml")) == build(Config, read_toml(DIGITS))


def test_overrides_take_the_type_of_their_key():
    config = build(Config, read_toml(DIGITS, ["LR=1", "out=2024", "feedback=True", "model='CNN'"]))
    assert (config.lr, config.out, config.feedback, config.model) == (1.0, "2024", True, "cnn")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (b"batchsize = 3", "Did you mean 'batch_size'"),
        (b"model = 'resnet'", "Did you mean 'resnet18'"),
        (b"epochs = '3'", "epochs must be of type int"),
        (b"lr = 0,1", "not valid TOML.*line 1"),
        (b"lr = 1\nLR = 2", "twice"),
        (b"out = '\xe9'", "Save it as UTF-8"),
        (b"version = 2", "Upgrade"),
        (b"version = '1'", "whole number"),
        ("lr =\xa01".encode(), r"lr =\\xa01"),
        (b"[[phase]]\nsamplr = 'mmd'", "Did you mean 'sampler'"),
        (b"dataset = 'mnist'\nroot = 'nowhere'", "download=true"),
    ],
)
def test_config_mistakes(tmp_path, monkeypatch, text, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.toml").write_bytes(text)
    with pytest.raises(SystemExit, match=message):
        main(["c.toml"])


@pytest.mark.parametrize("sampler", ["mmd", "infobatch", "orderdp", "shuffle"])
def test_a_recipe_with_keep_takes_equal_steps_and_resumes(sampler, tmp_path):
    values = {"model": "cnn-small", "optimizer": "nesterov", "lr": 0.1, "schedule": "one-cycle"}
    values |= {"keep": 0.5, "limit": 640, "epochs": 6, "batch_size": 32, "device": "cpu"}
    values |= {"label_smoothing": 0.1, "cutout": 2, "validation": 0.1, "measure_every": 0}
    config = Config(**values, sampler=sampler, out=str(tmp_path))
    with pytest.raises(ZeroDivisionError):
        train(config, lambda record: 1 / (record["epoch"] - 3))
    records = train(config)
    assert figures(records) == figures(train(Config(**values, sampler=sampler)))
    assert {record["steps"] for record in records} == {9} and records[-1]["validation_error"] < 0.2
    with pytest.raises(ValueError, match="epochs=6"):
        train(replace(config, epochs=7))


@pytest.mark.parametrize(
    ("phase", "message"),
    [
        ({"refresh_every": 3}, "needs rounds=1"),
        ({"features": "hog"}, "needs images"),
        ({"keep": 1e-6}, "no samples"),
    ],
)
def test_a_phase_that_cannot_run_is_refused_before_the_first_step(phase, message, monkeypatch):
    monkeypatch.setattr("train.loop._Run.epoch", lambda *_: pytest.fail("it trained"))
    values = {"dataset": "photo", "model": "table-mlp", "limit": 500, "keep": 0.5, "rounds": 4}
    with pytest.raises(ValueError, match=f"epoch 4.*{message}|{message}.*epoch 4"):
        train(Config(**values, phase=[{"first": 4, **phase}]))


def test_phases_keep_the_feedback_and_can_end_on_the_whole_set(tmp_path):
    phases = [
        {"first": 3, "last": 3, "sampler": "shuffle"},
        {"first": 4, "kernel": "laplacian"},
        {"first": 5, "keep": 1},
    ]
    values = {
        "limit": 640,
        "keep": 0.5,
        "rounds": 2,
        "epochs": 5,
        "phase": phases,
    }
    config = Config(**values, out=str(tmp_path))
    with pytest.raises(ZeroDivisionError):
        train(config, lambda record: 1 / (record["epoch"] - 3))
    records = train(config)
    assert figures(records) == figures(train(Config(**values)))
    assert [record["steps"] for record in records] == [5, 5, 5, 5, 10]
    assert "headroom" in records[3], "half an epoch of its own could not give it"
    state = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["sampler"]
    assert sorted(state["schedule"]["rounds"][0]["order"].tolist()) == list(range(640))


@pytest.mark.parametrize(
    "how", [{}, {"sampler": "shuffle"}, {"sampler": "shuffle", "weighted_loss": True}], ids=str
)
def test_weights_lower_the_error_of_rare_classes(how):
    values = {"long_tail": 30, "epochs": 4, "lr": 0.005, "measure_every": 0}
    plain = train(Config(**values, sampler="shuffle"))[-1]["test_class_error"]
    assert train(Config(**values, weights="balanced", **how))[-1]["test_class_error"] < 0.7 * plain
