"""A run as plain values and tensors, and back, with every size checked.

torch.distributed.checkpoint loads into the state of a fresh sampler, key by key, and takes a tuple
as one value. So every dict outside a tuple has the same keys and shapes in every state since
version 4, although some of them are now constants. New data goes inside the tuples.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import astuple, fields, is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..feedback.losses import MAX_WIDTH
from ..feedback.recorder import Snapshot
from ..feedback.steps import LOSS_NAMES, SCORES, UNCERTAINTY
from ..feedback.table import Table
from ..planning.cell_layout import CellLayout
from ..planning.layout import Layout
from ..planning.planner import Plan, Planner
from ..planning.selection import Visits
from ..planning.sharpness import Restraint, Sharpness
from ..support.arguments import check_int
from ..support.arrays import Floats
from ..support.messages import warn
from ..support.storage import Digest, check_version
from .cursor import Place
from .migrations import STATE_VERSION, upgraded
from .rounds import Round, Rounds
from .run import Run

Stored = Mapping[str, Any]
_MAY_CHANGE = ("batch_size", "num_replicas", "max_tokens")
_CELL_TABLE = ("table", "opening", "digest", "seed")
_DAMAGE = (KeyError, IndexError, TypeError, AttributeError, ValueError, RuntimeError)


def identity(run: Run) -> dict[str, Any]:
    """Return the data's fingerprint, and the settings that a state's rounds rest on."""
    planner, names = run.planner, ("batch_size", "keep", "rounds", "drop_last", "refresh_every")
    return {
        "data": planner.samples.identity,
        **{name: getattr(run.settings, name) for name in (*names, "num_replicas")},
        "seed": planner.seed,
        "weights": None if planner.weights is None else planner.weights.identity,
    }


def tuning(run: Run) -> dict[str, Any]:
    """Return the settings that change later plans, but under which a state can still go on."""
    planner, lengths = run.original or run.planner, run.planner.samples.lengths
    found: dict[str, Any] = dict.fromkeys(("kernel", "features", "solver"))
    if (geometry := planner.geometry) is not None:
        name, *numbers = vars(geometry.kernel).values()
        kernel = ["a function" if callable(name) else name, *(float(n or 0) for n in numbers)]
        solver = (
            repr(planner.solver) if is_dataclass(planner.solver) else type(planner.solver).__name__
        )
        found = {"kernel": str(kernel), "features": geometry.signature, "solver": solver}
    return found | {
        "warmup": planner.warmup,
        "lengths": None if lengths is None else Digest(lengths).hex(),
    }


def cell_settings(run: Run) -> dict[str, Any]:
    """Return the rest of the identity. It is stored in a tuple, since older states lack it."""
    groups = run.planner.samples.groups
    return {
        "max_tokens": run.settings.max_tokens,
        "groups": None if groups is None else Digest(groups).hex(),
    }


def changes(then: Stored, now: Stored) -> list[str]:
    """Name what differs between two results of `tuning`. Features may differ by rounding."""
    differing = [name for name in now if name in then and then[name] != now[name]]
    if "features" in differing and then["features"] and now["features"]:
        gap = np.linalg.norm(np.subtract(then["features"], now["features"]))
        if gap <= 0.01 * np.linalg.norm(now["features"]) + 1e-7:
            differing.remove("features")
    return differing


def save(run: Run, batches_done: int | None = None) -> dict[str, Any]:
    """Return the state. Rounds whose feedback is fixed are planned now, so one table is enough."""
    table, (place, last) = run.recorder.read(), run.cursor.resumable(batches_done)
    if last is not None and batches_done is None and last.is_uncertain:
        raise RuntimeError(
            "A wrapper has given the loader another number of batches than the sampler gave it, so "
            "a resume could skip or repeat samples. Pass state_dict(batches_done=) with the number "
            "of the sampler's batches that this epoch has trained on. With Accelerate on several "
            "processes, use mmdbatch.integrations.for_accelerate"
        )
    rounds = (last.rounds if last else run.catch_up()) or Rounds(0, run.planner.layout, [])
    trained = 0 if last is None else last.trained if batches_done is None else batches_done
    for each in range(len(rounds.rounds)):
        rounds.at(each).planned(run.planner, run.recorder)
    geometry, layout, extra = run.planner.geometry, rounds.layout, tuning(run) | cell_settings(run)
    if isinstance(layout, CellLayout):
        extra["cells"] = {name: getattr(layout, name) for name in _CELL_TABLE}
    return {
        "version": STATE_VERSION,
        "identity": identity(run),
        "epoch": place.epoch,
        "position": place.step,
        "observed_steps": run.cursor.observed_steps,
        "idle": run.cursor.idle,
        "loss": table.loss,
        "ledger": _store_table(table, run.checks.first_targets),
        "head": (None, run.reader.class_axis),
        "points": (extra, geometry.points) if geometry and run.original else (extra,),
        "schedule": {
            "solve": rounds.solve,
            "layout": {each.name: getattr(layout, each.name) for each in fields(Layout)},
            "trained": max(rounds.trained, trained),
            "outdated": rounds.outdated,
            "rounds": tuple(map(_store_round, rounds.rounds)),
        },
    }


def load(run: Run, stored: Stored, strict: bool) -> None:
    """Go on from a state. Nothing changes until all of it has been read and found whole."""
    if not isinstance(stored, Mapping):
        raise ValueError(
            f"This is not a sampler state, but {stored!r:.60}. Pass what state_dict() returned, "
            "or skip the call if the checkpoint has none"
        )
    check_version(stored.get("version"), STATE_VERSION, "a sampler state")
    ours, samples = identity(run) | cell_settings(run), run.planner.samples
    with _damage_explained():
        state = upgraded(stored, samples.n)
        if run.settings.seed is None:
            ours["seed"] = check_int("seed", state["identity"]["seed"])
        extra, saved_samples = state["points"][0], len(state["ledger"]["tables"]["scores"])
        theirs = {"max_tokens": None, "groups": None, **extra, **state["identity"]}
        differing = {name: theirs[name] for name in ours if theirs[name] != ours[name]}
        retuned = changes(extra, tuning(run)) if strict else []
    if samples.opaque and "features" in retuned:  # only their features tell such samples apart
        differing["data"] = None
    if "lengths" in retuned and isinstance(run.planner.layout, CellLayout) and "cells" in extra:
        differing["lengths"] = None  # its batches could break the budget
    if strict or ("data" in differing and saved_samples != samples.n):
        _refuse_other_settings(differing, ours)
    with _damage_explained():
        names = "epoch", "position", "observed_steps", "idle"
        epoch, step, observed_steps, idle = (check_int(name, state[name], 0) for name in names)
        empty, (_, class_axis) = Table(samples.n, run.planner.geometry is not None), state["head"]
        table = _read_table(state["ledger"], empty)
        rounds = _read_rounds(state["schedule"], extra.get("cells"), empty)
        marks = [
            _floats(each["residuals"], "marks", samples.n, 1)
            for each in state["ledger"]["parts"][1:]
        ]
        planner = _planner_of(run, state["points"][1:] if strict else (), ours["seed"])
        if rounds is not None and step > max(rounds.layout.steps, planner.layout.steps):
            raise ValueError(f"it stands at step {step}, past the end of an epoch")
    if differing and strict:
        changed = " and ".join(f"{name}={was}, not {ours[name]}" for name, was in differing.items())
        warn(
            f"This state was saved with {changed}. The sampler keeps what it has observed, and "
            "goes on from the start of an epoch, with other batches"
        )
    if retuned:
        warn(
            f"This state was saved with another value of {'= and '.join(retuned)}=, so the "
            "resume is not exact. Use the same settings, or pass strict=False if that is meant"
        )
    if rounds is not None and not strict:
        rounds.outdated = True  # the solver and the kernel may differ, so only visits count
        rounds.discard_waiting()
    has_points = strict and len(state["points"]) > 1
    run.original, run.planner = (run.original or run.planner) if has_points else None, planner
    run.start_from(table)
    run.rounds, run.reader.class_axis = rounds, class_axis
    run.checks.first_targets = marks[0][:, 0].copy() if marks else None
    run.cursor.seek(
        Place(epoch + 1, 0) if step and (differing or not strict) else Place(epoch, step)
    )
    run.cursor.observed_steps, run.cursor.idle = observed_steps, idle


def _planner_of(run: Run, points: tuple[Tensor, ...], seed: int) -> Planner:
    """Return the planner with a state's seed, and its features or else the original ones."""
    planner, geometry = run.planner, run.planner.geometry
    if points and geometry is not None:
        if points[0].ndim != 2 or len(points[0]) != geometry.n:
            raise ValueError(f"its features have shape {tuple(points[0].shape)}")
        planner = replace(planner, geometry=geometry.with_points(points[0]))
    elif run.original and run.original.geometry:
        geometry = run.original.geometry.with_batch_size(planner.layout.batch_size)
        planner = replace(planner, samples=run.original.samples, geometry=geometry)
    return planner if seed == planner.seed else replace(planner, seed=seed)


