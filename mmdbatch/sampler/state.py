"""A run as plain values and tensors, and back. Each of its three parts gives its own keys."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..feedback.observations import Observations
from ..feedback.stored import Stored
from ..support.arguments import check_int
from ..support.callers import warn
from ..support.storage import check_version
from .migrations import STATE_VERSION, upgraded
from .passes import Place
from .run import Run

_MAY_CHANGE = ("batch_size", "num_replicas")
_DAMAGE = (KeyError, IndexError, TypeError, AttributeError, ValueError, RuntimeError)


def save(run: Run, batches_done: int | None = None) -> dict[str, Any]:
    feedback, (place, last) = run.feedback.state(), run.position.resumable(batches_done)
    if last is None:
        run.catch_up()
    elif batches_done is None and last.is_uncertain:
        raise RuntimeError(
            "A wrapper has given the loader another number of batches than the sampler gave it, so "
            "a resume could skip or repeat samples. Pass state_dict(batches_done=) with the number "
            "of the sampler's batches that this epoch has trained on"
        )
    trained = last.trained() if last is not None and batches_done is None else batches_done
    return dict(
        version=STATE_VERSION,
        identity=run.rounds.identity,
        **run.position.state(place),
        **feedback,
        **run.rounds.state(run.feedback.recorder.read(), last, trained or 0),
    )


def load(run: Run, stored: Stored, strict: bool) -> None:
    """Nothing changes until all of the state has been read and found whole."""
    if not isinstance(stored, Mapping):
        raise ValueError(
            f"This is not a sampler state, but {stored!r:.60}. Pass what state_dict() returned, "
            "or skip the call if the checkpoint has none"
        )
    check_version(stored.get("version"), STATE_VERSION, "a sampler state")
    ours, n = run.rounds.identity, run.planner.samples.n
    with _damage_explained():
        state = upgraded(stored, n)
        seed = check_int("seed", state["identity"]["seed"], -(2**63))
        if run.rounds.settings.seed_is_drawn:
            ours["seed"] = seed
        differing = {name: state["identity"][name] for name in ours}
        differing = {name: saved for name, saved in differing.items() if saved != ours[name]}
        saved_samples = len(state["ledger"]["tables"]["scores"])
    if strict or ("data" in differing and saved_samples != n):
        _refuse_other_settings(differing, ours)
    with _damage_explained():
        place, observed_steps, idle = run.position.read_state(state)
        feedback = run.feedback.from_state(state, Observations.none_yet(n, run.planner.balances))
        rounds = run.rounds.from_state(state, feedback.recorder.read(), strict, ours["seed"])
        replanned = run.rounds.changes_since(state) if strict else []
    if (differing or not strict) and place.step:
        place = Place(place.epoch + 1, 0)
    if differing and strict:
        changes = " and ".join(f"{name}={was}, not {ours[name]}" for name, was in differing.items())
        warn(
            f"This state was saved with {changes}. The sampler keeps what it has observed, and "
            "goes on from the start of an epoch, with other batches"
        )
    if replanned:
        warn(
            f"This state was saved with {' and '.join(replanned)}, so the resume is not exact. Use "
            "the same settings, or pass strict=False if the change is meant"
        )
    run.position.restore(place, observed_steps, idle)
    run.go_on_from(rounds, feedback)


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
        change = f"{name}={differing[name]!r}, but the sampler has {name}={ours[name]!r}"
        raise ValueError(
            f"This state was saved with {'other weights' if name == 'weights' else change}. Use "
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
