import inspect
import re
import runpy
import shutil
import sysconfig
import zipfile

import pytest
from helpers.checkout import ROOT, code_block
from helpers.processes import run_python
from helpers.sample_data import digits_as_mnist

import mmdbatch
from mmdbatch import integrations, solvers


def test_a_wheel_runs_the_first_examples_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("mmdbatch", "train"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("*.so"))
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    run_python(["-m", "build", "--wheel", "--no-isolation", "-o", tmp_path], source, path=site)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(site)
    assert (site / "mmdbatch" / "py.typed").exists() and not (site / "train").exists()
    script = code_block("docs/start.md") + "import mmdbatch; print(mmdbatch.__file__)"
    digits_as_mnist(tmp_path / "data")
    *shown, loss, location = run_python(["-c", script], tmp_path, path=site).stdout.splitlines()
    assert float(loss.split()[-1]) < 1.5 and location.startswith(str(site))
    racing = code_block("docs/race.md").replace("range(6)", "range(2)")
    setting = code_block("docs/start.md").split("sampler =")[0]
    table = run_python(["-c", setting + racing], tmp_path, path=site).stdout.splitlines()
    assert [line.split()[0] for line in table[1:4]] == ["shuffling", "shuffling,", "mmdbatch"]
    assert any(line.startswith("The sampler has") for line in table)
    page = (ROOT / "docs" / "start.md").read_text(encoding="utf-8")
    assert len(shown) == 9 and "\n".join(shown[:4]) in page and shown[-2] in page


@pytest.mark.parametrize(
    ("page", "heading"), [("reference", ""), ("feedback", ""), ("reference", "## Solvers")]
)
def test_examples_in_the_docs_run(page, heading, capsys):
    exec(code_block(f"docs/{page}.md", heading), {})
    first_line = capsys.readouterr().out.splitlines()[0]
    assert 0 < float(first_line.split()[-1]) < 0.5


@pytest.mark.parametrize(
    "module", [mmdbatch, solvers, integrations], ids=lambda each: each.__name__
)
def test_every_public_name_explains_each_of_its_arguments(module):
    for thing in (getattr(module, name) for name in module.__all__):
        members = [
            each
            for name, each in vars(thing).items()
            if name[0] != "_" and inspect.isfunction(each)
        ]
        for each in [thing, *(members if module is mmdbatch else [])]:
            if each is not mmdbatch.ConvergenceWarning:
                names = set(inspect.signature(each).parameters) - {"self", "epoch", "state"}
                assert names <= set(re.findall(r"\w+", each.__doc__)), each


@pytest.mark.parametrize("free_threaded", [False, True])
def test_only_a_python_with_a_stable_abi_builds_for_it(free_threaded, monkeypatch):
    import setuptools

    given, stock = {}, sysconfig.get_config_var
    monkeypatch.setattr(setuptools, "setup", lambda **options: given.update(options))
    monkeypatch.setattr(
        sysconfig, "get_config_var", lambda name: free_threaded if "GIL" in name else stock(name)
    )
    runpy.run_path(str(ROOT / "setup.py"))
    (extension,) = given["ext_modules"]
    claims = extension.py_limited_api, extension.define_macros, given["options"]["bdist_wheel"]
    assert [bool(claim) for claim in claims] == [not free_threaded] * 3