def _store_table(table: Table, first_targets: Floats | None) -> dict[str, Any]:
    """Store the scores apart from the residuals, since every state has room for them."""
    parts, scores = [], np.full(table.n, np.nan, np.float32)
    if table.values is not None:
        residuals, scores = np.array(table.values[:, :-1]), table.values[:, -1].copy()
        loses_nothing = not (residuals.view(np.uint32) & 0xFFFF).any()
        kind = torch.bfloat16 if loses_nothing else torch.float32
        parts.append({"name": table.loss, "residuals": torch.from_numpy(residuals).to(kind)})
        if first_targets is not None:
            parts.append(
                {"name": "marks", "residuals": torch.from_numpy(first_targets[:, None].copy())}
            )
    stored = {"entered": table.entered, "parts": tuple(parts)}
    return stored | {
        "tables": {"scores": torch.from_numpy(scores)},
        "doubted": False,
        "heard": 0,
        "votes": (),
    }


def _read_table(stored: Stored, empty: Table) -> Table:
    scores = _floats(stored["tables"]["scores"], "scores", empty.n)
    table = replace(empty, entered=check_int("entered", stored["entered"], 0))
    if not stored["parts"]:
        return table
    loss, residuals = stored["parts"][0]["name"], stored["parts"][0]["residuals"]
    if loss not in (*LOSS_NAMES, SCORES, UNCERTAINTY) or residuals.shape[1] > MAX_WIDTH:
        raise ValueError(f"it has a table of {residuals.shape[1]} columns for the loss {loss!r}")
    found = _floats(residuals, "residuals", empty.n, residuals.shape[1])
    values = np.column_stack([found if empty.keeps_residuals else found[:, :0], scores])
    return replace(table, loss=loss, values=values)


