"""Approximate nearest neighbours, from the leaves of a few random projection trees."""

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Floats, Ints, renumbered, spans
from ..support.devices import new_matrix, on, take
from ..support.randomness import seeded
from ..support.threads import single_threaded

_COUNT = 9  # with the sample itself: an odd number, of which a median is quick to take
_COLUMNS = 64  # of wider features, the search sees the factor's strongest axes
_SAMPLED = 8192  # neighbourhoods: enough to tell an agreement of 0.01 from one of 0.07
_TREES = 3
_LEAF = 96  # the most samples in a leaf; the least is half of it
_WIDE_LEAF = 2048  # one such leaf holds about as many of the true neighbours as three narrow ones
_LEAVES_AT_ONCE = 32
_NEAR_ROWS = 64
_COPY = 1e-5  # of a row's squared norm: a squared distance that rounding alone could make


def searched_columns(points: Tensor, factor: Tensor) -> Tensor:
    """Return the columns in which to search, on the host."""
    return (points if points.shape[1] <= _COLUMNS else factor[:, :_COLUMNS]).cpu().contiguous()


def nearest_neighbours(points: Tensor) -> Ints:
    """Return a column for each row of `points`: itself, and then the nearest others."""
    return np.ascontiguousarray(_of_all(points).T)


def neighbours_of_some(points: Tensor, classes: Ints) -> Ints:
    """Return such columns for some random rows, and far more cheaply: one tree of wide leaves.

    They are to show whether a row's error is noise, so it leaves out rows that may share that
    noise: its copies, and those that stand near it in the data, as overlapping windows do. Where
    too few are left, -1 fills up.
    """
    return np.ascontiguousarray(_of_some(points, classes).T)


@single_threaded()
def _of_all(points: Tensor) -> Ints:
    count, rng = min(_COUNT, len(points)), seeded(0)
    trees = [_within_leaves(points, _leaves(points, _LEAF, rng), count) for _ in range(_TREES)]
    found, distances = (np.hstack(parts) for parts in zip(*trees, strict=True))
    by_index = np.argsort(found, 1)
    found, distances = (np.take_along_axis(each, by_index, 1) for each in (found, distances))
    distances[:, 1:][found[:, 1:] == found[:, :-1]] = np.inf
    return np.take_along_axis(found, np.argsort(distances, 1)[:, :count], 1)


@single_threaded()
def _of_some(points: Tensor, classes: Ints) -> Ints:
    near = _near_rows(classes)
    leaves, found = _leaves(points, _WIDE_LEAF, seeded(0)), []
    for leaf in map(np.unique, leaves):
        asking = seeded(0).permutation(len(leaf))[: -(-_SAMPLED // len(leaves))]
        members = take(points, leaf)
        members -= members[0].clone()  # near zero, where the squares keep their precision
        norms, rows = members.square().sum(1), leaf[asking]
        farness = torch.addmm(norms, take(members, asking), members.T, alpha=-2)
        copies = farness.numpy() <= (_COPY - 1) * norms.numpy()[asking, None]
        farness.numpy()[copies] = np.inf
        firsts, ends = np.searchsorted(leaf, [rows - near[rows], rows + near[rows] + 1]).tolist()
        for row, first, end in zip(farness.numpy(), firsts, ends, strict=True):
            row[first:end] = np.inf
        farness.numpy()[np.arange(len(asking)), asking] = -np.inf
        nearest = farness.topk(min(_COUNT, len(leaf)), largest=False)
        found.append(np.where(nearest.values.numpy() < np.inf, leaf[nearest.indices.numpy()], -1))
    return np.vstack(found)


def _near_rows(classes: Ints) -> Ints:
    """For each row, how many on each side are left out: about a sixteenth of its class, at most.

    In data that is sorted by class, a fixed number could be all of a small class.
    """
    first = np.unique(classes, return_index=True)[1]
    last = len(classes) - np.unique(classes[::-1], return_index=True)[1]
    return np.minimum(_NEAR_ROWS, (last - first) // 32)[renumbered(classes)]


def _leaves(points: Tensor, most: int, rng: np.random.Generator) -> Ints:
    """Each node is halved along the line between two of its samples. Repeats even out the sizes."""
    depth = max(0, int(np.ceil(np.log2(len(points) / most))))
    size = -(-len(points) >> depth)
    nodes = np.resize(rng.permutation(len(points)), (1, size << depth))
    lined_up = new_matrix(points, nodes.size, points.shape[1])
    for _ in range(depth):
        torch.index_select(points, 0, on(points, nodes.ravel()), out=lined_up)
        members = lined_up.view(*nodes.shape, -1)
        ends = rng.integers(nodes.shape[1], size=2).tolist()
        along = ((members[:, ends[0]] - members[:, ends[1]])[:, None] @ members.mT)[:, 0]
        halves = np.argpartition(along.numpy(), nodes.shape[1] // 2, 1)
        nodes = np.take_along_axis(nodes, halves, 1).reshape(2 * len(nodes), -1)
    return nodes


def _within_leaves(points: Tensor, leaves: Ints, count: int) -> tuple[Ints, Floats]:
    found, distances = (
        np.empty((len(points), count), np.int64),
        np.empty((len(points), count), "f4"),
    )
    for span in spans(len(leaves), _LEAVES_AT_ONCE):
        rows = leaves[span]
        members = take(points, rows.ravel()).view(*rows.shape, -1)
        members = members - members[:, :1]  # near zero, where the squares keep their precision
        norms = members.square().sum(2, keepdim=True)
        squared = torch.baddbmm(norms + norms.mT, members, members.mT, alpha=-2).clamp_min_(1e-30)
        squared.diagonal(dim1=1, dim2=2).zero_()
        # With the place in its lowest bits, a plain sort of the distances finds the places too.
        keys = squared.numpy().view(np.int32) & ~127 | np.arange(rows.shape[1], dtype=np.int32)
        nearest = np.sort(keys)[..., :count]
        found[rows] = np.take_along_axis(rows[:, None], nearest & 127, 2)
        distances[rows] = (nearest & ~127).view(np.float32)
    return found, distances
