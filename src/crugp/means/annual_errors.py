"""The error of a mean of twelve months: its sd at places and over areas, its law, and members.

If month a's error has sd sₐ, and months a and b correlate by rₐᵦ, the mean's variance is
Σₐ Σᵦ rₐᵦ sₐ sᵦ / 12². Here rₐᵦ is the `Persistence` at that lag, reduced as far as the two months
have different gaps. That reduction is a rule of thumb; docs/series.md says how well it does.
"""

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

# Farther from data than so many of their spacings, a place is simply in a gap. Without a limit,
# the middle of the largest gap would outweigh everything else.
_FULL_GAP = 3
_MOST_PROBES = 4000  # A fine map is sampled down to so many places, to limit the searches.
_TINY_DISTANCE = 1e-6  # km. Added so that a place with a value of its own divides nothing by zero.
# Broad patterns are means over about so many patches: as many as the blocks whose persistence
# was measured.
_PATCHES = 16
_FEWEST_IN_A_PATCH = 8  # The mean of fewer places would be no broader than a place.
# The shares of their broad part to try adding to members, which multiply it by 0.22 to 4.5.
_BOOSTS = np.expm1(np.linspace(-1.5, 1.5, 301))
_BOOST_PENALTY = 1e-3  # Of boosts that do about equally well, it picks the smallest.
_LARGEST_SCORE = 5  # Keeps a member at the very end of a skewed law from an infinite score.


class YearErrors:
    """Gives the sd of a year's mean, from the sites that were `seen` in each of its months."""

    def __init__(self, seen: Sequence[Sites]) -> None:
        self._monthly_trees = [KDTree(sites.embedded) for sites in seen]
        every = np.vstack([sites.embedded for sites in seen])
        # Three doubles are compared as 24 bytes, which is faster than sorting by rows.
        _, first, place = np.unique(every.view("V24"), return_index=True, return_inverse=True)
        ever_seen = every[first]
        self._whole_year_tree = KDTree(ever_seen)
        month = np.repeat(range(len(seen)), [len(sites) for sites in seen])
        self._is_seen = np.zeros((len(seen), len(ever_seen)), bool)
        self._is_seen[month, place.ravel()] = True

        fullest_month = ever_seen[self._is_seen[self._is_seen.sum(1).argmax()]]
        to_self_and_neighbour, _ = KDTree(fullest_month).query(fullest_month, k=2)
        self._spacing = np.median(to_self_and_neighbour[:, 1])

    def local_sd(self, places: Sites, sd: Array, persistence: Persistence) -> Array:
        """The sd of the annual mean at each place, from each month's `sd`, as (month, place).

        Two months whose nearest values are at distances d ≤ D share sₐ sᵦ √(d / D) of their
        errors, before persistence is allowed for.
        """
        distances = self._distances(places)
        by_lag = persistence.at(places.points[:, 1])
        variance = np.sum(sd**2, 0)
        for a, b in combinations(range(12), 2):
            near = np.minimum(distances[a], distances[b]) + _TINY_DISTANCE
            far = np.maximum(distances[a], distances[b]) + _TINY_DISTANCE
            # If one month only has more data, the two still share all of the smaller error.
            smaller_variance = np.minimum(sd[a], sd[b]) ** 2
            shared = np.maximum(sd[a] * sd[b] * np.sqrt(near / far), smaller_variance)
            variance += 2 * by_lag[b - a - 1] * shared
        return np.sqrt(variance) / 12

    def area_sd(self, places: Sites, weights: Array, sd: Array, persistence: Persistence) -> float:
        """The sd of the annual mean of a weighted mean over `places`, from its twelve months' `sd`.

        With gₐ the weight of a place's gap in month a, two months' gaps overlap by
        Σ min(gₐ, gᵦ) / √(Σ gₐ Σ gᵦ), where the sums are over the places.
        """
        if len(places) > _MOST_PROBES:
            some = np.random.default_rng(0).choice(len(places), _MOST_PROBES, replace=False)
            places = places[some]
            weights = weights[some]
        distances = self._distances(places, limit=_FULL_GAP * self._spacing)
        # A gap adds to a mean's variance as its own variance (∝ distance) times its area does.
        gaps = weights * (distances + _TINY_DISTANCE) ** 3
        overlap = np.array([np.minimum(month, gaps).sum(1) for month in gaps])
        overlap /= np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))

        by_place = persistence.at(places.points[:, 1], radius_of(places.embedded, weights))
        by_lag = np.append(1.0, np.average(by_place, axis=1, weights=gaps.sum(0)))
        lags = np.abs(np.arange(12) - np.arange(12)[:, None])
        return float(sd @ (by_lag[lags] * overlap) @ sd) ** 0.5 / 12

    def _distances(self, places: Sites, limit: float = np.inf) -> Array:
        """The km from each place to each month's nearest value, or `limit` if that is less.

        They are shaped (month, place). A month is searched only where it lacks the whole year's
        nearest value.
        """
        least, nearest = self._whole_year_tree.query(places.embedded, distance_upper_bound=limit)
        in_reach = np.flatnonzero(np.isfinite(least))
        distances = np.tile(least, (len(self._monthly_trees), 1))
        for month, tree in enumerate(self._monthly_trees):
            lacking = in_reach[~self._is_seen[month, nearest[in_reach]]]
            if len(lacking):
                found, _ = tree.query(places.embedded[lacking], distance_upper_bound=limit)
                distances[month, lacking] = found
        return np.minimum(distances, limit)


