"""A fair nugget for the methods that ignore location error and counts."""

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

from crugp.covariance.learned.model import QUANTUM, Learned
from crugp.learning.history import History
from crugp.model.geometry import Array
from crugp.model.sites import Sites

# One number is fitted, at the cost of an eigendecomposition of so many sites at most.
_MOST_SITES = 900
# The least and the most that the mean nugget may become, as a share of a value's variance.
_NUGGET_BOUNDS = np.array([1e-5, 2])


def exact_nugget(learned: Learned, history: History) -> float:
    """Return the multiple of the nugget that those methods would fit, were `learned` true.

    Let T be the covariance of the record's values, with their location errors and their usual
    counts. Those methods assume A + f N instead, where A is the covariance at the recorded places
    and N holds the nuggets. The result is the f of greatest expected likelihood, which minimises

        log |A + f N| + tr((A + f N)⁻¹ T).

    The seasons' departures and nuggets are averaged first.
    """
    if history.sites.is_exact:
        return 1.0
    # A compact part, round the first site, keeps the spacing of the whole.
    closeness = history.sites.embedded @ history.sites.embedded[0]
    rows = np.argsort(closeness)[-_MOST_SITES:]
    sites = history.sites[rows]
    seen = history.seen[:, rows]
    station_share = ((seen * history.station_share[:, rows]).sum(0) + 1e-9) / (seen.sum(0) + 1e-9)
    departure = QUANTUM * learned.departure.mean(0)
    nugget = learned.fields(sites.points).nugget.mean(0)

    def covariance_at(places: Sites) -> tuple[Array, Array]:
        """Return the covariance of two stations, and the variance that one has besides."""
        stationary = learned.background.between(places, places)
        features = learned.features(places)
        within = learned.background.variance - stationary.diagonal()
        raised = (1 + learned.unseen.variance) * stationary
        return raised + features @ departure @ features.T, within

    true, within = covariance_at(sites)
    true += np.diag((within + nugget) * station_share)
    assumed, _ = covariance_at(sites.exact())

    # In units of the nuggets N is the identity, so A's eigenvectors serve for every f.
    per_nugget = np.outer(nugget, nugget) ** -0.5
    assumed_variances, modes = eigh(assumed * per_nugget, driver="evd")
    true_variances = np.einsum("ij,ij->j", modes, (true * per_nugget) @ modes)

    def divergence(log_multiple: float) -> float:
        variances = np.maximum(assumed_variances, 0) + np.exp(log_multiple)
        return float((np.log(variances) + true_variances / variances).sum())

    bounds = np.log(_NUGGET_BOUNDS / nugget.mean())
    return float(np.exp(minimize_scalar(divergence, bounds=bounds).x))
