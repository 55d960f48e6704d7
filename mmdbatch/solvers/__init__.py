"""The solvers. Pass one as `solver=` to change its settings."""

from ..support.arguments import check_name
from .admm import ADMM
from .base import Solver
from .paper import PaperADMM
from .rivals.lp import Lp
from .rivals.projection import Projection
from .rivals.shapeak import ShaPeak
from .rivals.vector import Vector
from .sweep import Sweep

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
