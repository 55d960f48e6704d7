"""Which backend runs, and the checks that make an untried GPU safe."""

import functools
import importlib
import logging
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...support.arrays import Floats, Ints
from ...support.devices import group_sums, plain_torch, take
from ...support.randomness import seeded
from ..iteration import schedule
from . import reference
from .contract import WIDEST, Backend, Schedule, Stripes, Task, padded_width

# The first that works is taken. Other kinds of device get the backends of the CPU.
PREFERRED = {"cuda": ("Triton", "C", "torch"), "cpu": ("C", "torch")}
_MODULES = {"Triton": "fused", "C": "compiled", "torch": "reference"}
_SPECTRUM_ROWS = 512  # enough to estimate a problem's λ
_refused: set[torch.device] = set()  # where the Triton kernel has failed


def widest_stripe(device: torch.device) -> int:
    return WIDEST if device.type == "cpu" else 128  # more does not fit a GPU's registers


def load(name: str) -> Backend:
    """Raises ImportError if this backend is not installed."""
    module = importlib.import_module(f".{_MODULES[name]}", __package__)
    return Backend(name, module.run, on_host=name != "Triton")


def backend_for(device: torch.device, width: int) -> Backend:
    """For a factor on this device, and stripes of this width."""
    names = PREFERRED.get(device.type, PREFERRED["cpu"])
    if "Triton" in names and device not in _refused:
        try:
            return _tried(device, padded_width(width))
        except Exception as error:  # a compiler and a driver can fail in any way
            _refuse(device, error)
    try:
        return load("C" if "C" in names else "torch")
    except ImportError:
        return load("torch")


def place(
    factor: Tensor,
    stripes: Stripes,
    schedule: Schedule,
    sums: Tensor | None = None,
    backend: Backend | None = None,
) -> tuple[Ints, Floats]:
    """Each sample's column in its stripe, and each stripe's ‖X − its rounding‖².

    Each stripe in turn minimises Σᵢ⟨φᵢ, the weighted sum of what i's batch holds⟩. The batches
    start out holding `sums`, or nothing. It waits for the device once.
    """
    chosen = backend or backend_for(factor.device, stripes.rows.shape[1])
    try:
        tensors = _tensors(factor.cpu() if chosen.on_host else factor, sums, stripes)
        columns, gaps = chosen.run(Task(*tensors, stripes, schedule))
        places = np.arange(columns.shape[1])
        columns = np.where(stripes.real, columns, places)
        if (np.sort(columns, 1) != places).any():
            raise RuntimeError("two samples of a stripe got the same place")
    except Exception as error:
        if backend is not None or chosen.on_host:
            raise
        _refuse(factor.device, error)
        return place(factor, stripes, schedule, sums)
    return columns, gaps


def _tensors(
    factor: Tensor, sums: Tensor | None, stripes: Stripes
) -> tuple[Tensor, Tensor, Tensor]:
    """Those of a `Task`."""
    factor, real = factor.float().contiguous(), stripes.real
    rows = [stripes.rows[first:end][real[first:end]] for first, end in pairwise(stripes.edges)]
    rows = [each[:: 1 + len(each) // _SPECTRUM_ROWS] for each in rows]
    squares = take(factor, np.concatenate(rows)).square_()
    problems = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    spectra = group_sums(squares, np.arange(len(squares)), problems, len(rows))
    spectra /= spectra.sum(1, keepdim=True).clamp_min(1e-30)
    if sums is None:
        sums = factor.new_zeros(stripes.batches.max() + 1, factor.shape[1])
    else:
        sums = sums.to(factor, copy=True).contiguous()
    return factor, sums, spectra


def _refuse(device: torch.device, error: Exception) -> None:
    _refused.add(device)
    logging.getLogger("mmdbatch").warning(
        f"The Triton kernel cannot be used on {device}, so the batches are made on the host. They "
        f'are as good, and device="cpu" avoids this message. {type(error).__name__}: {error}'
    )


@functools.cache
def _tried(device: torch.device, width: int) -> Backend:
    """The kernel, if on two small problems it places each stripe as well as the reference would."""
    kernel, rng, steps = load("Triton"), seeded(0), schedule((0.35, 3), (0.05, 0.125), 24)
    rows, counts = rng.permutation(6 * width).reshape(6, -1), width - np.arange(6) % 3
    batches = np.argsort(rng.random(rows.shape)) + width * (np.arange(6)[:, None] // 3)
    stripes = Stripes(rows, batches, counts, np.full(6, 50, np.float32), np.array([0, 3, 6]))
    factor = torch.from_numpy(rng.normal(size=(rows.size, 64)) * np.geomspace(2, 0.2, 64))
    sums = torch.from_numpy(rng.normal(size=(2 * width, 64)) / 2)
    totals = np.zeros((2, 2))  # the cost and the gap: of the kernel, and of the reference

    def compare(costs: Tensor, steps: Schedule) -> tuple[Ints, float]:
        """The reference goes on from the kernel's choice, since one difference changes the rest."""
        columns, gap = next(found)
        both = (columns[: len(costs)], gap), reference.assign(costs, steps)
        for total, (columns, gap) in zip(totals, both, strict=True):
            total += (costs - costs.mean()).numpy()[np.arange(len(costs)), columns].sum(), gap
        return both[0]

    with plain_torch():
        found = zip(*place(factor.float().to(device), stripes, steps, sums, kernel), strict=True)
        judge = Backend("torch", functools.partial(reference.run, assign=compare))
        place(factor, stripes, steps, sums, judge)
    (cost, gap), (right_cost, right_gap) = totals / counts.sum()
    if not (cost < 0.95 * right_cost and abs(gap - right_gap) < 0.15):
        raise RuntimeError(
            f"on a small problem it has a cost of {cost:.2f} and a gap of {gap:.2f}, where the "
            f"reference has {right_cost:.2f} and {right_gap:.2f}"
        )
    return kernel
