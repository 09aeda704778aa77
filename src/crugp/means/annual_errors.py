"""The error of a mean of twelve months: its sd at places and over areas, its law, and members."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri, softmax

from crugp.means.persistence import Persistence, radius_of
from crugp.model.geometry import Array
from crugp.model.sites import Sites
from crugp.model.tiles import tiles

_FULL_GAP = 3  # Farther from data than so many of their spacings, a place is simply in a gap.
_MOST_PROBES = 4000
_PATCHES, _FEWEST_IN_A_PATCH = 16, 8
_BOOSTS = np.expm1(np.linspace(-1.5, 1.5, 301))


class YearErrors:
    """Two months' errors are as alike as `persistence` says, so far as their gaps are the same."""

    def __init__(self, seen: Sequence[Sites], persistence: Persistence) -> None:
        self.trees, self.persistence = [KDTree(sites.embedded) for sites in seen], persistence
        every = np.vstack([sites.embedded for sites in seen])
        _, first, place = np.unique(every.view("V24"), return_index=True, return_inverse=True)
        self.ever, self.is_seen = KDTree(every[first]), np.zeros((len(seen), len(first)), bool)
        self.is_seen[np.repeat(range(len(seen)), list(map(len, seen))), place.ravel()] = True
        fullest = self.ever.data[self.is_seen[self.is_seen.sum(1).argmax()]]
        self.spacing = np.median(KDTree(fullest).query(fullest, 2)[0][:, 1])

    def local_sd(self, places: Sites, sd: Array) -> Array:
        """From each month's `sd`, shaped (month, place)."""
        distances, variance = self._distances(places), np.sum(sd**2, 0)
        correlations = self.persistence.at(places.points[:, 1])
        for a, b in combinations(range(12), 2):
            near, far = (end(distances[a], distances[b]) + 1e-6 for end in (np.minimum, np.maximum))
            # If one month only has more data, the two share just the smaller error.
            shared = np.maximum(sd[a] * sd[b] * np.sqrt(near / far), np.minimum(sd[a], sd[b]) ** 2)
            variance += 2 * correlations[b - a - 1] * shared
        return np.sqrt(variance) / 12

    def area_sd(self, places: Sites, weights: Array, sd: Array) -> float:
        """Of a mean over `places`, from the twelve months' `sd` of that mean."""
        if len(places) > _MOST_PROBES:
            some = np.random.default_rng(0).choice(len(places), _MOST_PROBES, replace=False)
            places, weights = places[some], weights[some]
        # A gap adds to a mean's variance as its own variance times its area does.
        gaps = weights * (np.minimum(self._distances(places), _FULL_GAP * self.spacing) + 1e-6) ** 3
        shared = np.array([np.minimum(month, gaps).sum(1) for month in gaps])
        shared /= np.sqrt(np.outer(shared.diagonal(), shared.diagonal()))
        by_place = self.persistence.at(places.points[:, 1], radius_of(places.embedded, weights))
        by_lag = np.append(1.0, np.average(by_place, 1, gaps.sum(0)))
        lags = np.abs(np.arange(12) - np.arange(12)[:, None])
        return float(sd @ (by_lag[lags] * shared) @ sd) ** 0.5 / 12

    def _distances(self, places: Sites) -> Array:
        """To each month's nearest value, which is mostly the whole year's nearest."""
        least, nearest = self.ever.query(places.embedded)
        distances = np.tile(least, (len(self.trees), 1))
        for own, tree, is_gap in zip(distances, self.trees, ~self.is_seen[:, nearest], strict=True):
            own[is_gap] = tree.query(places.embedded[is_gap])[0]
        return distances


class Law:
    """The spread of an annual mean: normal, or gamma or lognormal to keep it positive."""

    def __init__(self, mean: Array, sd: Array, transform: str) -> None:
        self.mean, self.sd, self.skewed = mean, sd, _skewed(mean, sd, transform)

    def at(self, z: Array | float) -> Array:
        """The quantiles that a standard normal has at `z`."""
        return self.mean + z * self.sd if self.skewed is None else self.skewed.ppf(ndtr(z))

    def scores(self, values: Array) -> Array:
        """The inverse of `at`."""
        if self.skewed is None:
            return (values - self.mean) / np.where(self.sd > 0, self.sd, np.inf)
        return np.clip(ndtri(self.skewed.cdf(values)), -5, 5)


def _skewed(mean: Array, sd: Array, transform: str) -> Any:
    if transform == "none":
        return None
    from scipy import stats

    mean = np.maximum(mean, 1e-100)
    relative = np.clip(sd / mean, 1e-6, 1e3) ** 2
    if transform == "sqrt":
        return stats.gamma(1 / relative, scale=mean * relative)
    return stats.lognorm(np.sqrt(np.log1p(relative)), scale=mean / np.sqrt(1 + relative))


def lengthen_errors(
    members: Array, places: Sites, areas: Array, independent: Law, lasting: Law, boost: float
) -> None:
    """Turn means of independent months, shaped (member, place), into members of the `lasting` law.

    Each keeps its quantile at each place, except that broad patterns gain on fine ones until the
    mean over all places has spread `boost` times more than a single place has.
    """
    for member in members:
        member[:] = independent.scores(member)
    patches, weights = _patches(places), areas * lasting.sd + 1e-300
    weighted = patches * weights[:, None]
    moments = members @ weighted.astype(members.dtype)
    broad, squares = moments / weighted.sum(0), sum(weights @ member**2 for member in members)
    # The mean square of the scores if so much of their broad part is added, over what it is now.
    cross, own = np.vdot(broad, moments), np.vdot(broad, broad @ (patches.T @ weighted))
    growth = np.sqrt(1 + (2 * _BOOSTS * cross + _BOOSTS**2 * own) / (squares + 1e-300))
    best = np.argmin(np.abs((1 + _BOOSTS) / growth - boost) + 1e-3 * np.abs(_BOOSTS))
    for member, pattern in zip(members, broad, strict=True):
        member[:] = lasting.at((member + _BOOSTS[best] * (patches @ pattern)) / growth[best])


def _patches(places: Sites) -> Array:
    """Each place's shares in a few broad patches that fade into each other."""
    size = max(-(-len(places) // _PATCHES), 2 * _FEWEST_IN_A_PATCH)
    groups = [places.embedded[rows] for rows in tiles(places.embedded, lambda r: len(r) <= size)]
    radius = np.mean([radius_of(group) for group in groups]) + 1e-6
    distances = cdist(places.embedded, [group.mean(0) for group in groups])
    return softmax(-((distances / radius) ** 2), axis=1)
