"""The values that a tile of targets is kriged from: all the near ones, and ever fewer beyond.

A value's "rank" is its position in the max-min order. The first half, quarter, ... of that order
are ever sparser even samples of the values.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import cho_solve
from scipy.spatial import KDTree

from crugp.inference import linalg
from crugp.inference.interfaces import TargetGroup
from crugp.inference.local_factor import LocalFactor
from crugp.model.cubature import site_nodes
from crugp.model.geometry import Array, Index, norm
from crugp.model.sites import Sites
from crugp.model.tiles import halve, tiles

# Larger tiles share a factor among more targets, but each target then pays for more values.
_TARGETS_A_TILE = 512
# A group of targets has at most this many times `neighbours` near values, for the same trade.
GROUP_SIZE = 10
# A target cell uses at most this many of the values inside it, which one dense factor can take.
_MOST_IN_A_TARGET = 3000
# A target's gap is the distance to this nearest value: on a grid, the last of the corners round it.
_GAP_RANK = 4
# Far values are kept in full to this many widths of a target's gap. Clustered values hide less of
# what lies behind them than even ones do, so they are kept further.
_GAP_WIDTHS_IF_EVEN = 4.0
_GAP_WIDTHS_IF_CLUSTERED = 6.0
# A cell's cubature nodes lie 1/√3 of the way to its corners, so this times as far is past them.
_PAST_THE_CORNERS = 2.1


class Neighbourhood(LocalFactor):
    """The factor of some of the values, with the variance of the `noise` to take out of each."""

    def __init__(self, matrix: Array, noise: Array) -> None:
        super().__init__(matrix)
        self.noise = noise

    def local_alpha(self, residual: Array, alpha: Array) -> Array:
        """Return weights on these values alone that do for α, which weights all the values.

        For the noise N, the signal that all the values see at these is residual − Nα. Kriging from
        that gives the weights (K − N)⁻¹(residual − Nα). So a far value that is freed of its noise
        speaks for its whole cluster. If K − N is singular, the values themselves are kriged from.
        """
        with suppress(np.linalg.LinAlgError):
            factor = linalg.cholesky(self.matrix - np.diag(self.noise))
            return cho_solve((factor, True), residual - self.noise * alpha, check_finite=False)
        return self.solve_vector(residual)


class Surroundings:
    """Search trees of the values at `embedded`, and of the first half, quarter, ... of `order`."""

    def __init__(self, embedded: Array, order: Index, neighbours: int, is_clustered: bool) -> None:
        self.order = order
        self.neighbours = neighbours
        self.gap_widths = _GAP_WIDTHS_IF_CLUSTERED if is_clustered else _GAP_WIDTHS_IF_EVEN
        # Each target takes this many near values. The nearest third of `neighbours` are "close".
        self.near_count = min(3 * neighbours // 2 + 1, len(order))
        self.close_count = neighbours // 3
        ordered = embedded[order]
        samples = max((len(order) // neighbours).bit_length(), 1)
        self.trees = [KDTree(ordered[: len(order) // 2**halvings]) for halvings in range(samples)]
        self.tree_of_all = self.trees[0]

    def span(self, points: Array) -> Array:
        """Return the distance from each embedded point to the farthest of its near values."""
        distances, _ = self.tree_of_all.query(points, k=[self.near_count])
        return distances[:, 0]

    def groups(self, targets: Sites, tile: Index, size: int = GROUP_SIZE) -> Iterator[TargetGroup]:
        """Split one of the `target_tiles` into groups, and find the values that predict each.

        The tile is halved until each group has at most `size` times `neighbours` near values, or
        is one target. The values inside a target that is a cell count as near and as close.
        """
        most = size * self.neighbours
        count = len(self.order)
        if count <= most:
            yield TargetGroup(tile, rows=np.arange(count), is_close=np.ones(count, bool))
            return
        points = targets.embedded[tile]
        radii = extent(targets[tile])
        distances, near = self.tree_of_all.query(points, k=self.near_count)
        is_close = distances <= radii[:, None]
        is_close[:, : self.close_count] = True
        crowded = np.flatnonzero(radii > distances[:, -1])
        inside = {target: self._within(points[target], radii[target]) for target in crowded}
        pending = [np.arange(len(tile))]
        while pending:
            part = pending.pop()
            covered = [inside[target] for target in part if target in inside] if inside else []
            ranks = np.unique(np.concatenate([near[part].ravel(), *covered]))
            if len(ranks) > most and len(part) > 1:
                pending += halve(points, part)
                continue
            gaps = distances[part, :_GAP_RANK].max(1)
            ranks = np.union1d(ranks, self._far(points[part], gaps))
            if len(targets) <= _TARGETS_A_TILE:  # So few targets can afford a full share.
                _, around_middle = self.tree_of_all.query(points[part].mean(0), k=most)
                ranks = np.union1d(ranks, around_middle)
            close = np.concatenate([near[part][is_close[part]], *covered])
            yield TargetGroup(tile[part], rows=self.order[ranks], is_close=np.isin(ranks, close))

    def _within(self, point: Array, radius: float) -> Index:
        """Return the ranks of the values within a radius, or the earliest if there are many."""
        return np.sort(self.tree_of_all.query_ball_point(point, radius))[:_MOST_IN_A_TARGET]

    def _far(self, points: Array, gaps: Array) -> Index:
        """Return the ranks of some far values for a group of targets, with repeats.

        A few probes stand for the group: its outermost targets, and the one with the widest gap.
        Each takes its nearest values from each sample: all of them if they lie within
        `gap_widths` of its gap, and otherwise a share that falls as they reach further.
        """
        widest_axes = np.argsort(np.ptp(points, axis=0))[-2:]
        outermost = np.append(points.argmin(0)[widest_axes], points.argmax(0)[widest_axes])
        probes = np.unique(np.append(outermost, gaps.argmax()))
        allowed = self.gap_widths * gaps[probes, None]
        found = []
        for tree in self.trees:
            count = min(2 * self.neighbours, tree.n)
            nth = np.arange(count) + 1
            distances, ranks = tree.query(points[probes], k=nth)
            found.append(ranks[nth / count * distances[:, -1:] <= allowed])
        return np.concatenate(found)


def target_tiles(targets: Sites) -> Iterator[Index]:
    """Split the targets into compact tiles."""
    return tiles(targets.embedded, lambda rows: len(rows) <= _TARGETS_A_TILE)


def extent(targets: Sites) -> Array:
    """Return a radius a little past the corners of each target cell, and zero for a point."""
    if targets.is_exact:
        return np.zeros(len(targets))
    to_nodes = norm(site_nodes(targets).T - targets.embedded[:, None])
    return _PAST_THE_CORNERS * to_nodes.max(1)
