"""The covariance's terms as HMC needs them: entries, and the chain rule back through them."""

from dataclasses import dataclass

import numpy as np

from crugp.caching import cached_property
from crugp.covariance.displaced import Gradients, Slopes
from crugp.covariance.pairs import Ends, Listed
from crugp.covariance.parameters import Values
from crugp.covariance.terms import Term
from crugp.covariance.total import JITTER
from crugp.inference.compiled import compiled
from crugp.inference.hmc.moving_pairs import MovingPairs, station_pairs
from crugp.model.geometry import EARTH_RADIUS, Array, Geometry, Index, Sphere
from crugp.model.stations import Stations

_PAIRS_IN_CACHE = 16_384


@dataclass
class _Gaps:
    geometry: Geometry
    positions: Array
    first: Index
    second: Index
    chords: Array
    are_moving: bool

    @cached_property
    def vectors(self) -> Array:
        return (self.positions.take(self.first, 0) - self.positions.take(self.second, 0)).T

    def radial(self, slope: Array, distance: Array, chordal: bool) -> Array:
        if not self.are_moving:
            return slope
        follows_arcs = isinstance(self.geometry, Sphere) and not chordal
        return _radial(self.chords, distance, slope, follows_arcs * (2 * EARTH_RADIUS) ** -2)


class MovingTerms:
    """The terms that follow the stations, at listed pairs of sites and then at each site."""

    def __init__(self, terms: list[Term], stations: Stations, pairs: MovingPairs) -> None:
        self.stations, self.size = stations, len(pairs.first)
        self.pairs, self.mix = station_pairs(stations, pairs)
        count, sites, owner = len(self.pairs.first), stations.sites, stations.owner
        self.parts = [slice(k, k + _PAIRS_IN_CACHE) for k in range(0, count, _PAIRS_IN_CACHE)]
        ends = [
            Ends(sites, owner[self.pairs.first[part]], sites, owner[self.pairs.second[part]])
            for part in self.parts
        ]
        every = np.arange(len(sites))
        self.displaced = [[term.displace(each) for term in terms] for each in ends]
        self.at_zero = [term.displace(Ends(sites, every, sites, every)) for term in terms]
        self.no_gaps = _Gaps(sites.geometry, sites.embedded, every, every, 0.0 * every, False)
        # The share of a value's variance that is its stations' with themselves.
        self.own = np.bincount(owner, stations.weight**2) + JITTER
        self.chords, self.values = np.empty((2, count))
        self.found: list[list[Gradients]] = []

    def entries(self, values: Values, positions: Array, out: Array) -> None:
        pairs, geometry = self.pairs, self.stations.sites.geometry
        pairs.chords(positions, out=self.chords)
        between = out[: self.size] if self.mix is None else self.values
        self.found, are_moving = [], bool(self.stations.moving.size)
        for part, terms in zip(self.parts, self.displaced, strict=True):
            ends = pairs.first[part], pairs.second[part]
            gaps = _Gaps(geometry, positions, *ends, self.chords[part], are_moving)
            self.found.append([term.with_gradients(gaps, values) for term in terms])
            between[part] = _sum([each.value for each in self.found[-1]])
        self.found_own = [term.with_gradients(self.no_gaps, values) for term in self.at_zero]
        variances = self.own * _sum([each.value for each in self.found_own])
        if self.mix is None:
            out[self.size :] = variances
        else:
            out[:] = self.mix @ between
            out[self.size :] += variances

    def chain(self, by_entry: Array, positions: Array, by_parameter: dict[str, float]) -> Array:
        """Add the gradient in each parameter to `by_parameter`, and return that in `positions`."""
        for each in self.found_own:
            _add_products(by_parameter, each.slopes, self.own * by_entry[self.size :])
        by_pair = by_entry[: self.size] if self.mix is None else by_entry @ self.mix
        gradient, are_moving = np.zeros(positions.shape), self.stations.moving.size
        for part, found in zip(self.parts, self.found, strict=True):
            for each in found:
                _add_products(by_parameter, each.slopes, by_pair[part])
                if each.other is not None and are_moving:
                    ends = self.pairs.first[part], self.pairs.second[part]
                    _add_to_ends(gradient, *ends, each.other * by_pair[part])
            if are_moving:
                np.multiply(by_pair[part], _sum([each.radial for each in found]), self.chords[part])
        return gradient + self.pairs.gradient(positions, self.chords) if are_moving else gradient


class HeldTerms:
    """The other terms, which keep their average over the location errors."""

    def __init__(self, terms: list[Term], pairs: Listed, fixed: Values) -> None:
        self.varying, self.found = [], list[tuple[slice, Slopes]]()
        self.steady: list[tuple[slice, Array]] = []
        for term in terms:
            where = slice(len(pairs.first) if term.is_diagonal else 0, None)
            if not (bound := term.bind(Listed(pairs.a) if term.is_diagonal else pairs)):
                continue
            if term.is_diagonal or any(p.name not in fixed for p in term.parameters):
                self.varying.append((where, bound))
            else:
                self.steady.append((where, bound(fixed)))

    def add_entries(self, values: Values, out: Array) -> None:
        self.found = []
        for where, entries in self.steady:
            out[where] += entries
        for where, bound in self.varying:
            entries, slopes = bound.with_slopes(values)
            out[where] += entries
            self.found.append((where, slopes))

    def chain(self, by_entry: Array, by_parameter: dict[str, float]) -> None:
        for where, slopes in self.found:
            _add_products(by_parameter, slopes, by_entry[where])


def _sum(arrays: list[Array]) -> Array:
    return sum(arrays[1:], arrays[0]) if arrays else np.zeros(1)


def _add_products(totals: dict[str, float], slopes: Slopes, gradient: Array) -> None:
    for name, slope in slopes.items():
        totals[name] += slope.dot(gradient)


@compiled
def _radial(chord: Array, distance: Array, slope: Array, curvature: float) -> Array:
    """Slope / distance × ∂distance/∂chord / chord."""
    out = np.empty(len(chord))
    for k in range(len(chord)):
        cosine = np.sqrt(max(1 - curvature * chord[k] ** 2, 1e-14))
        out[k] = slope[k] / (distance[k] * chord[k] * cosine + 1e-300)
    return out


@compiled
def _add_to_ends(gradient: Array, first: Index, second: Index, by_gap: Array) -> None:
    for pair in range(len(first)):
        for axis in range(len(by_gap)):
            gradient[first[pair], axis] += by_gap[axis, pair]
            gradient[second[pair], axis] -= by_gap[axis, pair]
