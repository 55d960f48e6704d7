"""The engine as one Triton kernel, with a program for each problem and X in its registers.

Triton's interpreter fails on `CONSTANT * tensor`, so the tensor always comes first.
"""

from __future__ import annotations

import numpy as np
import torch
import triton
import triton.language as tl
from torch.nn.functional import pad

from ...support.arrays import Floats, Ints
from ...support.devices import fetched, on
from . import contract
from .contract import Task, noise

COST_UNIT, LONG_STEP = tl.constexpr(contract.COST_UNIT), tl.constexpr(contract.LONG_STEP)
SECOND_CHOICE, PASSES = tl.constexpr(contract.SECOND_CHOICE), tl.constexpr(contract.ROUNDING_PASSES)
NEVER = tl.constexpr(1e30)  # the cost of the padding
WARPS = {16: 1, 32: 4, 64: 8, 128: 8}  # for each width that the kernel is compiled at
AXES = 32  # of the factor, that are in registers at a time


def run(task: Task) -> tuple[Ints, Floats]:
    stripes, width = task.stripes, task.stripes.rows.shape[1]
    padded, (factor, sums, spectra) = contract.padded_width(width), task[:3]
    if lacking := -factor.shape[1] % AXES:
        factor, sums, spectra = (pad(each, (0, lacking)) for each in task[:3])
    beta, tau = np.array(task.schedule).T
    steps = np.stack([1 / beta, tau, 1.5 * tau ** (2 / 3), beta / np.append(beta[1:], beta[-1])], 1)
    tables = (on(factor, each) for each in (*stripes, noise(padded), steps))
    columns = factor.new_empty(stripes.rows.shape, dtype=torch.uint8)
    gaps, sizes = factor.new_empty(len(columns)), (width, len(steps), factor.shape[1])
    with torch.cuda.device_of(factor):
        place_stripes[(len(spectra),)](
            factor, sums, spectra, *tables, columns, gaps, *sizes, padded, AXES,
            num_warps=WARPS[padded], num_stages=1,
        )  # fmt: skip
    columns, gaps = fetched([columns, gaps])
    return columns.numpy().astype(np.int64), gaps.numpy()


@triton.jit(do_not_specialize=["width", "steps"])
def place_stripes(
    factor: tl.tensor, sums: tl.tensor, spectra: tl.tensor, rows: tl.tensor, batches: tl.tensor,
    counts: tl.tensor, lookahead: tl.tensor, edges: tl.tensor, noise: tl.tensor,
    schedule: tl.tensor, columns: tl.tensor, gaps: tl.tensor, width: int, steps: int, rank: int,
    W: tl.constexpr, K: tl.constexpr,
) -> None:  # fmt: skip
    problem, k, axes = tl.program_id(0), tl.arange(0, W), tl.arange(0, K)[None, :]
    for s in range(tl.load(edges + problem), tl.load(edges + problem + 1)):
        count, ahead = tl.load(counts + s).to(tl.int32), tl.load(lookahead + s)
        real = k < count
        points = factor + tl.load(rows + s * width + k, real, 0)[:, None] * rank + axes
        held = sums + tl.load(batches + s * width + k, real, 0)[:, None] * rank + axes
        costs = tl.zeros((W, W), tl.float32)
        for start in range(0, rank, K):
            weights = 1 / (1 + ahead * tl.load(spectra + problem * rank + start + axes))
            errors = tl.trans(tl.load(held + start, real[:, None], 0.0) * weights)
            some = tl.load(points + start, real[:, None], 0.0)
            costs = tl.dot(some, errors, costs, input_precision="ieee")
        chosen, gap = _assign(costs, count, noise, schedule, steps, W)
        tl.store(columns + s * width + k, chosen.to(tl.uint8), k < width)
        tl.store(gaps + s, gap)
        # A stripe's batches are distinct, so a plain scatter is exact, and needs no atomics.
        into = sums + tl.load(batches + s * width + chosen, real, 0)[:, None] * rank + axes
        for start in range(0, rank, K):
            added = tl.load(into + start, real[:, None]) + tl.load(points + start, real[:, None])
            tl.store(into + start, added, real[:, None])
        tl.debug_barrier()  # other threads read these sums next. The interpreter passes without it


