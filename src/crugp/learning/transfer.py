"""How far a scale that is fitted where a record has values falls short where it has none.

A covariance from another dataset errs in the pattern of its sd, so each region would fit a scale of
its own. The record's scale is that of its best-observed regions, but it is used in the others.
"""

import numpy as np
from scipy.spatial.distance import cdist

from crugp.learning.excess import ClaimedErrors
from crugp.model.geometry import Array, Index

# The regions that are left out in turn. More would be narrower than the gaps of a sparse network.
_REGIONS = 8
# A region counts in full if it has errors at so many places, and in proportion if at fewer. It is
# few, because the regions with few places are the ones most like the gaps.
_PLACES_IN_FULL = 3
# The largest factor. A few bad values in one small region could otherwise make it any size.
_MOST_FACTOR = 2.0


def transfer_factor(errors: ClaimedErrors, embedded: Array) -> float:
    """Return the mean z² in a region, when the scale is fitted to the other regions alone.

    `embedded` has the positions of the record's sites. Regions are of like extent and count alike,
    however many values they have. The result is at least one.
    """
    region_of_site = _regions(embedded)
    regions = region_of_site[errors.sites]
    counts = np.bincount(regions, minlength=_REGIONS)
    sums = np.bincount(regions, errors.squares, _REGIONS)
    is_tried = (counts > 0) & (sums < sums.sum())
    if not is_tried.any():
        return 1.0
    inside = sums[is_tried] / counts[is_tried]
    outside = (sums.sum() - sums[is_tried]) / (counts.sum() - counts[is_tried])
    places = np.bincount(region_of_site[np.unique(errors.sites)], minlength=_REGIONS)
    weights = np.minimum(places[is_tried], _PLACES_IN_FULL)
    return float(np.clip(np.average(inside / outside, weights=weights), 1, _MOST_FACTOR))


def _regions(embedded: Array) -> Index:
    """Return each site's nearest centre, where each centre is the site farthest from the others."""
    distances = cdist(embedded[:1], embedded)
    for _ in range(_REGIONS - 1):
        farthest = distances.min(0).argmax()
        distances = np.vstack([distances, cdist(embedded[[farthest]], embedded)])
    return distances.argmin(0)
