"""How heavy the tails of the errors are, from those of cross-validation."""

import numpy as np
from scipy.special import stdtr

from crugp.model.geometry import Array

# The values of 1 / ν to try. Below four degrees of freedom so much of the variance lies in the far
# tail that the 95% interval narrows again, and a few wild values would take width from the rest.
_HEAVINESSES = np.linspace(0, 0.25, 51)
# Errors are counted in bins with these edges, in medians of their size. The last bin starts at
# about four normal sds and has no end, so a wild value counts for no more than one that far out.
_EDGES = np.append(np.linspace(0, 6, 13), np.inf)
# The scales of t to try, in the same unit. The best is near 1.48 for normal errors, and near 1.35
# for the heaviest tails.
_SCALES = np.geomspace(1.1, 1.9, 111)
# The share of errors that may fall in any bin whatever the law, as bad values do. Without it, one
# value that a normal law all but rules out would weigh as much as dozens.
_STRAY_SHARE = 1e-3
# With fewer errors, a 99% interval is missed too seldom to tell one law from another.
_FEWEST_ERRORS = 200


def fit_heaviness(z: Array, weights: Array | None = None) -> float:
    """Return 1 / ν for the Student t that best fits some errors, each over its claimed sd.

    The fit is by the likelihood of the counts in bins of |z|, with any `weights`. The law's scale
    is fitted too, so that a bad value cannot make the tails seem heavy by inflating the sd.
    """
    sizes = np.abs(z)
    if len(sizes) < _FEWEST_ERRORS:
        return 0.0
    median = np.quantile(sizes, 0.5, weights=weights, method="inverted_cdf")
    if not median > 0:
        return 0.0
    counts, _ = np.histogram(sizes / median, _EDGES, weights=weights)
    freedoms = 1 / np.maximum(_HEAVINESSES, 1e-9)
    # Shaped (heaviness, scale, edge).
    beyond = 2 * stdtr(freedoms[:, None, None], -_EDGES / _SCALES[:, None])
    shares = -np.diff(beyond) + _STRAY_SHARE / len(counts)
    log_likelihoods = (np.log(shares) @ counts).max(1)
    return float(_HEAVINESSES[log_likelihoods.argmax()])
