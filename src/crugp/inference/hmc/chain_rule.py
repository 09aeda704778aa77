"""The covariance's terms as HMC needs them: entries, and the chain rule back through them.

Each class here first writes its terms' part of the entries of K, and remembers their slopes. Its
`chain` then takes the likelihood's gradient in those entries back to what they depend on.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crugp.caching import cached_property
from crugp.covariance.displaced import Displaced, Gradients, Slopes
from crugp.covariance.pairs import Ends, Listed
from crugp.covariance.parameters import Values
from crugp.covariance.terms import Bound, Term
from crugp.covariance.total import JITTER
from crugp.inference.compiled import compiled
from crugp.inference.hmc.moving_pairs import MovingPairs, station_pairs
from crugp.model.geometry import EARTH_RADIUS, Array, Geometry, Index, Sphere
from crugp.model.stations import Stations

# Pairs are evaluated this many at a time, so that their arrays stay in the processor's cache.
_PAIRS_IN_CACHE = 16_384


@dataclass
class _StationGaps:
    """The `SampledGaps` of the pairs of stations (`first`, `second`), whose chords are known."""

    geometry: Geometry
    positions: Array
    first: Index
    second: Index
    chords: Array
    are_moving: bool

    @cached_property
    def vectors(self) -> Array:
        """From each second station to its first, shaped (axis, pair)."""
        return (self.positions.take(self.first, 0) - self.positions.take(self.second, 0)).T

    def radial(self, slope: Array, distance: Array, chordal: bool) -> Array:
        """Turn a derivative in log `distance` into a gradient in the gap, as a multiple of it."""
        if not self.are_moving:
            return slope  # It will not be used.
        follows_arcs = isinstance(self.geometry, Sphere) and not chordal
        curvature = (2 * EARTH_RADIUS) ** -2 if follows_arcs else 0.0
        multiples = np.empty(len(self.chords))
        _radial(self.chords, distance, slope, curvature, multiples)
        return multiples


class _PairRun(NamedTuple):
    """A run of the pairs of stations, and every moving term made ready for them."""

    where: slice
    first: Index
    second: Index
    terms: list[Displaced]


class MovingTerms:
    """The terms that follow the stations, at some `pairs` of sites and then at each site.

    A site may be a mean of several stations. Its entries are then weighted sums over pairs of
    stations, which the matrix `mix` makes.
    """

    def __init__(self, terms: list[Term], stations: Stations, pairs: MovingPairs) -> None:
        sites = stations.sites
        owner = stations.owner
        self.geometry = sites.geometry
        self.are_moving = bool(stations.moving.size)
        self.site_pair_count = len(pairs.first)
        self.pairs, self.mix = station_pairs(stations, pairs)
        count = len(self.pairs.first)
        self.runs = []
        for start in range(0, count, _PAIRS_IN_CACHE):
            where = slice(start, start + _PAIRS_IN_CACHE)
            first = self.pairs.first[where]
            second = self.pairs.second[where]
            ends = Ends(sites, owner[first], sites, owner[second])
            self.runs.append(
                _PairRun(where, first, second, [term.displace(ends) for term in terms])
            )

        # A station's covariance with itself does not depend on where it moves to.
        every = np.arange(len(sites))
        self.own_terms = [term.displace(Ends(sites, every, sites, every)) for term in terms]
        self.no_gaps = _StationGaps(
            self.geometry, sites.embedded, every, every, np.zeros(len(sites)), are_moving=False
        )
        # This share of a value's variance is its stations' with themselves.
        self.own_share = np.bincount(owner, stations.weight**2) + JITTER

        self.chords = np.empty(count)
        self.between_stations = np.empty(count)
        self.found: list[list[Gradients]] = []
        self.found_own: list[Gradients] = []

    def entries(self, values: Values, positions: Array, out: Array) -> None:
        """Write these terms' entries to `out`, at the parameters' `values` and these positions."""
        self.pairs.chords(positions, out=self.chords)
        between = out[: self.site_pair_count] if self.mix is None else self.between_stations
        self.found = []
        for run in self.runs:
            chords = self.chords[run.where]
            gaps = _StationGaps(
                self.geometry, positions, run.first, run.second, chords, self.are_moving
            )
            found = [term.with_gradients(gaps, values) for term in run.terms]
            between[run.where] = _sum([term.value for term in found])
            self.found.append(found)
        self.found_own = [term.with_gradients(self.no_gaps, values) for term in self.own_terms]
        variances = self.own_share * _sum([term.value for term in self.found_own])
        if self.mix is None:
            out[self.site_pair_count :] = variances
        else:
            out[:] = self.mix @ between
            out[self.site_pair_count :] += variances

    def chain(self, by_entry: Array, positions: Array, by_parameter: dict[str, float]) -> Array:
        """Add the gradient in each parameter to `by_parameter`, and return that in `positions`."""
        by_own = self.own_share * by_entry[self.site_pair_count :]
        for term in self.found_own:
            _add_products(by_parameter, term.slopes, by_own)
        by_pair = by_entry[: self.site_pair_count] if self.mix is None else by_entry @ self.mix
        by_position = np.zeros(positions.shape)
        radial = self.chords  # The chords are done with, and their memory is in the cache.
        for run, found in zip(self.runs, self.found, strict=True):
            by_run = by_pair[run.where]
            for term in found:
                _add_products(by_parameter, term.slopes, by_run)
                if term.other is not None and self.are_moving:
                    _add_to_ends(by_position, run.first, run.second, term.other * by_run)
            if self.are_moving:
                np.multiply(by_run, _sum([term.radial for term in found]), out=radial[run.where])
        if self.are_moving:
            by_position += self.pairs.gradient(positions, radial)
        return by_position


class HeldTerms:
    """The terms that do not follow the stations, and keep their mean over the location errors.

    Each is kept with the slice of the entries that it adds to. A term of the field whose
    parameters are all `fixed` is evaluated only once.
    """

    def __init__(self, terms: list[Term], pairs: Listed, fixed: Values) -> None:
        self.steady: list[tuple[slice, Array]] = []
        self.varying: list[tuple[slice, Bound]] = []
        self.found: list[tuple[slice, Slopes]] = []
        for term in terms:
            if term.is_diagonal:
                where = slice(len(pairs.first), None)
                bound = term.bind(Listed(pairs.a))
            else:
                where = slice(None)
                bound = term.bind(pairs)
            if not bound:
                continue
            has_free_parameter = any(each.name not in fixed for each in term.parameters)
            if term.is_diagonal or has_free_parameter:
                self.varying.append((where, bound))
            else:
                self.steady.append((where, bound(fixed)))

    def add_entries(self, values: Values, out: Array) -> None:
        """Add these terms' entries to `out`, at the parameters' `values`."""
        self.found = []
        for where, entries in self.steady:
            out[where] += entries
        for where, bound in self.varying:
            entries, slopes = bound.with_slopes(values)
            out[where] += entries
            self.found.append((where, slopes))

    def chain(self, by_entry: Array, by_parameter: dict[str, float]) -> None:
        """Add the gradient in each of these terms' parameters to `by_parameter`."""
        for where, slopes in self.found:
            _add_products(by_parameter, slopes, by_entry[where])


