"""A term's value between known true positions, and its average over the sites' error laws."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from crugp.caching import cached_property
from crugp.covariance.pairs import Ends, Pairs
from crugp.covariance.parameters import Values
from crugp.model import cubature
from crugp.model.geometry import Array, Geometry

Slopes = dict[str, Array]  # By parameter: in its logarithm, if that is what is searched.

_STEP = 1e-5
# Where a covariance falls faster in one direction, distance's kink is felt from farther off.
_REACH = 8.0


class Gaps:
    """Between embedded positions, each shaped (axis, ...)."""

    def __init__(self, geometry: Geometry, first: Array, second: Array) -> None:
        self.geometry, self.first, self.second = geometry, first, second

    @cached_property
    def vectors(self) -> Array:
        return self.first - self.second

    @cached_property
    def chords(self) -> Array:
        return np.sqrt(np.einsum("k...,k...->...", self.vectors, self.vectors))


class SampledGaps(Protocol):
    """HMC's gaps, which come from compiled loops."""

    geometry: Geometry

    @property
    def vectors(self) -> Array: ...

    @property
    def chords(self) -> Array: ...

    def radial(self, slope: Array, distance: Array, chordal: bool) -> Array:
        """Turn a derivative in log `distance` into a gradient in the gap, as a multiple of it."""


class Gradients(NamedTuple):
    """A value, its slopes, and its gradient in the gap: `radial` times the gap, plus `other`."""

    value: Array
    slopes: Slopes
    radial: Array
    other: Array | None = None


class Displaced(ABC):
    """A term between some pairs of sites, wherever they turn out to be."""

    @abstractmethod
    def __call__(self, gaps: Gaps, values: Values) -> Array: ...

    def with_slopes(self, gaps: Gaps, values: Values) -> tuple[Array, Slopes]:
        raise NotImplementedError

    def with_gradients(self, gaps: SampledGaps, values: Values) -> Gradients:
        """Needed only of a term that `moves`."""
        raise NotImplementedError


class Differenced(Displaced):
    """A plain function of two arrays of coordinates, with slopes by central differences."""

    def __init__(self, function: Callable[..., Array], is_log: dict[str, bool]) -> None:
        self.function, self.is_log = function, is_log

    def __call__(self, gaps: Gaps, values: Values) -> Array:
        return self._at(gaps)({name: values[name] for name in self.is_log})

    def with_slopes(self, gaps: Gaps, values: Values) -> tuple[Array, Slopes]:
        at, own = self._at(gaps), {name: values[name] for name in self.is_log}
        slopes: Slopes = {}
        for name, is_log in self.is_log.items():
            step = _STEP * (own[name] if is_log else abs(own[name]) or 1.0)
            above, below = (at(own | {name: own[name] + side * step}) for side in (1, -1))
            slopes[name] = (above - below) / (2 * (_STEP if is_log else step))
        return at(own), slopes

    def _at(self, gaps: Gaps) -> Callable[[Values], Array]:
        ends = np.broadcast_arrays(gaps.first, gaps.second)
        first, second = (gaps.geometry.coordinates(end.reshape(len(end), -1).T) for end in ends)
        shape = ends[0].shape[1:]
        return lambda values: np.reshape(self.function(first, second, **values), shape)


class Averaged:
    """Any term bound to any pairs, by cubature."""

    def __init__(self, displace: Callable[[Ends], Displaced], pairs: Pairs) -> None:
        self.displace, self.pairs, self.ends = displace, pairs, pairs.ends()
        self.nodes = list(cubature.pair_nodes(*self.ends, _REACH))

    def __call__(self, values: Values) -> Array:
        return self._mean(lambda term, gaps: {"": term(gaps, values)})[""]

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        def evaluate(term: Displaced, gaps: Gaps) -> Slopes:
            value, slopes = term.with_slopes(gaps, values)
            return {"": value} | slopes

        means = self._mean(evaluate)
        return means.pop(""), means

    def _mean(self, evaluate: Callable[[Displaced, Gaps], Slopes]) -> Slopes:
        a, i, b, j = self.ends
        every, places = np.arange(len(a)), cubature.site_nodes(a)
        own = evaluate(self.displace(Ends(a, every, a, every)), Gaps(a.geometry, places, places))
        listed = {name: np.empty(len(i)) for name in own}
        for nodes in self.nodes:
            term = self.displace(Ends(a, i[nodes.where], b, j[nodes.where]))
            for name, at_nodes in evaluate(term, Gaps(a.geometry, *nodes.positions())).items():
                listed[name][nodes.where] = at_nodes.mean(0)
        return {name: self.pairs.arrange(listed[name], own[name].mean(0)) for name in own}
