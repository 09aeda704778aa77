"""Where the weather lasts longer than elsewhere, as in the tropics and at sea."""

import numpy as np

from crugp.inference.linalg import inverse_factor
from crugp.lasting.nodes import chords, spacing_of
from crugp.lasting.scale_evidence import Space, runs_of
from crugp.model.geometry import Array, Index

# Where no place is near, a node takes after those whose distance from the equator is within about
# so many degrees of its own.
_ZONAL_DEGREES = 7.0
# A node leans on its zone, and a zone on the whole record, as if that had given it so many means.
_LEANING = 20.0


class LocalSlowness:
    """How much of the modes' variance, and of the remainder's, a mean of `span` steps keeps."""

    def __init__(self, space: Space, span: int) -> None:
        self._space = space
        self._span = span
        self._squares = np.zeros((2, len(space.level)))
        self._squares_of_means = np.zeros((2, len(space.level)))
        self._means = np.zeros(len(space.level))

    def add(self, values: Array, places: Index) -> None:
        """Count some consecutive steps without gaps, shaped (step, place)."""
        own = self._space.among(places)
        runs = runs_of(values, self._span)
        whitener = inverse_factor(own.matrix)
        broad = runs @ (whitener.T @ (whitener @ own.modes)) @ own.modes.T
        series = np.array([broad, runs - broad])
        self._squares[:, places] += np.mean(series**2, axis=2).sum(1)
        self._squares_of_means[:, places] += np.sum(series.mean(2) ** 2, axis=1)
        self._means[places] += len(runs)

    def relative_at(self, nodes: Array, points: Array) -> Array:
        """Return the share kept round each node over that kept overall, shaped (2, node).

        `points` are the longitudes and latitudes of all the places.
        """
        if not self._squares.any():
            return np.ones((2, len(nodes)))
        kept = self._squares_of_means / (self._squares + 1e-300)
        overall = (kept @ self._means / self._means.sum())[:, None]
        near = np.exp(-0.5 * (chords(nodes, points) / spacing_of(nodes)) ** 2)
        degrees_apart = np.abs(nodes[:, 1, None]) - np.abs(points[:, 1])
        alike = np.exp(-0.5 * (degrees_apart / _ZONAL_DEGREES) ** 2)
        # However dense the network, the places round one node tell no more than a few would.
        means = self._means / max(len(points) / len(nodes), 1)
        local = overall
        for weights in (alike * means, near * means):
            local = (kept @ weights.T + _LEANING * local) / (weights.sum(1) + _LEANING)

        # Chance alone gives a share kept from n means the variance 2 (kept (1 − kept))² / n. The
        # differences are believed only as far as the places differ by more than that.
        seen = np.sum(self._means * (kept - overall) ** 2, axis=1, keepdims=True)
        by_chance = 2 * (overall * (1 - overall)) ** 2 * np.count_nonzero(self._means)
        believed = np.maximum(1 - by_chance / (seen + 1e-300), 0)
        return 1 + believed * (local / (overall + 1e-300) - 1)
