"""`lengths=`: cut a round into buckets of like length, batch each, and spread their steps."""

from dataclasses import replace

import numpy as np

from ..support.arrays import Floats, Ints, place_within, stable_order
from ..support.randomness import seeded
from .cell_layout import CellLayout
from .layout import Layout

_MOST_PADDING = 1.2  # a bucket's longest sample over its mean, unless the bucket is one step
_ESTIMATED_SAMPLES = 2**16


def into_buckets(rows: Ints, lengths: Floats, layout: Layout, first_round: bool) -> list[Ints]:
    """Cut a round's samples into buckets of whole steps, so all ranks get like lengths at once."""
    rising = _with_repeats_spread(rows, lengths[rows], layout.per_step)
    buckets = cut_into_buckets(lengths[rows], layout, rising, last_apart=first_round)
    return [rows[np.sort(bucket)] for bucket in buckets]


def interleaved(
    buckets: list[Ints], lengths: Floats, size: int, rng: np.random.Generator, first_round: bool
) -> Ints:
    """Let the buckets' steps, of `size` samples, take turns. Each bucket's keep their order."""
    counts = np.array([len(bucket) // size for bucket in buckets])
    full, short = zip(*map(np.split, buckets, counts[:, None] * size), strict=True)
    steps = np.concatenate(full).reshape(-1, size)
    steps = steps[np.argsort(stable_order(_bucket_of_each_step(counts, rng)))]
    if first_round and len(steps):  # a run that will not fit in memory fails at once
        steps = np.roll(steps, -int(lengths[steps].max(1).argmax()), 0)
    return np.concatenate([steps.ravel(), *short])


def _bucket_of_each_step(counts: Ints, rng: np.random.Generator) -> Ints:
    """Take each next step from the bucket that best makes up for the lengths served so far.

    So every run of steps looks like the whole, though a single step cannot. `counts` are the
    buckets' steps, and two buckets are alike if their lengths are at nearby quantiles.
    """
    shares, identity = counts / max(counts.sum(), 1), np.eye(len(counts))
    quantiles = np.cumsum(shares) - shares / 2
    alike = np.exp(-3 * np.abs(quantiles[:, None] - quantiles)) + 0.1 * identity
    centred = (identity - shares) @ alike @ (identity - shares).T
    # A small random start gives each round another order.
    surplus = np.where(counts > 0, centred @ rng.uniform(-0.15, 0.15, len(counts)), np.inf)
    left, order = counts.tolist(), []
    for _ in range(counts.sum()):
        order.append(bucket := int(surplus.argmin()))
        surplus += centred[bucket]
        left[bucket] -= 1
        if not left[bucket]:
            surplus[bucket] = np.inf
    return np.array(order, np.int64)


def _with_repeats_spread(rows: Ints, lengths: Floats, per_step: int) -> Ints:
    """Sort the positions by length, but keep the repeats of a heavy sample half a step apart.

    Side by side, they would fill whole batches.
    """
    rising, n = np.argsort(lengths, kind="stable"), len(rows)
    if np.bincount(rows).max() < 2:
        return rising
    by_sample = stable_order(rows[rising])  # places in `rising`, each sample's together
    samples = rows[rising[by_sample]]
    repeat, count = place_within(samples)
    gap = np.minimum(per_step / 2, n / count)
    reach = gap * (count - 1) / 2
    middle = (np.bincount(samples, by_sample)[samples] / count).clip(reach, n - 1 - reach)
    return rising[by_sample[np.lexsort((by_sample, middle - reach + gap * repeat))]]


def cut_into_buckets(
    lengths: Floats, layout: Layout, rising: Ints | None = None, *, last_apart: bool = False
) -> list[Ints]:
    """Return each bucket's positions, from the shortest samples to the longest, or as in `rising`.

    A short last step gets samples of the median length, so that no epoch ends on an odd batch.
    With `last_apart`, it shares no bucket with the longest, which thus comes in a full step.
    """
    rising = np.argsort(lengths, kind="stable") if rising is None else rising
    full, left = divmod(len(rising), layout.per_step)
    sizes = np.full(full, layout.per_step)
    ends = np.cumsum(np.insert(sizes, full // 2, left) if left else sizes)
    totals = np.cumsum(lengths[rising])[ends - 1]
    longest = np.maximum.reduceat(lengths[rising], np.append(0, ends[:-1]))
    cuts, first, before, most = [], 0, 0.0, longest[0]
    for step in range(1, len(ends)):
        most = max(most, longest[step])
        if most > _MOST_PADDING * (totals[step] - before) / (ends[step] - first):
            first, before, most = ends[step - 1], totals[step - 1], longest[step]
            cuts.append(first)
    if last_apart and left and full and first <= full // 2 * layout.per_step:
        cuts.append(ends[-2])
    return np.split(rising, cuts)


def padding_of(lengths: Floats, sizes: Ints) -> float:
    """Count the padded tokens for each real one, if batches of `sizes` hold `lengths` in turn."""
    sizes = sizes[sizes > 0]
    if not lengths.sum():
        return 1.0
    return float(np.maximum.reduceat(lengths, np.cumsum(sizes) - sizes) @ sizes / lengths.sum())


def expected_padding(lengths: Floats, layout: Layout, *, grouped: bool) -> float:
    """Estimate the padding of a random round of this `layout`, in buckets or shuffled."""
    rng, size = seeded(0), layout.kept if grouped else min(layout.kept, _ESTIMATED_SAMPLES)
    if not size:
        return 1.0
    layout = replace(layout, n=size)
    drawn = lengths[rng.choice(len(lengths), size, replace=size > len(lengths))]
    buckets = cut_into_buckets(drawn, layout) if grouped else [np.arange(size)]
    sizes = [replace(layout, n=len(bucket)).sizes for bucket in buckets]
    return padding_of(drawn[np.concatenate([np.sort(each) for each in buckets])], np.hstack(sizes))


def padding_in_cells(lengths: Floats, layout: CellLayout) -> float:
    """Estimate the padding of an epoch whose cells are fixed."""
    rng, cells = seeded(0), zip(layout.rows, layout.cells, strict=True)
    drawn = [rng.choice(rows, cell.kept, replace=cell.kept > len(rows)) for rows, cell in cells]
    return padding_of(lengths[np.concatenate(drawn)], layout.sizes)
