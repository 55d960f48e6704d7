"""Call the user's training function with each sampler and seed."""

import numbers
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from ..data.fields import plain
from ..planning.cell_layout import CellLayout
from ..sampler import MMDBatchSampler
from ..sampler import state as states
from ..support.arguments import check_flag, check_int, check_positive
from ..support.messages import warn
from ..support.ranks import is_first_rank
from ..support.storage import Digest
from .result import Race, RaceRun
from .rivals import Rival, rival_name
from .verdict import FULL, doubt_of_direction

Maker = Callable[..., MMDBatchSampler]
_SHORT_RUN = 1.5  # times the steps before selection starts


def race(
    train: Callable[[MMDBatchSampler, int], Any],
    data: Any,
    batch_size: int,
    *,
    seeds: int | Iterable[int] = 3,
    metric: str | None = None,
    higher_is_better: bool | None = None,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    margin: float | None = None,
    earlier: Race | None = None,
    **settings: Any,
) -> Race:
    """Train with shuffling in full, with shuffling in epochs as short as ours, and with ours.

    With `weights` or `lengths`, it also trains with WeightedRandomSampler or with grouping by
    length, and judges against that.

    >>> print(race(train, dataset, 128, keep=0.5, rounds=4))

    Args:
        train: Your function of a sampler and a seed. It builds the model and a
            `DataLoader(data, batch_sampler=sampler)`, fits its schedule to `len(sampler)`, trains,
            and returns a validation error or a dict of numbers. Every sampler accepts `observe`.
        data: The training set.
        batch_size: Samples in each batch.
        seeds: How many seeds, or which. A verdict needs at least two.
        metric: The key of the dict that decides. By default it is "error", or else the first.
        higher_is_better: True for a score such as accuracy, and False for an error. Without it, a
            bare number, "error" and "loss" count as errors, and any other name gets no verdict.
        variants: Several ways to set the sampler, by name. Each adds to `settings`, and they share
            the shuffled runs.
        margin: How much worse a result may be and still match, in its own unit. By default that
            is 2 % of the full run's error.
        earlier: A race of the same function, data and settings. Its runs are kept, and only the
            missing ones are made, so that a larger `seeds` adds to it.
        settings: The sampler's other arguments, such as `keep` and `rounds`.

    Returns:
        Every run. Print it for a table and a verdict. If `train` raises or is interrupted, the
        exception holds the finished runs as its attribute `race`.
    """
    if not callable(train):
        raise TypeError(f"race() needs your training function first, but got {train!r:.60}")
    chosen_seeds = _checked_seeds(seeds)
    higher = None if higher_is_better is None else check_flag("higher_is_better", higher_is_better)
    if margin is not None:
        margin = check_positive("margin", margin, or_zero=True)
    makers = _our_makers(data, batch_size, settings, variants)
    # Made before any training, so that a bad setting fails at once.
    first = {name: _timed(make, seed=chosen_seeds[0]) for name, make in makers.items()}
    others, baselines, rivals = _other_makers({name: made[0] for name, made in first.items()})
    identities = {name: _identity_of(made[0]) for name, made in first.items()}
    runs = _runs_to_keep(earlier, identities)
    if earlier is not None and runs:
        metric = metric or earlier.metric
        _as_results(runs[0].results, metric)
        if higher is None and metric == earlier.metric:
            higher = earlier.higher_is_better
    methods, done = others | makers, {(run.method, run.seed) for run in runs}
    missing = [(name, s) for s in chosen_seeds for name in methods if (name, s) not in done]
    first = {name: made for name, made in first.items() if (name, chosen_seeds[0]) in missing}

    def so_far() -> Race:
        rest: dict[str, Any] = {"margin": margin, "rivals": rivals, "_settings": identities}
        return Race(runs, baselines, metric or "error", higher, **rest)

    try:
        for count, (name, seed) in enumerate(missing, 1):
            _say(f"race: run {count} of {len(missing)}, {name}, seed {seed}")
            sampler, setup = first.pop(name) if name in first else _timed(methods[name], seed=seed)
            returned, seconds = _timed(partial(train, sampler, seed))
            results, steps = _as_results(returned, metric), _steps_of(sampler)
            metric = metric or ("error" if "error" in results else next(iter(results)))
            runs.append(RaceRun(name, seed, results, steps, setup + seconds))
            _say(f"race: {metric} {results[metric]:.4g} in {setup + seconds:.1f} s")
            if count == 1 and (doubt := doubt_of_direction(metric, higher)):
                warn(f"This race will have no verdict: {doubt}")
            if name in makers and seed == chosen_seeds[0]:
                _warn_if_too_short(sampler, steps)
            del sampler  # or two samplers' features would be in memory at once
    except BaseException as error:
        vars(error)["race"] = so_far()
        if runs:
            error.add_note(
                "The finished runs are in this exception's attribute race. To go on from them, "
                f"pass that as earlier=.\n{so_far()}"
            )
        raise
    return so_far()


def _identity_of(sampler: MMDBatchSampler) -> dict[str, Any]:
    run = sampler._run
    return states.identity(run) | states.tuning(run) | states.cell_settings(run) | {"seed": None}


