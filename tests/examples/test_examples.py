import runpy

import pytest
from helpers import ROOT, digits_as_mnist


@pytest.mark.parametrize("name", ["torchvision_loop", "lightning_module"])
def test_the_example_learns(name, tmp_path, monkeypatch, capsys):
    digits_as_mnist(tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]()
    assert float(capsys.readouterr().out.split("test error ")[1]) < 0.2
