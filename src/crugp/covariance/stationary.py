"""The paper's covariance: τ² times a kernel's correlation at β times the distance."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from crugp.covariance.displaced import Displaced, Gaps, Gradients, SampledGaps, Slopes
from crugp.covariance.pairs import Ends, Mean, Pairs
from crugp.covariance.parameters import Parameter, Range, Scales, Values
from crugp.covariance.terms import Bound, Term
from crugp.model.correlation import Correlation
from crugp.model.geometry import Array
from crugp.model.kernels import Kernel
from crugp.model.mean_correlation import weighted_correlation
from crugp.model.sites import Sites

# The values of β that a first guess is interpolated from. A guess need only be near.
_BETAS_TRIED = 60


class Variance(Parameter):
    """A kernel's τ², whose ranges follow the variance of the data."""

    # The likelihood is flat along τ²β, so a fit may have far to go in τ².
    stride = 2.0

    def search_range(self, scales: Scales) -> Range:
        return 1e-8 * scales.variance, 1e4 * scales.variance

    def prior_range(self, scales: Scales, fitted: float) -> Range:
        return 0.0, max(20 * scales.variance, 2 * fitted)


@dataclass(frozen=True)
class Rate(Parameter):
    """A kernel's β, which is per distance to this `power`.

    Its ranges run from a correlation that hardly falls across the data's extent to one that is gone
    between neighbours.
    """

    power: int = 1

    def search_range(self, scales: Scales) -> Range:
        return (1e-3 / scales.extent) ** self.power, (10 / scales.spacing) ** self.power

    def prior_range(self, scales: Scales, fitted: float) -> Range:
        slowest = (0.01 / scales.extent) ** self.power
        fastest = (3 / scales.spacing) ** self.power
        return min(slowest, fitted / 2), max(fastest, 2 * fitted)


class Stationary(Term):
    """The term τ² ρ(βd), for a kernel ρ and a distance d.

    The first kernel of a sum has the parameters `tau2` and `beta`. Any later one has
    `tau2_<number>` and `beta_<number>`. The attributes `tau2` and `beta` hold those names.
    """

    moves = True

    def __init__(self, kernel: Kernel, number: int = 1) -> None:
        suffix = "" if number == 1 else f"_{number}"
        which = "" if number == 1 else f" under kernel {number}"
        self.kernel = kernel
        self.tau2 = f"tau2{suffix}"
        self.beta = f"beta{suffix}"
        self.parameters = (
            Variance(self.tau2, meaning=f"variance of the field{which}", units="{squared}"),
            Rate(
                self.beta,
                meaning=f"decay rate of the correlation{which}",
                units=f"km-{kernel.power}",
                power=kernel.power,
            ),
        )

    def numbered(self, numbers: Iterator[int]) -> Term:
        return Stationary(self.kernel, next(numbers))

    def bind(self, pairs: Pairs) -> Bound | None:
        return _BoundKernel(self, pairs.correlation(self.kernel))

    def with_mean(self, sites: Sites, mean: Mean, values: Values) -> Array | None:
        found = weighted_correlation(self.kernel, values[self.beta], sites, mean.a, mean.weights)
        return None if found is None else values[self.tau2] * found

    def displace(self, ends: Ends) -> Displaced:
        return _DisplacedKernel(self)

    def guesses(self, scales: Scales) -> list[Values]:
        """Take the variance for τ², and the β that makes τ² (1 − ρ(β spacing)) the roughness."""
        betas = np.geomspace(1e-2 / scales.extent, 3 / scales.spacing, _BETAS_TRIED)
        betas = betas**self.kernel.power
        spacing = np.array([scales.spacing])
        drops = 1 - np.array([self.kernel(spacing, beta)[0] for beta in betas])
        # A user's kernel may rise again, and interpolation needs drops that only grow.
        beta = np.interp(scales.rough / scales.variance, np.maximum.accumulate(drops), betas)
        return [{self.tau2: scales.variance, self.beta: float(beta)}]

    def ridges(self) -> list[tuple[str, str]]:
        return [(self.tau2, self.beta)]

    def scaled(self, values: Values, correlation: Array, slope: Array) -> tuple[Array, Slopes]:
        """Turn the kernel's correlation and slope, in place, into the term's value and slopes."""
        correlation *= values[self.tau2]
        slope *= values[self.tau2]
        return correlation, {self.tau2: correlation, self.beta: slope}


@dataclass
class _BoundKernel:
    """A `Stationary` term at some pairs of sites, averaged over their location errors."""

    term: Stationary
    correlation: Correlation

    def __call__(self, values: Values) -> Array:
        entries = self.correlation(values[self.term.beta])
        entries *= values[self.term.tau2]
        return entries

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        correlation, slope = self.correlation.with_slope(values[self.term.beta])
        return self.term.scaled(values, correlation, slope)


@dataclass
class _DisplacedKernel(Displaced):
    """A `Stationary` term between true positions."""

    term: Stationary

    def __call__(self, gaps: Gaps, values: Values) -> Array:
        kernel = self.term.kernel
        entries = kernel(kernel.from_chord(gaps.chords, gaps.geometry), values[self.term.beta])
        entries *= values[self.term.tau2]
        return entries

    def with_gradients(self, gaps: SampledGaps, values: Values) -> Gradients:
        term = self.term
        kernel = term.kernel
        distance = kernel.from_chord(gaps.chords, gaps.geometry)
        correlation, slope = kernel.with_slope(distance, values[term.beta])
        value, slopes = term.scaled(values, correlation, slope)
        # The kernel is a function of β d**power, so its slope in log d is `power` times β's.
        by_log_distance = slopes[term.beta]
        if kernel.power != 1:
            by_log_distance = kernel.power * by_log_distance
        return Gradients(value, slopes, gaps.radial(by_log_distance, distance, kernel.chordal))