def _store_round(each: Round) -> dict[str, Any]:
    assert each.plan is not None
    plan, arrays = each.plan, {} if each.visits is None else vars(each.visits)
    arrays = {**arrays, "order": plan.order, "rates": plan.rates}
    return {
        **{
            name: None if array is None else torch.from_numpy(array)
            for name, array in arrays.items()
        },
        "sharpness": plan.sharpness and tuple(map(float, astuple(plan.sharpness))),
        "converged": bool(plan.converged),
        "restraint": int(plan.restraint),
    }


def _read_rounds(stored: Stored, cells: Stored | None, empty: Table) -> Rounds | None:
    layout = (
        Layout(**stored["layout"]) if cells is None else CellLayout(**stored["layout"], **cells)
    )
    solve = check_int("solve", stored["solve"], 0)
    if len(stored["rounds"]) > (count := len(layout.starts)) + 1:
        raise ValueError(f"it has {len(stored['rounds'])} rounds in an epoch of {count}")
    rounds = [
        _read_round(each, number, layout.of_round(number).kept, empty)
        for number, each in enumerate(stored["rounds"], solve * count)
    ]
    trained = min(check_int("trained", stored["trained"], 0), layout.steps)
    outdated = bool(stored["outdated"])
    return Rounds(solve, layout, rounds, trained, outdated) if rounds else None


def _read_round(stored: Stored, number: int, size: int, empty: Table) -> Round:
    """Read a round. One of an earlier release may have its feedback in place of a plan."""
    visits, n = None, empty.n
    if "credit" in stored:
        visits = Visits(*(_floats(stored[name], name, n) for name in ("credit", "wait")))
    if "order" not in stored:
        return Round(number, Snapshot(_read_table(stored["ledger"], empty)), visits)
    order, sharp = np.asarray(stored["order"].cpu()), stored["sharpness"]
    if order.shape != (size,) or order.dtype.kind != "i" or ((order < 0) | (order >= n)).any():
        raise ValueError(f"its order must be {size} indices from 0 to {n - 1}")
    plan = Plan(
        order.astype(np.int64, copy=False),
        None if stored["rates"] is None else _floats(stored["rates"], "rates", n),
        bool(stored["converged"]),
        sharpness=sharp and Sharpness(*map(float, sharp)),
        restraint=Restraint(stored["restraint"]),
    )
    return Round(number, None, visits, plan)


def _floats(tensor: Tensor, name: str, *shape: int) -> Floats:
    if tensor.shape != shape or not tensor.is_floating_point():
        found = f"{tensor.dtype} of shape {tuple(tensor.shape)}"
        raise ValueError(f"its {name} are {found}, not {shape}")
    return np.asarray(tensor.cpu().float())


@contextmanager
def _damage_explained() -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"This sampler state is damaged: {cause}. Nothing was loaded. Use an earlier "
            "checkpoint, or leave the state out"
        ) from error


def _refuse_other_settings(differing: Stored, ours: Stored) -> None:
    if "data" in differing:
        raise ValueError(
            "This state was saved for different data: the samples, their order, the features or "
            "the labels have changed. Use the same data and features=, or leave the state out"
        )
    for name in (name for name in differing if name not in _MAY_CHANGE):
        change = f"{name}={differing[name]!r}, but the sampler has {name}={ours.get(name)!r}"
        change = f"other {name}" if name in ("weights", "groups", "lengths") else change
        raise ValueError(
            f"This state was saved with {change}. Use "
            "the same setting, or pass strict=False to keep the feedback under the new one"
        )


class DeferredState(Mapping[str, Any]):
    """A state that is taken only when it is read or saved, and is saved as a plain dict.

    torchdata asks for a state when it sends a batch to a worker, and hands it out several steps
    later, by when more has been observed.
    """

    def __init__(self, *, take: Callable[[], dict[str, Any]]) -> None:
        self._take = take

    def freeze(self) -> None:
        self._take = self._take().copy

    def __getitem__(self, key: str) -> Any:
        return self._take()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._take())

    def __len__(self) -> int:
        return len(self._take())

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderedDict, (), None, None, iter(self._take().items())
