"""The assignment constraints: their projections, and rounding onto them."""

import numpy as np
import torch
from torch import Tensor

from ..support.arrays import Ints, place_within
from ..support.devices import on


class Assignments:
    """0/1 matrices with one 1 in each row, in which group g puts `quota[g, j]` rows in column j.

    X has shape (nodes, n, columns). A group is a run of consecutive rows within one node: a class,
    or the whole node when there are no classes.
    """

    def __init__(self, quota: Ints, nodes: int, like: Tensor) -> None:
        sizes = quota.sum(1)
        self.quota = quota
        self.group = np.repeat(np.arange(len(quota)), sizes)
        self.shape = (nodes, len(self.group) // nodes, quota.shape[1])
        self._group = on(like, self.group)
        self._rows = torch.arange(len(self.group), device=like.device)
        self._offsets = on(like, np.cumsum(sizes) - sizes)
        self._sizes = on(like, sizes[:, None].astype(float))
        self._shares = on(like, quota / sizes[:, None])
        self._duals: Tensor | None = None

    def group_means(self, x: Tensor) -> Tensor:
        flat = x.reshape(len(self.group), -1)
        sums = torch.nn.functional.embedding_bag(self._rows, flat, self._offsets, mode="sum")
        return sums / self._sizes

    def spread(self, per_group: Tensor) -> Tensor:
        """Give every row its group's vector."""
        return per_group.index_select(0, self._group).view(*self.shape[:2], -1)

    def centre(self) -> Tensor:
        return self.spread(self._shares)

    def random_point(self, rng: np.random.Generator, scale: float) -> Tensor:
        """A point near the centre, where all gradients tie."""
        noise = on(self._shares, rng.standard_normal(self.shape, dtype=np.float32))
        return self.project_affine(noise * (scale / self.shape[-1]))

    def project_affine(self, x: Tensor) -> Tensor:
        """(4.7) for any column sums: B − row means − column means + grand mean + bⱼ/n."""
        centred = x - x.mean(-1, keepdim=True)
        return centred.add_(self.spread(self._shares - self.group_means(centred)))

    def project_rows(self, x: Tensor) -> Tensor:
        """The nearest matrix with one-hot rows. Column sums are left to the caller."""
        return torch.zeros_like(x).scatter_(-1, x.argmax(-1, keepdim=True), 1.0)

    def project_polytope(self, x: Tensor, tolerance: float = 1e-4, steps: int = 200) -> Tensor:
        """The nearest X ≥ 0 with the right sums, by Barzilai–Borwein steps on the dual.

        This is (4.13) of Jiang, Liu and Wen with our column sums. The row multipliers have a
        closed form (a simplex projection), which leaves only the column multipliers to search.
        """
        duals = torch.zeros_like(self._shares) if self._duals is None else self._duals
        step = torch.ones_like(self._sizes)
        previous: tuple[Tensor, Tensor] | None = None
        for _ in range(steps):
            point = _project_simplex(x + self.spread(duals))
            excess = self.group_means(point) - self._shares
            if float(excess.abs().max()) <= tolerance:
                break
            if previous is not None:
                moved, changed = duals - previous[0], excess - previous[1]
                curvature = (moved * changed).sum(1, keepdim=True)
                quotient = curvature / changed.square().sum(1, keepdim=True).clamp_min(1e-30)
                # 1 is always a safe step. Where the dual is flat, the step has to grow.
                step = torch.minimum(torch.where(curvature > 0, quotient, 2 * step), 4 * step)
                step = step.clamp(1, 1e6)
            previous = duals, excess
            duals = duals - step * excess
        self._duals = duals
        return point

    def vertex(self, x: Tensor) -> Tensor:
        """`round`, as a 0/1 matrix."""
        columns = on(x, self.round(x)).view(*self.shape[:2], 1)
        return torch.zeros_like(x).scatter_(-1, columns, 1.0)

    def round(self, x: Tensor) -> Ints:
        """A feasible column for every row, whatever `x` holds: the largest entries choose first."""
        scores = np.nan_to_num(x.reshape(len(self.group), -1).cpu().numpy())
        width = scores.shape[1]
        room = self.quota.copy()
        column = np.empty(len(scores), np.int64)
        waiting = np.arange(len(scores))
        while len(waiting):  # each round fills a column of every unfinished group
            offers = np.where(room[self.group[waiting]] > 0, scores[waiting], -np.inf)
            cell = self.group[waiting] * width + offers.argmax(1)
            order = np.lexsort((-offers.max(1), cell))
            waiting, cell = waiting[order], cell[order]
            fits = place_within(cell)[0] < room.ravel()[cell]
            column[waiting[fits]] = cell[fits] % width
            room -= np.bincount(cell[fits], minlength=room.size).reshape(room.shape)
            waiting = waiting[~fits]
        return column


def _project_simplex(x: Tensor) -> Tensor:
    ordered = x.sort(-1, descending=True).values
    counts = torch.arange(1, x.shape[-1] + 1, device=x.device, dtype=x.dtype)
    level = ((ordered.cumsum(-1) - 1) / counts).amax(-1, keepdim=True)
    return (x - level).clamp_min_(0)
