"""The solver that a config names, with the arguments of its `solver_options`."""

from __future__ import annotations

import typing
from dataclasses import fields
from functools import partial
from typing import Any

from mmdbatch import solvers
from mmdbatch.support.arguments import check_name

from .toml_files import typed

SOLVERS: dict[str, Any] = {
    "admm": solvers.ADMM,
    "admm-alone": partial(solvers.ADMM, refine=False),
    "sweep": solvers.Sweep,
    "vector": solvers.Vector,
    "lp": solvers.Lp,
    "shapeak": solvers.ShaPeak,
    "projection": solvers.Projection,
    "paper": solvers.PaperADMM,
}


def make_solver(name: str, options: dict[str, Any]) -> Any:
    """TOML has lists where a solver takes pairs."""
    pairs = {key: tuple(value) for key, value in options.items() if isinstance(value, list)}
    return SOLVERS[name](**options | pairs)


def checked_options(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """`options` with the types that this solver takes, once it has accepted them."""
    kind = type(SOLVERS[name]())
    hints, found = typing.get_type_hints(kind), {}
    for key, value in options.items():
        key = check_name(f"option of solver={name}:", key, [each.name for each in fields(kind)])
        hint = list[float] if typing.get_origin(hints[key]) is tuple else hints[key]
        found[key] = typed(f"solver_options.{key}", value, hint)
    make_solver(name, found)
    return found