class AnnualLaw:
    """The distribution of annual means, with a given mean and sd at each place.

    It is normal without a transform. To stay positive, it is gamma under `sqrt`, and lognormal
    under `log`.
    """

    def __init__(self, mean: Array, sd: Array, transform: str) -> None:
        self.mean = mean
        self.sd = sd
        self._skewed = None if transform == "none" else _skewed_law(mean, sd, transform)

    def at(self, z: Array | float) -> Array:
        """The quantiles whose probability is that of a standard normal at `z`."""
        if self._skewed is None:
            return self.mean + z * self.sd
        return self._skewed.ppf(ndtr(z))

    def scores(self, values: Array) -> Array:
        """The standard normal z of each value, which is the inverse of `at`."""
        if self._skewed is None:
            return (values - self.mean) / np.where(self.sd > 0, self.sd, np.inf)
        return np.clip(ndtri(self._skewed.cdf(values)), -_LARGEST_SCORE, _LARGEST_SCORE)


def _skewed_law(mean: Array, sd: Array, transform: str) -> Any:
    """SciPy's gamma or lognormal law with this mean m and sd.

    With v = (sd / m)², the gamma has shape 1 / v and scale m v. The lognormal has σ² = log(1 + v)
    and median m / √(1 + v).
    """
    from scipy import stats  # It is slow to import, and only a transform needs it.

    # The limits keep both laws defined where the mean or the sd is zero.
    mean = np.maximum(mean, 1e-100)
    relative_variance = np.clip(sd / mean, 1e-6, 1e3) ** 2
    if transform == "sqrt":
        return stats.gamma(1 / relative_variance, scale=mean * relative_variance)
    median = mean / np.sqrt(1 + relative_variance)
    return stats.lognorm(np.sqrt(np.log1p(relative_variance)), scale=median)


def lengthen_errors(
    members: Array,
    places: Sites,
    areas: Array,
    *,
    independent: AnnualLaw,
    lasting: AnnualLaw,
    area_widening: float,
) -> None:
    """Turn means of independent months into members of the `lasting` law, in place.

    `members` is shaped (member, place). Each keeps its normal score z at each place, except that
    its broad part B z is boosted: z becomes (z + c B z) / g, where g keeps the mean square of the
    scores. The boost c is chosen so that the spread of the mean over all the places, weighted by
    their `areas`, grows by the factor `area_widening`.
    """
    local_widening = (areas @ lasting.sd + 1e-300) / (areas @ independent.sd + 1e-300)
    wanted_gain = area_widening / local_widening
    for member in members:
        member[:] = independent.scores(member)

    patches = _patches(places)
    weights = areas * lasting.sd + 1e-300
    weighted_patches = patches * weights[:, None]
    patch_totals = members @ weighted_patches.astype(members.dtype)
    patch_means = patch_totals / weighted_patches.sum(0)
    # The three terms of Σ w (z + c B z)², over all the members and places.
    squares = sum(weights @ member**2 for member in members)
    cross = np.vdot(patch_means, patch_totals)
    broad_squares = np.vdot(patch_means, patch_means @ (patches.T @ weighted_patches))
    growth = np.sqrt(1 + (2 * _BOOSTS * cross + _BOOSTS**2 * broad_squares) / (squares + 1e-300))
    gains = (1 + _BOOSTS) / growth
    best = np.argmin(np.abs(gains - wanted_gain) + _BOOST_PENALTY * np.abs(_BOOSTS))

    for member, means in zip(members, patch_means, strict=True):
        member[:] = lasting.at((member + _BOOSTS[best] * (patches @ means)) / growth[best])


def _patches(places: Sites) -> Array:
    """Each place's shares in a few broad patches that fade into each other, as (place, patch)."""
    # Halving a group of more than this leaves at least the fewest in each half.
    largest = max(np.ceil(len(places) / _PATCHES), 2 * _FEWEST_IN_A_PATCH)
    rows_of_groups = tiles(places.embedded, lambda rows: len(rows) <= largest)
    groups = [places.embedded[rows] for rows in rows_of_groups]
    radius = np.mean([radius_of(group) for group in groups]) + _TINY_DISTANCE
    distances = cdist(places.embedded, [group.mean(0) for group in groups])
    return softmax(-((distances / radius) ** 2), axis=1)
