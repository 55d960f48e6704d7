"""Compile the Triton kernel ahead of time, which needs no GPU. It prints registers and spills."""

from __future__ import annotations

import json
import re
import subprocess
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from mmdbatch.solvers.engine import fused

TARGETS = GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)


def registers_and_spills(width: int, target: GPUTarget) -> tuple[int, int]:
    """For each thread. The spills are in bytes."""
    constants = {"W": width, "K": fused.AXES, "PRECISION": "ieee"}
    types = dict.fromkeys(fused.place_stripes.arg_names, "*fp32") | {"columns": "*u8"}
    types |= dict.fromkeys(["rows", "batches", "counts", "edges"], "*i64")
    types |= dict.fromkeys(["width", "steps", "rank"], "i32")
    types |= dict.fromkeys(constants, "constexpr")
    # What a launch would find out for itself: aligned tensors, and a rank that 16 divides.
    aligned = [k for k, name in enumerate(types) if types[name][0] == "*" or name == "rank"]
    hints = {(k,): [["tt.divisibility", 16]] for k in aligned}
    source = ASTSource(fused.place_stripes, types, constants, hints)
    made = triton.compile(source, target, {"num_warps": fused.WARPS[width], **fused.OPTIONS})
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
