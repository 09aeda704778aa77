"""One learned season's covariances with a weighted sum of cells, such as an area's mean.

For weights w, let v = w s be the weights times the sd. The sum's links are Σ v c₀(·, G), so its
covariance with anything under the departure costs no more than one site's does.
"""

from typing import NamedTuple

import numpy as np

from crugp.covariance.learned import kept
from crugp.covariance.learned.model import Learned
from crugp.covariance.pairs import Matrix, Mean
from crugp.model.geometry import Array
from crugp.model.mean_correlation import weighted_correlation
from crugp.model.sites import Fingerprinted, Sites


class KernelsAndRest(NamedTuple):
    """Covariances in the data's units, in the two parts that the terms share out."""

    kernels: Array  # Under the background's kernels.
    rest: Array  # Under its constant and the departure.


def variance_of_sum(learned: Learned, mean: Mean) -> KernelsAndRest:
    """Return the variance of a weighted sum, each part as an array of one entry."""
    kernels, rest = _variance_of_sum(learned, mean.a.as_whole, np.asarray(mean.weights).tobytes())
    return KernelsAndRest(kernels, rest)


def covariances_with_sum(learned: Learned, sites: Sites, mean: Mean) -> KernelsAndRest:
    """Return each site's covariance with a weighted sum."""
    grid, rows = kept.grid_for_links(learned, sites)
    weight_bytes = np.asarray(mean.weights).tobytes()
    kernels, rest = _grid_covariances_with_sum(learned, grid, mean.a.as_whole, weight_bytes)
    return KernelsAndRest(kernels[rows], rest[rows])


@kept.kept_for_season
def _variance_of_sum(learned: Learned, cells: Fingerprinted, weight_bytes: bytes) -> Array:
    """Return the two parts of the variance, shaped (2, 1). Weights are bytes, to serve as a key."""
    scaled = np.frombuffer(weight_bytes) * kept.fields_at(learned, cells.sites).sd
    pairs = Mean(cells.sites, scaled)
    kernels = sum(
        variance * pairs.correlation(kernel)(beta)[0]
        for kernel, variance, beta in learned.background.kernels
    )
    links = _summed_links(learned, cells.sites, scaled)
    departure = links @ kept.link_departure(learned) @ links
    constant = learned.raised_constant * scaled.sum() ** 2
    return np.array([[kernels], [departure + constant]])


@kept.kept_for_season
def _grid_covariances_with_sum(
    learned: Learned, grid: Fingerprinted, cells: Fingerprinted, weight_bytes: bytes
) -> Array:
    """Return the two parts of the covariance of a whole grid with the sum, shaped (2, site)."""
    sites = grid.sites.shared()
    summed = cells.sites.shared()
    scaled = np.frombuffer(weight_bytes) * kept.fields_at(learned, summed).sd
    weighted_links = kept.link_departure(learned) @ _summed_links(learned, summed, scaled)
    kernels = np.zeros(len(sites))
    rest = np.full(len(sites), learned.raised_constant * scaled.sum())
    for piece in kept.pieces_of(sites):
        some = sites[piece]
        rest[piece] += kept.links_at(learned, some) @ weighted_links
        for kernel, variance, beta in learned.background.kernels:
            correlation = weighted_correlation(kernel, beta, some, summed, scaled)
            if correlation is None:
                correlation = Matrix(some, summed).correlation(kernel)(beta) @ scaled
            kernels[piece] += variance * correlation
    return np.array([kernels, rest]) * kept.fields_at(learned, sites).sd


def _summed_links(learned: Learned, cells: Sites, weights: Array) -> Array:
    """Return the background's covariance of a weighted sum of cells with each anchor."""
    links = np.zeros(len(learned.anchors))
    for piece in kept.pieces_of(cells):
        links += weights[piece] @ kept.links_at(learned, cells[piece])
    return links
