"""Compile the Triton kernel ahead of time, which needs no GPU. It prints registers and spills."""

from __future__ import annotations

import json
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import Mock, patch

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from mmdbatch.solvers.engine import Stripes, fused
from mmdbatch.solvers.engine.contract import Task

TARGETS = GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)


def compiled_for(width: int, target: GPUTarget) -> Any:
    """What a real launch would compile. A stand-in for the driver stops it short of running."""
    driver = Mock(get_current_target=lambda: target, get_current_device=lambda: target.arch)
    triton.runtime.driver.set_active(driver)
    places, made, launch = np.arange(width)[None], [], fused.place_stripes.run
    stripes = Stripes(places, places, np.array([width]), np.zeros(1, "f"), np.array([0, 1]))
    factor, sums, spectra = torch.zeros(3, width, 64)

    def compile_only(*arguments: Any, **options: Any) -> None:
        made.append(launch(*arguments, **options | {"warmup": True}))

    with patch.object(fused.place_stripes, "run", compile_only):
        fused.run(Task(factor, sums, spectra[:1], stripes, [(1, 0.1)] * 2))
    return made[0]


def registers_and_spills(width: int, target: GPUTarget) -> tuple[int, int]:
    """For each thread. The spills are in bytes."""
    made = compiled_for(width, target)
    if target.backend == "hip":
        report, names = made.asm["amdgcn"], (r"\.vgpr_count", r"\.private_segment_fixed_size")
    else:
        tool = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
        with tempfile.NamedTemporaryFile() as file:
            Path(file.name).write_bytes(made.asm["cubin"])
            report = subprocess.check_output([tool, "-res-usage", file.name], text=True)
        names = "REG", "STACK"
    registers, spilt = (int(re.findall(rf"{name}:\s*(\d+)", report)[0]) for name in names)
    return registers, spilt


if __name__ == "__main__":
    rows = [
        [width, warps, *(registers_and_spills(width, target) for target in TARGETS)]
        for width, warps in fused.WARPS.items()
    ]
    print(json.dumps(rows))
