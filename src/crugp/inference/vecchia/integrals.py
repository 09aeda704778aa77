"""The mean of many cells under Vecchia's solver.

Its error is a tiny difference of large terms, which no approximation of those would survive. So
it is summed from two positive parts: the error of kriging the cells from the signal at the
sites, and the error of kriging that signal from the values.
"""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from crugp.inference.interfaces import KrigedMean
from crugp.inference.local_factor import LocalFactor
from crugp.inference.solved import Solved
from crugp.inference.threaded import in_threads
from crugp.inference.vecchia.neighbourhoods import Surroundings, extent
from crugp.inference.vecchia.sequence import Conditional, Link, conditional, patch_of, sequence
from crugp.model.geometry import Array, Index
from crugp.model.layers import without
from crugp.model.location_errors import Cell
from crugp.model.sites import Sites

if TYPE_CHECKING:
    from crugp.inference.vecchia.factor import VecchiaFactor

# This only ends the halving of a cell whose values lie at one place. It is then 1/64 as wide.
_MOST_HALVINGS = 12
# Quadrature suits the wedges round a pole least, so they are first halved this many times.
_POLAR_HALVINGS = 2
# A tile has up to this many times `neighbours` near values. That is more than for a map, since a
# mean's error adds up all the correlations that are lost between tiles.
_GROUP_SIZE = 16
# The shares of the factor's `noise` to take out, tried in turn. A tile has more values than a set,
# so its signal may be singular even so. If it stays so, no noise is taken out.
_NOISE_SHARES = (1.0, 0.7)


class _KrigedTile(NamedTuple):
    """What one tile of pieces gives the mean."""

    estimate: float  # Its share of the estimate.
    signal_weights: Array  # The weights of its share on the signal, at the link's rows.
    errors: Conditional  # The law of its errors, when it is kriged from that signal.


def krige_mean(
    kriging: Solved, factor: "VecchiaFactor", pieces: Sites, weights: Array
) -> KrigedMean:
    """Krige the mean over `pieces` from the residuals. `factor` is that of `kriging`."""
    if isinstance(pieces.law, Cell):
        pieces, weights = divide(pieces, weights, factor.surroundings)
    for share in _NOISE_SHARES:
        with suppress(np.linalg.LinAlgError):
            return _in_two_parts(kriging, pieces, weights, noise=share * factor.noise)
    return _in_two_parts(kriging, pieces, weights, noise=np.zeros(len(factor.noise)))


def divide(cells: Sites, weights: Array, values: Surroundings) -> tuple[Sites, Array]:
    """Return the cells and weights of the same mean, halved until few values lie in each cell."""
    cells = replace(cells, parent=None, layers=without(cells.layers, "row"))
    for _ in range(_POLAR_HALVINGS):
        is_wedge = np.abs(cells.points[:, 1]) + 2 * cells.spread[:, 1] > 90
        cells, weights = _halved(cells, weights, is_wedge, in_latitude=np.ones(len(cells), bool))
    if values.near_count == len(values.order):  # Every cell is kriged from all the values.
        return cells, weights
    for _ in range(_MOST_HALVINGS):
        is_full = extent(cells) > values.span(cells.embedded)
        if not is_full.any():
            break
        half_width = cells.spread[:, 0] * np.cos(np.radians(cells.points[:, 1]))
        is_tall = cells.spread[:, 1] >= half_width
        cells, weights = _halved(cells, weights, is_full, in_latitude=is_tall)
    return cells, weights


def _halved(cells: Sites, weights: Array, is_cut: Index, in_latitude: Index) -> tuple[Sites, Array]:
    """Return the cells and their weights, with some cut in two, in latitude or in longitude."""
    parents = np.repeat(np.arange(len(cells)), np.where(is_cut, 2, 1))
    cells = cells[parents]
    halves = np.flatnonzero(is_cut[parents])
    axis = np.where(in_latitude[parents[halves]], 1, 0)
    sides = np.resize([-1, 1], len(halves))
    cells.spread[halves, axis] /= 2
    cells.points[halves, axis] += sides * cells.spread[halves, axis]
    # Both halves are as high and as wide, so their areas go by latitude alone.
    areas = np.cos(np.radians(cells.points[:, 1]))
    return cells, weights[parents] * areas / np.bincount(parents, areas)[parents]


def _in_two_parts(kriging: Solved, pieces: Sites, weights: Array, noise: Array) -> KrigedMean:
    """Krige the mean from the signal, which is the values less this `noise` N, and then that.

    If the first step puts the weights g on the signal, the values get γ = g − K⁻¹Ng, and the
    second step's error is gᵀNγ.
    """

    def krige_tile(link: Link) -> _KrigedTile:
        """Do all the work of one tile, which needs no result of any other."""
        rows = link.rows
        values = kriging.factor.neighbourhood(rows, link.is_close)
        signal = LocalFactor(values.matrix - np.diag(noise[rows]))
        patch = patch_of(kriging, pieces, link, signal)
        cross = patch.cross[:, : len(link.tile)] @ weights[link.tile]
        alpha = values.local_alpha(kriging.residual[rows], kriging.alpha[rows])
        return _KrigedTile(
            estimate=float(cross @ alpha),
            signal_weights=signal.solve_vector(cross),
            errors=conditional(patch, link),
        )

    estimate = 0.0
    variance = 0.0
    signal_weights = np.zeros(len(noise))
    # Going backwards, each tile hands the part of its error that earlier ones explain to them.
    error_weights = weights.copy()
    backwards = list(sequence(kriging, pieces, _GROUP_SIZE))[::-1]
    for link, tile in zip(backwards, in_threads(krige_tile, backwards), strict=True):
        own = error_weights[link.tile]
        variance += np.sum((own @ tile.errors.root) ** 2)
        error_weights[tile.errors.given] += own @ tile.errors.slopes
        signal_weights[link.rows] += tile.signal_weights
        estimate += tile.estimate
    from_noise = noise * signal_weights
    gamma = signal_weights - kriging.factor.solve(from_noise[:, None])[:, 0]
    return KrigedMean(estimate, variance + float(from_noise @ gamma), weights=gamma)
