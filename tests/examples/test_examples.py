import runpy

import pytest
import torch
from helpers.checkout import ROOT
from helpers.sample_data import digits_as_mnist, tiny_encoder, write_requests
from torchvision import datasets

# On samples that were held out. Guessing scores 0.9, 0.9, 1, 0.27, 0.4, 0.5, 0.75 and 0.58.
MOST_ERROR = {
    "torchvision_loop": 0.25,
    "lightning_module": 0.25,
    "table_regression": 0.1,
    "losses_only": 0.13,
    "quantile_regression": 0.03,
    "stream": 0.04,
    "token_budget": 0.12,
    "task_groups": 0.05,
}


@pytest.mark.parametrize("name", MOST_ERROR)
def test_the_example_learns(name, tmp_path, monkeypatch, capsys):
    digits_as_mnist(tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]()
    assert float(capsys.readouterr().out.split("test error ")[1]) < MOST_ERROR[name]


def test_the_fine_tuning_example_learns_with_little_padding(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    files = write_requests(tmp_path / "train.tsv", 800), write_requests(tmp_path / "test.tsv", 90)
    runpy.run_path(str(ROOT / "examples" / "fine_tuning.py"))["main"](*files, tiny_encoder("m"))
    printed = capsys.readouterr().out
    assert float(printed.split("test error ")[1]) < 0.2 and "'mmdbatch/padding': '1.1" in printed


def test_the_favoured_digits_are_those_that_stand_far_from_their_class(tmp_path, monkeypatch):
    digits_as_mnist(tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    drawn = runpy.run_path(str(ROOT / "examples" / "favoured_digits.py"))["main"]()
    data = datasets.MNIST("data")
    means = torch.stack([data.data[data.targets == k].float().mean(0) for k in range(10)])
    most, least = (data.data[drawn] - means).square().mean((1, 2, 3, 4))
    assert most > 1.2 * least and (data.targets[drawn] == torch.arange(10)).all()
    assert (tmp_path / "favoured.png").read_bytes().startswith(b"\x89PNG")
