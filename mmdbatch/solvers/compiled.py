"""Waves on a CPU, in C. They are one stripe each, since a call costs nothing there."""

from __future__ import annotations

import numpy as np
import torch

from ..support.arrays import spans
from ..support.devices import add_rows
from .permutations import LONG_STEP, ROUNDING_PASSES, Permutations
from .problem import Problem
from .wave_admm import COST_UNIT, NOISE, SECOND_CHOICE, SPREADS, WaveADMM
from .waves import TIE_DECAY, Waves

try:
    from . import _wave

    AVAILABLE = True
except ImportError:  # there was no C compiler at the install
    AVAILABLE = False

_STRIPES_AT_ONCE = 256  # between two looks at whether the solve has been cancelled
_LANES = 16  # the widest vectors that it may use


def takes(problem: Problem) -> bool:
    matrix = problem.factor.matrix
    return matrix.dtype == torch.float32 and matrix.is_contiguous() and problem.linear is None


def build(waves: Waves, admm: WaveADMM, tie: float) -> None:
    """As `waves.build(admm, 0, tie)`."""
    (stripes, lookahead), factor = waves.lay_out(), waves.problem.factor.matrix.numpy()
    shares = waves.shares(waves.problem.n_batches).astype(np.float32)
    sums = waves.empty_sums().numpy()
    batches = factor, waves.spectrum.numpy(), shares, sums, factor.shape[1], tie, TIE_DECAY
    constants = COST_UNIT, SPREADS, LONG_STEP, SECOND_CHOICE, NOISE, ROUNDING_PASSES
    settings = admm.noise.numpy(), np.array(admm.schedule, np.float32), *constants
    columns, gaps = torch.empty_like(stripes.slots), torch.empty_like(lookahead)
    tables = waves.factor_rows(stripes), stripes.batches, stripes.counts, lookahead, columns, gaps
    for span in spans(len(stripes), _STRIPES_AT_ONCE):
        waves.team.check()
        _wave.build(batches, tuple(table[span].numpy() for table in tables), settings, _LANES)
    if admm.logs:  # C keeps no history, so torch solves the last stripe again
        last, errors = stripes[-1:], torch.from_numpy(sums)
        points = waves.points(last)
        add_rows(errors, last.batches.gather(1, columns[-1:]), -points)
        wave = waves.pose(last, points, waves.ties(tie)(errors) if tie else errors, lookahead[-1])
        admm.iterate(wave, Permutations(wave.counts, wave.costs))
    waves.slots.move(stripes, columns)
    admm.note(gaps, stripes.counts)
