from pathlib import Path

import pytest
from helpers import ROOT, run_python
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
def test_every_public_path_on_the_simulated_device():
    tests = Path(__file__).with_name("on_device.py")
    report = run_python(["-m", "pytest", "-q", "--tb=short", tests], ROOT).stdout
    assert " passed" in report and "skipped" not in report
