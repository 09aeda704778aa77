"""A fair nugget for the methods that ignore location error and counts."""

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import minimize_scalar

from crugp.covariance.learned.model import QUANTUM, Learned
from crugp.learning.history import History
from crugp.model.geometry import Array
from crugp.model.sites import Sites

_MOST_SITES = 900


def exact_nugget(learned: Learned, history: History) -> float:
    """The multiple of the nugget that they would fit, were the learned model of `history` true."""
    if history.sites.is_exact:
        return 1.0
    # A compact part keeps the spacing of the whole.
    rows = np.argsort(history.sites.embedded @ history.sites.embedded[0])[-_MOST_SITES:]
    seen, sites = history.seen[:, rows], history.sites[rows]
    share = ((seen * history.station_share[:, rows]).sum(0) + 1e-9) / (seen.sum(0) + 1e-9)
    departure, nugget = QUANTUM * learned.departure.mean(0), learned.fields(sites.points)[1].mean(0)

    def parts(sites: Sites) -> tuple[Array, Array]:
        between, features = learned.background.between(sites, sites), learned.features(sites)
        within = learned.background.variance - between.diagonal()
        return between + features @ departure @ features.T, within

    (true, within), unit = parts(sites), np.outer(nugget, nugget) ** -0.5
    true += np.diag((within + nugget) * share)
    assumed, vectors = eigh(parts(sites.exact())[0] * unit, driver="evd")
    actual = np.einsum("ij,ij->j", vectors, (true * unit) @ vectors)

    def divergence(logged: float) -> float:
        variances = np.maximum(assumed, 0) + np.exp(logged)
        return float((np.log(variances) + actual / variances).sum())

    bounds = np.log(np.array([1e-5, 2]) / nugget.mean())
    return float(np.exp(minimize_scalar(divergence, bounds=bounds).x))