@triton.jit
def _assign(
    g: tl.tensor, count: tl.tensor, noise: tl.tensor, schedule: tl.tensor, steps: int,
    W: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """`assign` of reference.py. As in C, Λ/β and Y − X are each a row's term plus a column's."""
    k, share = tl.arange(0, W), 1 / count.to(tl.float32)
    real = (k[:, None] < count) & (k[None, :] < count)
    g = tl.where(real, g - tl.sum(g, 1)[:, None] * share, 0.0)
    g = tl.where(real, g - tl.sum(g, 0)[None, :] * share, 0.0)
    row_dual, column_dual = tl.sum(g * g, 1), tl.sum(g * g, 0)
    scale = 1 / tl.maximum(tl.sqrt(tl.sum(row_dual)) * share * COST_UNIT, 1e-30)
    lead = -scale * tl.load(schedule)
    row_dual, column_dual = lead * tl.sqrt(row_dual * share), lead * tl.sqrt(column_dual * share)
    # This load sets the layout of X. A masked one, at the true width, gives a slower layout.
    g = tl.where(real, g * scale + tl.load(noise + k[:, None] * W + k[None, :]), NEVER)
    x, long_step = tl.zeros((W, W), tl.float32), tl.maximum(-share + LONG_STEP, 0.0)
    row_shift, column_shift = tl.zeros((W,), tl.float32), tl.zeros((W,), tl.float32)
    for step in range(steps):
        now = schedule + 4 * step  # 1/β, η/β, the prox's threshold, and this β over the next
        weight, tau, rescale = tl.load(now), tl.load(now + 1), tl.load(now + 3)
        row, column = row_shift + row_dual, column_shift + (column_dual + tau)
        x = _prox(x + row[:, None] + column[None, :] - weight * g, tau, tl.load(now + 2))  # (4.4)
        rows, columns = tl.sum(x, 1), tl.sum(x, 0)
        short = 1 - tl.sum(columns) * share
        row_shift = (1 - rows - short / 2) * share  # (4.7)
        column_shift = (1 - columns - short / 2) * share
        row_dual += row_shift + long_step * (1 - rows) / tl.maximum(rows, 1.0)  # (4.8)
        column_dual += column_shift + long_step * (1 - columns) / tl.maximum(columns, 1.0)
        row_dual, column_dual = row_dual * rescale, column_dual * rescale
    gains = row_dual[:, None] + column_dual[None, :] - tl.load(schedule + 4 * steps - 4) * g
    chosen = _rounded(x + gains * SECOND_CHOICE, count, W)
    ones = tl.where(chosen[:, None] == k[None, :], 2.0, 0.0)
    return chosen, tl.sum(tl.sum(x * (x - ones), 1)) + count


@triton.jit
def _prox(r: tl.tensor, tau: tl.tensor, threshold: tl.tensor) -> tl.tensor:
    """The Newton steps of _stripe.h, which are far quicker than the closed form."""
    kept, r = r > threshold, tl.maximum(r, threshold)
    root = (0x5F400000 - (r.to(tl.int32, bitcast=True) >> 1)).to(tl.float32, bitcast=True)
    x = r - tau / 2 * root
    for _ in tl.static_range(2):
        root *= 1.5 - 0.5 * x * (root * root)
        x = r - tau / 2 * root
    return tl.where(kept, tl.minimum(x, 1.0), 0.0)


@triton.jit
def _rounded(scores: tl.tensor, count: tl.tensor, W: tl.constexpr) -> tl.tensor:
    """Ties go to the lowest index, and any scores give a permutation."""
    k = tl.arange(0, W)
    i, j, waiting, free, columns = k[:, None], k[None, :], k < count, k < count, k
    for _ in range(PASSES):
        offered = waiting[:, None] & free[None, :]
        best = tl.max(tl.where(offered, scores, -NEVER), 1)
        asking = tl.min(tl.where(offered & (scores == best[:, None]), j, W), 1)[:, None] == j
        offer = tl.max(tl.where(asking, best[:, None], -NEVER), 0)
        taker = tl.min(tl.where(asking & (best[:, None] == offer[None, :]), i, W), 0)
        won = tl.max(tl.where(taker[None, :] == i, j, -1), 1)
        columns = tl.where(won < 0, columns, won)
        waiting, free = waiting & (won < 0), free & (taker == W)
    turn, spare = tl.cumsum(waiting.to(tl.int32), 0), tl.cumsum(free.to(tl.int32), 0)
    rest = tl.max(tl.where(free[None, :] & (turn[:, None] == spare[None, :]), j, 0), 1)
    return tl.where(waiting, rest, columns)
