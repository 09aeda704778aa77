"""A record as learning sees it: a bounded number of places, and their values at every step."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from crugp.model.geometry import Array, Index, Sphere
from crugp.model.sites import Sites

MOST_ANCHORS = 1500
FEWEST_YEARS = 10
_CLUSTERS, _CLUSTER_SIZE = 12, 60
_SAME_PLACE = 0.1  # km
_SLOW = 5.0  # years


@dataclass(frozen=True, eq=False)
class History:
    """Layers are shaped (step, site), and `values` are NaN in the gaps.

    Attributes
    ----------
    sites
        With their location errors, and one station each. The first `anchors` are spread out, and
        the rest lie in a few clusters that show the small scales.
    station_share
        One over the number of stations behind each value.
    months
        Of each step, or zero in a record of one field a year.
    """

    sites: Sites
    anchors: int
    values: Array
    station_share: Array
    error_variance: Array
    years: Index
    months: Index

    @property
    def seen(self) -> Index:
        return np.isfinite(self.values)

    @property
    def seasons(self) -> Index:
        """The calendar months that have values."""
        return np.unique(self.months[self.seen.any(1)])

    def steps(self, chosen: Index) -> Self:
        names = "values", "station_share", "error_variance", "years", "months"
        return replace(self, **{name: getattr(self, name)[chosen] for name in names})

    def at_anchors(self) -> Self:
        names = "values", "station_share", "error_variance"
        layers = {name: getattr(self, name)[:, : self.anchors] for name in names}
        return replace(self, sites=self.sites[: self.anchors], **layers)

    def centred(self) -> Self:
        """Less one number for each calendar month, which a field's own mean would absorb."""
        values = self.values.copy()
        for month in self.seasons:
            values[self.months == month] -= np.nanmean(values[self.months == month])
        return replace(self, values=values)

    def nearness(self, years: Index) -> Array:
        """How much each step counts towards what changes slowly, shaped (year, step)."""
        return np.exp(-0.5 * ((years[:, None] - self.years) / _SLOW) ** 2)

    def slow_mean(self, layer: Array, weights: Array) -> Array:
        """At each step, a layer's mean over the sites, by their `weights`, and the years around."""
        years, year = np.unique(self.years, return_inverse=True)
        near = self.nearness(years)
        return (near @ (np.nan_to_num(layer) @ weights) / (near @ (self.seen @ weights)))[year]

    def without_drift(self) -> Self:
        """Centred, and less the slow change that all places share, such as a mean warming."""
        values = self.centred().values
        rough = np.sqrt(np.nansum(values**2, 0) / np.maximum(self.seen.sum(0), 1))
        weights = 1 / (rough + 0.2 * rough.mean() + 1e-100)
        return replace(self, values=values - self.slow_mean(values, weights)[:, None])

    def as_anomalies(self) -> Self:
        """Less each site's own mean in each calendar month, and widened for what that takes."""
        values = self.values.copy()
        for month in self.seasons:
            some = values[self.months == month]
            count = np.isfinite(some).sum(0)
            widening = np.sqrt(count / np.maximum(count - 1, 1))
            values[self.months == month] = widening * (some - np.nansum(some, 0) / (count + 1e-300))
        return replace(self, values=values)

    def lasting_share(self) -> float:
        """The share of the variance that lies in the differences between sites' means."""
        total = np.nanmean(self.centred().values ** 2)
        return 1 - float(np.nanmean(self.as_anomalies().values ** 2) / total)

    def standardised(self, sd: Array) -> Self:
        """Divided by an sd that is shaped (season, site)."""
        each = sd[np.searchsorted(self.seasons, self.months)]
        return replace(
            self, values=self.values / each, error_variance=self.error_variance / each**2
        )


def season_weights(seasons: Index, bandwidth: float) -> Array:
    """How much each season (column) counts towards each other (row)."""
    gaps = (seasons[:, None] - seasons + 6) % 12 - 6
    return np.exp(-0.5 * (gaps / bandwidth) ** 2)


def choose_places(points: Array, lengths: Index) -> tuple[Index, Index]:
    """The anchors among `points`, which favour long records, and the clusters round a few."""
    embedded = Sphere().embed(points)
    order = np.lexsort((*points.T, -lengths))
    tree = KDTree(embedded[order])
    kept = _thinned(tree, _SAME_PLACE, MOST_ANCHORS)
    if len(kept) <= MOST_ANCHORS:
        return order[kept], order[:0]
    distinct, too_near, far_enough = kept, _SAME_PLACE, float(np.ptp(embedded, axis=0).max())
    while far_enough > 1.01 * too_near:
        spacing = (too_near * far_enough) ** 0.5
        if len(trial := _thinned(tree, spacing, MOST_ANCHORS)) > MOST_ANCHORS:
            too_near = spacing
        else:
            kept, far_enough = trial, spacing
    centres = np.random.default_rng(0).permutation(distinct if len(kept) < 2 else kept)[:_CLUSTERS]
    near = tree.query(tree.data[centres], _CLUSTER_SIZE)[1]
    return order[kept], order[np.setdiff1d(near, kept)]


def _thinned(tree: KDTree, spacing: float, most: int) -> Index:
    """Points in order, each `spacing` from those before it. Stops once there are too many."""
    free, kept, at = np.ones(tree.n, bool), list[int](), 0
    while free[at] and len(kept) <= most:
        kept.append(at)
        free[tree.query_ball_point(tree.data[at], spacing)] = False
        at += int(free[at:].argmax())
    return np.array(kept)
