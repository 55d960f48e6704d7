"""The docs' links lead somewhere, and their configs and examples work."""

import re
import tomllib
import warnings

import pytest
import torch
from helpers.batches import flat
from helpers.checkout import ROOT, code_block
from torch.utils.data import DataLoader, TensorDataset

import mmdbatch
from train.config import Config
from train.toml_files import build, read_toml

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_anchor_exists(page):
    dead = []
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            dead.append(link)
    assert not dead


@pytest.mark.parametrize("config", ["covertype", "paper-cifar10"])
def test_the_phase_fits_the_shipped_configs(config):
    page = "docs/training.md"
    phase = re.search(r"```toml\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)[1]
    values = read_toml(ROOT / "train" / "configs" / f"{config}.toml") | tomllib.loads(phase)
    first = values["phase"][0]["first"]
    assert build(Config, values).stages()[first].lr == values["phase"][0]["lr"]


@pytest.mark.parametrize(("left_out", "steps"), [("+", 8), ("-", 4)])
def test_the_readmes_lines_run_before_and_after_the_change(left_out, steps):
    diff = re.search(r"```diff\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    inputs = torch.randn(1024, 4)
    names = {"dataset": TensorDataset(inputs, inputs[:, :3].argmax(1)), "DataLoader": DataLoader}
    code = "\n".join(line[1:] for line in diff.splitlines() if line[0] != left_out)
    exec(code, names := names | {"model": torch.nn.Linear(4, 3)})
    assert len(names["loader"]) == steps
    assert left_out == "+" or names["sampler"].scores.isfinite().sum() == 512


def test_the_example_of_weights(capsys):
    exec(code_block("docs/weights.md"), {})
    assert capsys.readouterr().out == f"{[50] * 10}\n"


def test_the_example_of_lengths(capsys):
    exec(code_block("docs/lengths.md"), {})
    assert 1 < float(capsys.readouterr().out) < 1.3


def test_the_example_of_a_budget(capsys):
    exec(code_block("docs/lengths.md", "## A budget"), {})
    assert 1900 < int(capsys.readouterr().out) <= 2048


def test_the_example_of_the_buffer():
    samples = ({"x": row, "label": k % 2} for k, row in enumerate(torch.randn(320, 4)))
    names = {"__name__": "__main__", "dataset": samples, "collate": None}
    with warnings.catch_warnings(action="ignore"):  # of more workers than cores
        exec(code_block("docs/streams.md"), names)
    assert names["batch"]["label"].sum() == 16 and "2 classes" in repr(names["buffer"])


def test_every_recipe_with_workers_has_a_guard():
    blocks = [b for page in PAGES for b in page.read_text("utf-8").split("```")[1::2]]
    with_workers = [block for block in blocks if "num_workers" in block]
    assert with_workers and all('if __name__ == "__main__":' in each for each in with_workers)


def means(page, label, heading=""):
    """The first number of each cell, in the first row with this label after the heading."""
    text = (ROOT / page).read_text(encoding="utf-8")
    row = re.search(rf"^\| {re.escape(label)} \|(.*)\|$", text[text.index(heading) :], re.M)
    return [re.search(r"[\d.]+|$", cell)[0] for cell in row[1].split("|")]


MAIN = "docs/results.md"
COPIES = {
    "MNIST, small CNN": (MAIN, "MNIST, 6"),
    "CIFAR-10, ResNet-18": ("docs/results-images.md", "CIFAR-10, ResNet-18"),
    "Covertype, a table, MLP": (MAIN, "Covertype, 12"),
}


@pytest.mark.parametrize("label", COPIES)
def test_the_readme_has_the_figures_of_the_results(label):
    (page, row), (*errors, share, seconds) = COPIES[label], means("README.md", label)
    assert errors == means(page, row)[:3] and [share, seconds] == means(MAIN, row, "## Time")[2:]


def test_the_readme_has_no_other_rows_of_figures_and_its_percentages_are_the_docs():
    readme = prose(ROOT / "README.md")
    assert {*re.findall(r"^\| ([^|]+) \| \**\d", readme, re.M)} == {*COPIES}
    docs = "".join(map(prose, PAGES[1:]))
    shares = re.findall(r"([\d.]+) %", readme)
    assert shares and all(f" {share} %" in docs or f" {share} ±" in docs for share in shares)


def test_the_citation_has_this_version():
    assert f"\nversion: {mmdbatch.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_recipe_for_mixup_selects_the_hard_samples():
    labels, faint = torch.arange(800) % 5, torch.arange(800) % 4 == 0
    patterns = torch.randn(5, 1, 8, 8)[labels] * torch.where(faint, 0.05, 1)[:, None, None, None]
    model = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 5))
    names = {"dataset": TensorDataset(patterns + 0.3 * torch.randn(800, 1, 8, 8), labels)}
    names |= {"model": model, "optimizer": torch.optim.SGD(model.parameters(), 0.1), "classes": 5}
    with warnings.catch_warnings(action="error"):
        exec(code_block("docs/feedback.md", "### Mixup"), names)
    visits = torch.tensor(flat(names["sampler"])).bincount(minlength=800).float()
    assert visits[faint].mean() > 1.3 * visits[~faint].mean()
    exec(code_block("docs/selection.md", "### See what"), names := names | {"torch": torch})
    assert faint[names["hardest"]].float().mean() > 0.7


def test_the_recipe_without_a_loader():
    inputs = torch.randn(320, 4)
    names = {"inputs": inputs, "targets": inputs[:, :3].argmax(1), "model": torch.nn.Linear(4, 3)}
    exec(code_block("docs/trainers.md", "## Tensors without"), names)
    assert names["sampler"].stats["strength"] > 0 and names["sampler"].scores.isfinite().all()
