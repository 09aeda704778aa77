"""A record as learning sees it: a bounded number of places, and their values at every step."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from crugp.covariance.learned.model import SAME_PLACE
from crugp.model.geometry import Array, Index, Sphere
from crugp.model.sites import Sites

# Learning's time grows as the cube of the anchors, and the saved file as their square. This many
# hold every land cell of a global grid of 5°.
MOST_ANCHORS = 1500
# With fewer years, each of the five folds of cross-validation would hold under two.
FEWEST_YEARS = 10
# Thinned anchors lie too far apart to show the nugget, so the background is also fitted to this
# many clusters of neighbours. More would cost memory at every step.
_CLUSTERS = 12
# The places in each cluster: most of the close part of one of the background's tiles.
_CLUSTER_SIZE = 60
# The sd in years of the window for what changes slowly. A shorter one would follow the weather,
# and a longer one would blur changes in the network.
_SLOW_YEARS = 5.0
# A site's weight in the drift is 1 / (its sd + this share of the mean sd), so that a site that
# hardly varies cannot decide the drift alone.
_SD_CUSHION = 0.2


@dataclass(frozen=True, eq=False)
class History:
    """The values of a record, with what is known of their errors.

    Attributes
    ----------
    sites
        The places, with their location errors, and one station each.
    anchors
        How many of the first sites are anchors, which are spread out. The rest lie in a few
        clusters that show the small scales.
    values
        Shaped (step, site), with NaN in the gaps.
    station_share
        One over the number of stations behind each value, shaped (step, site).
    error_variance
        The variance of each value's known error, shaped (step, site).
    years
        The year of each step.
    months
        The calendar month of each step, or zero in a record of one field a year.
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
        """Whether there is a value, shaped (step, site)."""
        return np.isfinite(self.values)

    @property
    def seasons(self) -> Index:
        """The calendar months that have values, in order."""
        return np.unique(self.months[self.seen.any(1)])

    def steps(self, chosen: Index) -> Self:
        """Return the record of the `chosen` steps alone."""
        return replace(
            self,
            values=self.values[chosen],
            station_share=self.station_share[chosen],
            error_variance=self.error_variance[chosen],
            years=self.years[chosen],
            months=self.months[chosen],
        )

    def at_anchors(self) -> Self:
        """Return the record of the anchors alone."""
        return replace(
            self,
            sites=self.sites[: self.anchors],
            values=self.values[:, : self.anchors],
            station_share=self.station_share[:, : self.anchors],
            error_variance=self.error_variance[:, : self.anchors],
        )

    def centred(self) -> Self:
        """Subtract each calendar month's mean over all sites, as a field's own mean would."""
        values = self.values.copy()
        for month in self.seasons:
            in_month = self.months == month
            values[in_month] -= np.nanmean(values[in_month])
        return replace(self, values=values)

    def nearness(self, years: Index) -> Array:
        """Return how much each step counts towards what changes slowly, shaped (year, step).

        The weight is exp(−½ (Δ / 5)²) for a step that is Δ years away.
        """
        return np.exp(-0.5 * ((years[:, None] - self.years) / _SLOW_YEARS) ** 2)

    def slow_mean(self, layer: Array, weights: Array) -> Array:
        """Return, for each step, the mean of a `layer` over all sites and the years around it.

        The layer is shaped as `values`, with the same gaps. The `weights` are the sites'.
        """
        years, year_of_step = np.unique(self.years, return_inverse=True)
        near = self.nearness(years)
        totals = near @ (np.nan_to_num(layer) @ weights)
        total_weights = near @ (self.seen @ weights)
        return (totals / total_weights)[year_of_step]

    def without_drift(self) -> Self:
        """Centre the values, and subtract the slow change that all places share, as a warming.

        Sites that vary least show that change best, so they weigh most.
        """
        values = self.centred().values
        rough_sd = np.sqrt(np.nansum(values**2, 0) / np.maximum(self.seen.sum(0), 1))
        weights = 1 / (rough_sd + _SD_CUSHION * rough_sd.mean() + 1e-100)
        return replace(self, values=values - self.slow_mean(values, weights)[:, None])

    def as_anomalies(self) -> Self:
        """Subtract each site's own mean in each calendar month.

        A mean of n values takes 1/n of their variance with it, which a factor of √(n / (n − 1))
        gives back.
        """
        values = self.values.copy()
        for month in self.seasons:
            in_month = self.months == month
            count = np.isfinite(values[in_month]).sum(0)
            means = np.nansum(values[in_month], 0) / (count + 1e-300)
            widening = np.sqrt(count / np.maximum(count - 1, 1))
            values[in_month] = widening * (values[in_month] - means)
        return replace(self, values=values)

    def lasting_share(self) -> float:
        """Return the share of the variance that lies in the differences between sites' means."""
        total = np.nanmean(self.centred().values ** 2)
        passing = np.nanmean(self.as_anomalies().values ** 2)
        return 1 - float(passing / total)

    def standardised(self, sd: Array) -> Self:
        """Divide the values, and their known errors, by an sd that is shaped (season, site)."""
        of_values = sd[np.searchsorted(self.seasons, self.months)]
        return replace(
            self, values=self.values / of_values, error_variance=self.error_variance / of_values**2
        )


def season_weights(seasons: Index, bandwidth: float) -> Array:
    """Return how much each season (a column) counts towards each season (a row).

    The weight is exp(−½ (Δ / bandwidth)²), where Δ is in months the short way round the year.
    """
    months_apart = (seasons[:, None] - seasons + 6) % 12 - 6
    return np.exp(-0.5 * (months_apart / bandwidth) ** 2)


def choose_places(points: Array, lengths: Index) -> tuple[Index, Index]:
    """Return the rows of `points` that are to be anchors, and those of the clusters round a few.

    Every distinct point is an anchor, unless there are over `MOST_ANCHORS`. They are then thinned
    to an even spacing, in favour of those whose records have the greatest `lengths`. The choice
    does not depend on the order of the points.
    """
    embedded = Sphere().embed(points)
    longest_first = np.lexsort((*points.T, -lengths))
    tree = KDTree(embedded[longest_first])
    distinct = _thinned(tree, SAME_PLACE, MOST_ANCHORS)
    if len(distinct) <= MOST_ANCHORS:
        return longest_first[distinct], longest_first[:0]

    # Bisect, to within 1%, for the least spacing that leaves few enough.
    kept = distinct
    too_near = SAME_PLACE
    far_enough = float(np.ptp(embedded, axis=0).max())
    while far_enough > 1.01 * too_near:
        spacing = (too_near * far_enough) ** 0.5
        trial = _thinned(tree, spacing, MOST_ANCHORS)
        if len(trial) > MOST_ANCHORS:
            too_near = spacing
        else:
            kept = trial
            far_enough = spacing

    candidates = distinct if len(kept) < 2 else kept
    centres = np.random.default_rng(0).permutation(candidates)[:_CLUSTERS]
    _, neighbours = tree.query(tree.data[centres], _CLUSTER_SIZE)
    return longest_first[kept], longest_first[np.setdiff1d(neighbours, kept)]


def _thinned(tree: KDTree, spacing: float, most: int) -> Index:
    """Take the tree's points in order, skipping any within `spacing` of one already taken.

    It stops at `most` + 1 points, which is enough to show that the spacing is too small.
    """
    is_free = np.ones(tree.n, bool)
    kept: list[int] = []
    row = 0
    while is_free[row] and len(kept) <= most:
        kept.append(row)
        is_free[tree.query_ball_point(tree.data[row], spacing)] = False
        row += int(is_free[row:].argmax())
    return np.array(kept)
