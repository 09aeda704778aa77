"""The values that a tile of targets is kriged from: all the near ones, and ever fewer beyond."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.linalg import cho_solve
from scipy.spatial import KDTree

from crugp.caching import cached_property
from crugp.inference import linalg
from crugp.inference.dense import DenseFactor
from crugp.model.cubature import site_nodes
from crugp.model.geometry import Array, Index, norm
from crugp.model.sites import Sites
from crugp.model.tiles import halve, tiles

TARGETS_A_TILE = 512
_MOST_IN_A_TARGET = 3000
# Far values are kept in full to so many widths of a target's gap: if even, and if clustered.
_GAP_WIDTHS = 4.0, 6.0


class Neighbourhood(DenseFactor):
    """The factor of some of the values, and how much `noise` to take out of each."""

    def __init__(self, matrix: Array, noise: Array) -> None:
        self.matrix, self.noise = matrix, noise

    @cached_property
    def whitener(self) -> Array:  # type: ignore[override]
        return linalg.inverse_factor(self.matrix.copy())

    def gather(self, residual: Array, alpha: Array) -> Array:
        """Weights on these values alone that do for `alpha`, which is K⁻¹ times every residual.

        A residual less its share of `alpha` is the signal that all the values see there, so a
        far value that is freed of its noise speaks for its whole cluster.
        """
        with suppress(np.linalg.LinAlgError):
            factor = linalg.cholesky(self.matrix - np.diag(self.noise))
            return cho_solve((factor, True), residual - self.noise * alpha, check_finite=False)
        return self.solve(residual[:, None])[:, 0]


class Surroundings:
    """Trees of the values at `embedded`, and of the first half, quarter, ... of their `order`."""

    def __init__(self, embedded: Array, order: Index, neighbours: int, is_clustered: bool) -> None:
        self.order, self.neighbours, self.widths = order, neighbours, _GAP_WIDTHS[is_clustered]
        self.near = min(3 * neighbours // 2 + 1, len(order))
        ordered = embedded[order]
        halvings = max((len(order) // neighbours).bit_length(), 1)
        self.trees = [KDTree(ordered[: len(order) >> k]) for k in range(halvings)]

    def span(self, points: Array) -> Array:
        """How far each point's near values reach."""
        return self.trees[0].query(points, k=[self.near])[0][:, 0]

    def tiles(self, targets: Sites, size: int = 10) -> Iterator[tuple[Index, Index, Index]]:
        """Groups of targets, the rows of their values, and which of those are close to one.

        A group has at most `size` times `neighbours` near values, unless it is one target.
        """
        for tile in target_tiles(targets):
            yield from self.groups(targets, tile, size)

    def groups(
        self, targets: Sites, tile: Index, size: int = 10
    ) -> Iterator[tuple[Index, Index, Index]]:
        """The same of one of the `target_tiles`."""
        most = size * self.neighbours
        if len(self.order) <= most:
            yield tile, np.arange(len(self.order)), np.ones(len(self.order), bool)
            return
        here, radii, pending = targets.embedded[tile], extent(targets[tile]), [np.arange(len(tile))]
        distances, near = self.trees[0].query(here, k=self.near)
        is_close = distances <= radii[:, None]
        is_close[:, : self.neighbours // 3] = True
        inside = {
            k: self._within(here[k], radii[k]) for k in np.flatnonzero(radii > distances[:, -1])
        }
        while pending:
            part = pending.pop()
            covered = [inside[k] for k in part if k in inside] if inside else []
            ranks = np.unique(np.concatenate([near[part].ravel(), *covered]))
            if len(ranks) > most and len(part) > 1:
                pending += halve(here, part)
                continue
            ranks = np.union1d(ranks, self._far(here[part], distances[part, :4].max(1)))
            if len(targets) <= TARGETS_A_TILE:  # So few targets can afford a full share.
                ranks = np.union1d(ranks, self.trees[0].query(here[part].mean(0), k=most)[1])
            close = np.concatenate([near[part][is_close[part]], *covered])
            yield tile[part], self.order[ranks], np.isin(ranks, close)

    def _within(self, point: Array, radius: float) -> Index:
        return np.sort(self.trees[0].query_ball_point(point, radius))[:_MOST_IN_A_TARGET]

    def _far(self, points: Array, gaps: Array) -> Index:
        """From each sparser sample, the nearest to a few of the points: more, the wider the gap."""
        axes = np.argsort(np.ptp(points, axis=0))[-2:]
        probes = np.unique([*points.argmin(0)[axes], *points.argmax(0)[axes], gaps.argmax()])
        found = []
        for tree in self.trees:
            count = min(2 * self.neighbours, tree.n)
            distances, ranks = tree.query(points[probes], k=np.arange(count) + 1)
            share = (np.arange(count) + 1) / count
            found.append(ranks[share * distances[:, -1:] <= self.widths * gaps[probes, None]])
        return np.concatenate(found)


def target_tiles(targets: Sites) -> Iterator[Index]:
    return tiles(targets.embedded, lambda rows: len(rows) <= TARGETS_A_TILE)


def extent(targets: Sites) -> Array:
    """A radius a little past the corners of each target that is a cell, and zero for a point."""
    if targets.is_exact:
        return np.zeros(len(targets))
    return 2.1 * norm(site_nodes(targets).T - targets.embedded[:, None]).max(1)
