"""The docs' links lead somewhere, and their configs and examples work."""

import re
import tomllib

import pytest
from helpers import ROOT, code_block

import mmdbatch
from train.config import Config
from train.toml_files import build, read_toml

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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


@pytest.mark.parametrize("page", ["README.md", "docs/training.md"])
@pytest.mark.parametrize("config", ["covertype", "paper-cifar10"])
def test_the_phase_fits_the_shipped_configs(config, page):
    phase = re.search(r"```toml\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)[1]
    values = read_toml(ROOT / "train" / "configs" / f"{config}.toml") | tomllib.loads(phase)
    first = values["phase"][0]["first"]
    assert build(Config, values).stages()[first].lr == values["phase"][0]["lr"]


def test_the_example_of_weights(capsys):
    exec(code_block("docs/weights.md"), {})
    assert capsys.readouterr().out == f"{[50] * 10}\n"


def test_the_citation_has_this_version():
    assert f"\nversion: {mmdbatch.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
