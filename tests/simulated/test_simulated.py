"""Runs on_device.py in a process of its own, since a device cannot be unregistered."""

import os
from pathlib import Path

import pytest
from helpers.checkout import ROOT
from helpers.processes import run_python
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
def test_every_public_path_on_the_simulated_device():
    file = Path(__file__).with_name("on_device.py")
    report = run_python(["-m", "pytest", "-q", "--tb=short", file], ROOT).stdout
    assert " passed" in report and not ("skipped" in report and os.environ.get("CI"))
