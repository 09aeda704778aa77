"""The mean of many cells under Vecchia's solver.

Its error is a tiny difference of large terms, which no approximation of those would survive. So
it is summed from two positive parts: the error of kriging the cells from the signal at the
sites, and the error of kriging that signal from the values.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from crugp.inference.patch import Patch, Solved
from crugp.inference.vecchia.factor import VecchiaFactor
from crugp.inference.vecchia.neighbourhoods import Neighbourhood, Surroundings, extent
from crugp.inference.vecchia.sequence import conditional, sequence
from crugp.model.geometry import Array, Index
from crugp.model.layers import without
from crugp.model.location_errors import Cell
from crugp.model.sites import Sites

_MOST_HALVINGS = 12
_TILE_SIZE = 16

Kriged = tuple[float, float, Array]


def krige_mean(kriging: Solved, factor: VecchiaFactor, pieces: Sites, weights: Array) -> Kriged:
    """Simple kriging of the residuals: its estimate, mean squared error and weights."""
    if isinstance(pieces.law, Cell):
        pieces, weights = divide(pieces, weights, factor.surroundings)
    for share in (1.0, 0.7):
        with suppress(np.linalg.LinAlgError):
            return _in_two_parts(kriging, factor, pieces, weights, share * factor.noise)
    return _in_two_parts(kriging, factor, pieces, weights, 0 * factor.noise)


def divide(cells: Sites, weights: Array, values: Surroundings) -> tuple[Sites, Array]:
    """The same mean, with cells halved across their longer sides until few values lie in each."""
    cells = replace(cells, parent=None, layers=without(cells.layers, "row"))
    for _ in range(2):  # Quadrature suits the wedges round a pole least.
        is_wedge = np.abs(cells.points[:, 1]) + 2 * cells.spread[:, 1] > 90
        cells, weights = _halved(cells, weights, is_wedge, np.ones(len(cells), int))
    for _ in range(_MOST_HALVINGS if values.near < len(values.order) else 0):
        is_full = extent(cells) > values.span(cells.embedded)
        if not is_full.any():
            break
        width = cells.spread[:, 0] * np.cos(np.radians(cells.points[:, 1]))
        cells, weights = _halved(cells, weights, is_full, (cells.spread[:, 1] >= width).astype(int))
    return cells, weights


def _halved(cells: Sites, weights: Array, is_cut: Index, axes: Index) -> tuple[Sites, Array]:
    parents = np.repeat(np.arange(len(cells)), 1 + is_cut)
    cells, halves = cells[parents], np.flatnonzero(is_cut[parents])
    axis, sides = axes[parents[halves]], np.resize([-1, 1], len(halves))
    cells.spread[halves, axis] /= 2
    cells.points[halves, axis] += sides * cells.spread[halves, axis]
    # Both halves are as high and as wide, so their areas go by latitude alone.
    areas = np.cos(np.radians(cells.points[:, 1]))
    return cells, weights[parents] * areas / np.bincount(parents, areas)[parents]


def _in_two_parts(
    kriging: Solved, factor: VecchiaFactor, pieces: Sites, weights: Array, noise: Array
) -> Kriged:
    on_signal, carried = np.zeros(len(noise)), weights.copy()
    estimate = variance = 0.0
    # Going backwards, each tile hands the part of its error that earlier ones explain to them.
    for link in reversed(list(sequence(kriging, pieces, _TILE_SIZE))):
        rows, where = link.rows, np.append(link.tile, link.earlier)
        local = factor.neighbourhood(rows, link.is_close)
        signal = Neighbourhood(local.matrix - np.diag(noise[rows]), 0 * noise[rows])
        patch = Patch(kriging, pieces[where], where, rows, signal)
        given, slopes, root = conditional(patch, link)
        own = carried[link.tile]
        variance += np.sum((own @ root) ** 2)
        carried[given] += own @ slopes
        cross = patch.cross[:, : len(own)] @ weights[link.tile]
        on_signal[rows] += signal.solve(cross[:, None])[:, 0]
        estimate += float(cross @ local.gather(kriging.residual[rows], kriging.alpha[rows]))
    from_noise = noise * on_signal
    on_values = on_signal - factor.solve(from_noise[:, None])[:, 0]
    return estimate, variance + float(from_noise @ on_values), on_values
