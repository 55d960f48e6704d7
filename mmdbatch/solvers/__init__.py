"""The solvers. Pass one as `solver=` to change its settings."""

from ..support.arguments import check_name
from .admm import ADMM, PaperADMM
from .base import Solver, Sweep
from .lp import Lp
from .projection import Projection
from .shapeak import ShaPeak
from .vector import Vector

__all__ = ["ADMM", "Lp", "PaperADMM", "Projection", "ShaPeak", "Sweep", "Vector"]

NAMED: dict[str, Solver] = {
    "admm": ADMM(),
    "admm-alone": ADMM(refine=False),
    "sweep": Sweep(),
    "vector": Vector(),
    "lp": Lp(),
    "shapeak": ShaPeak(),
    "projection": Projection(),
}


def as_solver(solver: str | Solver) -> Solver:
    return solver if isinstance(solver, Solver) else NAMED[check_name("solver", solver, NAMED)]
