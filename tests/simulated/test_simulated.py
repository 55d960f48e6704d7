"""Runs on_device.py in a few processes, since a device cannot be unregistered."""

import re
from pathlib import Path

import pytest
from helpers import ROOT, run_python
from torch.utils import backend_registration

FILE, PARTS = Path(__file__).with_name("on_device.py"), 5
NAMES = re.findall(r"^def (test_\w+)", FILE.read_text(encoding="utf-8"), re.MULTILINE)


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
@pytest.mark.parametrize("part", range(PARTS))
def test_every_public_path_on_the_simulated_device(part):
    tests = [f"{FILE}::{name}" for name in NAMES[part::PARTS]]
    report = run_python(["-m", "pytest", "-q", "--tb=short", *tests], ROOT).stdout
    assert " passed" in report and "skipped" not in report
