import runpy

import pytest
from helpers import ROOT, digits_as_mnist

# On samples that were held out. Guessing scores 0.9, 0.9, 1, 0.27 and 0.4.
MOST_ERROR = {
    "torchvision_loop": 0.25,
    "lightning_module": 0.25,
    "table_regression": 0.1,
    "losses_only": 0.13,
    "quantile_regression": 0.03,
}


@pytest.mark.parametrize("name", MOST_ERROR)
def test_the_example_learns(name, tmp_path, monkeypatch, capsys):
    digits_as_mnist(tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]()
    assert float(capsys.readouterr().out.split("test error ")[1]) < MOST_ERROR[name]