def _runs_to_keep(earlier: Race | None, identities: dict[str, dict[str, Any]]) -> list[RaceRun]:
    if earlier is None:
        return []
    if not isinstance(earlier, Race):
        raise TypeError(f"earlier must be what race() returned, but got {earlier!r:.60}")
    for name, ours in identities.items():
        theirs = (earlier._settings or {}).get(name, ours)
        differing = ", ".join(states.changes(theirs, ours))
        if differing or earlier.baselines.keys() != identities.keys():
            raise ValueError(
                f"The earlier race differs from this one in {differing or 'its variants'}. Pass "
                "the same data and settings, or leave out earlier="
            )
    return list(earlier.runs)


def _checked_seeds(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(check_int("seeds", seeds, 1)))
    chosen = [check_int("Each seed", seed, 0) for seed in seeds]
    if not 0 < len(chosen) == len(set(chosen)):
        raise ValueError(f"seeds must be a count, or distinct seeds, but got {chosen}")
    return chosen


def _our_makers(
    data: Any,
    batch_size: int,
    settings: dict[str, Any],
    variants: Mapping[str, Mapping[str, Any]] | None,
) -> dict[str, Maker]:
    variants = {"mmdbatch": {}} if variants is None else variants
    named = isinstance(variants, Mapping) and all(isinstance(v, Mapping) for v in variants.values())
    if not (named and variants) or any(str(name).startswith(FULL) for name in variants):
        raise ValueError(
            f"variants must map names that do not begin with {FULL!r} to settings, as in "
            f"{{'half': {{'keep': 0.5}}}}, but got {variants!r:.80}"
        )
    if any("seed" in each for each in (settings, *variants.values())):
        raise ValueError(
            "The race gives each sampler its run's seed. Pass seeds= in place of seed="
        )
    return {
        str(name): partial(MMDBatchSampler, data, batch_size, **{**settings, **own})
        for name, own in variants.items()
    }


def _other_makers(
    ours: dict[str, MMDBatchSampler],
) -> tuple[dict[str, Maker], dict[str, str], dict[str, tuple[str, str]]]:
    """Those of the rivals by name, and then the `baselines` and the `rivals` of a `Race`."""
    # Groups and a budget are what the model can take, so shuffling must keep to them too.
    in_cells = any(isinstance(each._run.planner.layout, CellLayout) for each in ours.values())
    shared = ["drop_last", "num_replicas", "rank"]
    shared += ["groups", "max_tokens", "lengths", "weights"] if in_cells else []
    cuts = [{name: getattr(each, name) for name in shared} for each in ours.values()]
    for name in shared:
        if len({Digest(cut[name]).hex() for cut in cuts}) > 1:
            raise ValueError(f"The variants differ in {name}. Give all the same")
    some = next(iter(ours.values()))
    full = partial(Rival, some._run.planner.samples.n, some.batch_size, **cuts[0])
    makers: dict[str, Maker] = {}

    def add(method: str, make: Maker, keep: float) -> str:
        shorter = method if keep == 1 else f"{method}, keep={keep:g}"
        makers.update({method: make, shorter: partial(make, keep=keep)})
        return shorter

    baselines = {name: add(FULL, full, each.keep) for name, each in ours.items()}
    rivals, methods = {}, dict[str, str]()  # one for each choice of weights and lengths
    for name, each in ours.items():
        weights, lengths = each.weights, each.lengths
        if not in_cells and (weights is not None or lengths is not None):
            method = rival_name(weights, lengths)
            if method in (*methods.values(), *ours):
                method += f" for {name}"
            method = methods.setdefault(Digest(weights, lengths).hex(), method)
            rivals[name] = add(method, partial(full, weights, lengths), each.keep), method
    return makers, baselines, rivals


def _timed(work: Callable[..., Any], **arguments: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(**arguments), time.perf_counter() - started


def _as_results(returned: Any, metric: str | None) -> dict[str, float]:
    given = returned if isinstance(returned, Mapping) else {metric or "error": returned}
    results = {}
    for name, value in given.items():
        value = plain(value.reshape(()) if getattr(value, "shape", None) == (1,) else value)
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            results[str(name)] = float(value)
    if not 0 < len(results) == len(given):
        raise TypeError(
            f"The training function returned {returned!r:.80}. Return a validation error, or a "
            "dict of numbers"
        )
    if metric is not None and metric not in results:
        raise ValueError(
            f"The training function returned the keys {list(results)}, but not {metric!r}. Return "
            "the same keys in every run, and pass one of them as metric="
        )
    return results


def _steps_of(sampler: MMDBatchSampler) -> int:
    if not (steps := sampler._run.report.batches_sent):
        raise RuntimeError(
            "The training function took no batch from its sampler. Build its loader as "
            "DataLoader(data, batch_sampler=sampler), in this process"
        )
    return steps


def _warn_if_too_short(sampler: MMDBatchSampler, steps: int) -> None:
    """A verdict on a run that has hardly selected would be taken for one on selection."""
    planner = sampler._run.planner
    if not (planner.selects and planner.warmup and sampler._run.recorder):
        return
    if steps <= _SHORT_RUN * (start := planner.steps_before_selection):
        warn(
            f"This race's runs have {steps:,} steps, and selection starts after {start:,}, so it "
            "can hardly matter. Pass warmup=0, or race longer runs"
        )


def _say(line: str) -> None:
    if is_first_rank():
        print(line, file=sys.stderr, flush=True)
