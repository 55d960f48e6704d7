"""The docs' links lead somewhere, and their configs and examples work."""

import re
import tomllib
import warnings

import pandas as pd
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


def anchors(text):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_and_anchor_exists(page):
    dead = []
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(prose(target))):
            dead.append(link)
    assert not dead


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_prose_is_wrapped_at_one_width(page):
    lines = [line for line in prose(page).splitlines() if not line.startswith(("|", "!["))]
    assert not [line for line in lines if len(line) > 100]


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
    exec(code_block("docs/selection.md", "## Weights"), {})
    assert capsys.readouterr().out == f"{[50] * 10}\n"


def test_the_examples_of_lengths_and_of_a_budget(capsys):
    exec(code_block("docs/lengths.md"), names := {})
    assert 1 < float(capsys.readouterr().out) < 1.3
    exec(code_block("docs/lengths.md", "## A budget"), names)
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


def figures(text):
    return set(re.findall(r"\d+\.\d+", text))


def test_each_job_in_the_readme_has_the_figures_of_the_section_that_it_links():
    parts = re.split(r"^## ", prose(ROOT / "docs" / "results.md"), flags=re.M)
    sections = {anchor: part for part in parts for anchor in anchors(f"## {part}")}
    readme = prose(ROOT / "README.md")
    jobs = re.findall(r"^\| \[.*\(docs/results.md#(.*?)\) \| .* \| (.*) \|$", readme, re.M)
    assert len(jobs) == 6
    for anchor, gain in jobs:
        assert figures(gain) <= figures(sections[anchor])


def means(label, heading=""):
    """The first number of each cell, in the results' first row with this label after a heading."""
    text = prose(ROOT / "docs" / "results.md")
    row = re.search(rf"^\| {re.escape(label)} \|(.*)\|$", text[text.index(heading) :], re.M)
    return [re.search(r"[\d.]+|$", cell)[0] for cell in row[1].split("|")]


def test_the_readmes_headline_figures_are_those_of_their_cells():
    hard = ["`keep=0.8`", "Shuffling, four fifths of the steps", "Shuffling"]
    wanted = {  # ours, shuffling at equal steps, the full run, and any share of the time
        "Tables": means("Covertype, 12")[2::-1],
        "Easy images": [*means("MNIST, 6")[2::-1], means("MNIST, 6", "### Time")[2]],
        "Hard images": [means(label, "## Hard images")[2] for label in hard],
    }
    for job, cells in wanted.items():
        gain = re.search(rf"^\| \[{job}\].* \| (.*) \|$", prose(ROOT / "README.md"), re.M)[1]
        assert re.findall(r"\d+\.\d+", gain) == cells


def test_the_readmes_percentages_are_the_docs():
    readme, *others = (" ".join(prose(page).split()) for page in PAGES)
    shares, docs = re.findall(r"([\d.]+) %", readme), " ".join(others)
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
    exec(code_block("docs/selection.md", "## See what"), names := names | {"torch": torch})
    assert faint[names["hardest"]].float().mean() > 0.7


def test_the_recipe_without_a_loader():
    inputs = torch.randn(320, 4)
    names = {"inputs": inputs, "targets": inputs[:, :3].argmax(1), "model": torch.nn.Linear(4, 3)}
    exec(code_block("docs/trainers.md", "## Tensors without"), names)
    assert names["sampler"].stats["strength"] > 0 and names["sampler"].scores.isfinite().all()


def run_recipe(heading, **names):
    """Runs it with the imports of the page's first script. A warning is an error."""
    names |= {"torch": torch, "DataLoader": DataLoader, "MMDBatchSampler": mmdbatch.MMDBatchSampler}
    with warnings.catch_warnings(action="error"):
        exec(code_block("docs/start.md", f"### {heading}"), names)
    return names


def test_the_recipe_for_ids_serves_them_and_balances_the_other_columns():
    ids, values = torch.randint(10**6, (2048, 2)), torch.randn(2048, 3)
    clicked = values.prod(1) > 0
    columns = zip(["user", "item", "a", "b", "c"], [*ids.T, *(values * 100).T], strict=True)
    frame = pd.DataFrame({**dict(columns), "clicked": clicked})
    dataset = TensorDataset(ids, torch.arange(2048))
    names = run_recipe("A table with id", frame=frame, dataset=dataset)
    served, rows = zip(*names["loader"], strict=True)
    assert torch.equal(torch.cat(served), ids[torch.cat(rows)])
    assert mmdbatch.mmd_ratio(values, [each.tolist() for each in rows]) < 0.3
    assert "3 features" in repr(names["sampler"])


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_the_recipe_for_graphs_balances_their_nodes_and_classes():
    from torch_geometric.data import Data

    means, edge = torch.randn(640, 4), torch.tensor([[0], [1]])
    graphs = [
        Data(mean.repeat(2 + k % 5, 1), edge, y=torch.tensor([k % 2]), row=k)
        for k, mean in enumerate(means)
    ]
    batches = list(run_recipe("Graphs", graphs=graphs)["loader"])
    assert [int(batch.y.sum()) for batch in batches] == [16] * 20
    assert mmdbatch.mmd_ratio(means, [batch.row.tolist() for batch in batches]) < 0.3


def test_the_recipe_for_ppo_serves_each_rollout_whole_in_balanced_batches():
    rollouts, seen = [], []

    def collect_rollout():
        rollouts.append(observations := torch.randn(1024, 4))
        return observations, (2 * observations[:, 0]).sin() * observations[:, 1]

    run_recipe("A buffer", collect_rollout=collect_rollout, update=lambda x, _: seen.append(x))
    epochs = torch.stack(seen).view(3, 4, 1024, 4)
    for rollout, its_epochs in zip(rollouts, epochs, strict=True):
        for epoch in its_epochs:
            assert torch.equal(epoch.sort(0).values, rollout.sort(0).values)
            assert mmdbatch.mmd_ratio(epoch, torch.arange(1024).view(4, 256).tolist()) < 0.3
        assert not torch.equal(its_epochs[0], its_epochs[1])


def test_the_example_of_named_columns(capsys):
    frame = pd.DataFrame(torch.randn(256, 3), columns=["age", "income", "other"])
    names = {"frame": frame.assign(bought=frame.age > 0), **vars(mmdbatch)}
    exec(code_block("docs/data.md"), names)
    assert "'age', 'income' → 2 features" in capsys.readouterr().out
