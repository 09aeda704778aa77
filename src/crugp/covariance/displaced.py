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

# The relative step of central differences. Near the cube root of the machine's precision, it
# balances rounding against truncation.
_STEP = 1e-5
# Within so many sds of location error, a pair takes cubature's long rule. That is more than a
# kernel needs: where a covariance falls faster one way, distance's kink is felt from farther off.
_REACH = 8.0
# In a dictionary of slopes, the key of the value itself. No parameter has this name.
_VALUE = ""


class Gaps:
    """The gaps between pairs of embedded positions. Each end is shaped (axis, ...)."""

    def __init__(self, geometry: Geometry, first: Array, second: Array) -> None:
        self.geometry = geometry
        self.first = first
        self.second = second

    @cached_property
    def vectors(self) -> Array:
        """From the second end to the first, shaped (axis, ...)."""
        return self.first - self.second

    @cached_property
    def chords(self) -> Array:
        """The straight-line length of each gap."""
        return np.sqrt(np.einsum("k...,k...->...", self.vectors, self.vectors))


class SampledGaps(Protocol):
    """Gaps as HMC has them, from compiled loops. `vectors` and `chords` are as in `Gaps`."""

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
    def __call__(self, gaps: Gaps, values: Values) -> Array:
        """Return the covariance across each of the `gaps`, at these values of the parameters."""

    def with_slopes(self, gaps: Gaps, values: Values) -> tuple[Array, Slopes]:
        """Return the covariance and its slopes. Only a term that is `Averaged` needs this."""
        raise NotImplementedError

    def with_gradients(self, gaps: SampledGaps, values: Values) -> Gradients:
        """Return the covariance's `Gradients`, for HMC. Only a term that `moves` needs this."""
        raise NotImplementedError


class Differenced(Displaced):
    """A plain function of two arrays of coordinates, with slopes by central differences.

    `is_log` names the function's parameters, and says of each if its slope is in its logarithm.
    """

    def __init__(self, function: Callable[..., Array], is_log: dict[str, bool]) -> None:
        self.function = function
        self.is_log = is_log

    def __call__(self, gaps: Gaps, values: Values) -> Array:
        return self._across(gaps)(self._own(values))

    def with_slopes(self, gaps: Gaps, values: Values) -> tuple[Array, Slopes]:
        covariance = self._across(gaps)
        own = self._own(values)
        slopes: Slopes = {}
        for name, is_log in self.is_log.items():
            size = own[name] if is_log else (abs(own[name]) or 1.0)
            step = _STEP * size
            above = covariance(own | {name: own[name] + step})
            below = covariance(own | {name: own[name] - step})
            slopes[name] = (above - below) / (2 * (_STEP if is_log else step))
        return covariance(own), slopes

    def _own(self, values: Values) -> dict[str, float]:
        return {name: values[name] for name in self.is_log}

    def _across(self, gaps: Gaps) -> Callable[[Values], Array]:
        """Return the covariance across the `gaps`, as a function of the parameters."""
        ends = np.broadcast_arrays(gaps.first, gaps.second)
        shape = ends[0].shape[1:]
        first, second = (gaps.geometry.coordinates(end.reshape(len(end), -1).T) for end in ends)
        return lambda values: np.reshape(self.function(first, second, **values), shape)


class Averaged:
    """Any term bound to any pairs: E c(a + u, b + u′) over the location errors, by cubature."""

    def __init__(self, displace: Callable[[Ends], Displaced], pairs: Pairs) -> None:
        self.displace = displace
        self.pairs = pairs
        self.ends = pairs.ends()
        self.nodes = list(cubature.pair_nodes(*self.ends, reach=_REACH))

    def __call__(self, values: Values) -> Array:
        return self._means(lambda term, gaps: {_VALUE: term(gaps, values)})[_VALUE]

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        def evaluate(term: Displaced, gaps: Gaps) -> Slopes:
            value, slopes = term.with_slopes(gaps, values)
            return {_VALUE: value} | slopes

        means = self._means(evaluate)
        value = means.pop(_VALUE)
        return value, means

    def _means(self, evaluate: Callable[[Displaced, Gaps], Slopes]) -> Slopes:
        """Average each array that `evaluate` gives over the nodes, and lay it out as the pairs."""
        a, i, b, j = self.ends
        # A station's variance has the same displacement at both ends.
        every = np.arange(len(a))
        places = cubature.site_nodes(a)
        own = evaluate(self.displace(Ends(a, every, a, every)), Gaps(a.geometry, places, places))

        listed = {name: np.empty(len(i)) for name in own}
        for nodes in self.nodes:
            term = self.displace(Ends(a, i[nodes.where], b, j[nodes.where]))
            for name, at_nodes in evaluate(term, Gaps(a.geometry, *nodes.positions())).items():
                listed[name][nodes.where] = at_nodes.mean(0)
        return {name: self.pairs.arrange(listed[name], own[name].mean(0)) for name in own}