def _sum(arrays: list[Array]) -> Array:
    """Return the sum of some arrays: one alone without a copy, and a zero for none."""
    return sum(arrays[1:], arrays[0]) if arrays else np.zeros(1)


def _add_products(totals: dict[str, float], slopes: Slopes, gradient: Array) -> None:
    """Add to each parameter's total the product of its slopes with the gradient in the entries."""
    for name, slope in slopes.items():
        totals[name] += slope.dot(gradient)


@compiled
def _radial(chord: Array, distance: Array, slope: Array, curvature: float, out: Array) -> None:
    """Write slope / distance × (∂distance / ∂chord) / chord for each pair.

    For an arc of radius R the derivative is 1 / √(1 − curvature × chord²), with the curvature
    1 / (2R)². It is infinite at the antipode, where it is held finite.
    """
    for pair in range(len(chord)):
        cosine = np.sqrt(max(1 - curvature * chord[pair] ** 2, 1e-14))
        out[pair] = slope[pair] / (distance[pair] * chord[pair] * cosine + 1e-300)


@compiled
def _add_to_ends(gradient: Array, first: Index, second: Index, by_gap: Array) -> None:
    """Add gradients in the gaps, shaped (axis, pair), to first ends, and take them from second."""
    for pair in range(len(first)):
        for axis in range(len(by_gap)):
            gradient[first[pair], axis] += by_gap[axis, pair]
            gradient[second[pair], axis] -= by_gap[axis, pair]
