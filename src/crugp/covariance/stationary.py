"""τ² times a kernel."""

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


class Variance(Parameter):
    stride = 2.0

    def search_range(self, scales: Scales) -> Range:
        return 1e-8 * scales.variance, 1e4 * scales.variance

    def prior_range(self, scales: Scales, fitted: float) -> Range:
        return 0.0, max(20 * scales.variance, 2 * fitted)


@dataclass(frozen=True)
class Rate(Parameter):
    power: int = 1

    def search_range(self, scales: Scales) -> Range:
        return (1e-3 / scales.extent) ** self.power, (10 / scales.spacing) ** self.power

    def prior_range(self, scales: Scales, fitted: float) -> Range:
        slowest, fastest = (0.01 / scales.extent) ** self.power, (3 / scales.spacing) ** self.power
        return min(slowest, fitted / 2), max(fastest, 2 * fitted)


class Stationary(Term):
    """The `number`th kernel of a sum has the parameters `tau2_<number>` and `beta_<number>`."""

    moves = True

    def __init__(self, kernel: Kernel, number: int = 1) -> None:
        suffix, which = ("", "") if number == 1 else (f"_{number}", f" under kernel {number}")
        self.kernel, self.tau2, self.beta = kernel, f"tau2{suffix}", f"beta{suffix}"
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
        return _Bound(self, pairs.correlation(self.kernel))

    def with_mean(self, sites: Sites, mean: Mean, values: Values) -> Array | None:
        found = weighted_correlation(self.kernel, values[self.beta], sites, mean.a, mean.weights)
        return None if found is None else values[self.tau2] * found

    def displace(self, ends: Ends) -> Displaced:
        return _DisplacedKernel(self)

    def guesses(self, scales: Scales) -> list[Values]:
        betas = np.geomspace(1e-2 / scales.extent, 3 / scales.spacing, 60) ** self.kernel.power
        drop = 1 - np.array([self.kernel(np.array([scales.spacing]), beta)[0] for beta in betas])
        beta = np.interp(scales.rough / scales.variance, np.maximum.accumulate(drop), betas)
        return [{self.tau2: scales.variance, self.beta: float(beta)}]

    def ridges(self) -> list[tuple[str, str]]:
        return [(self.tau2, self.beta)]

    def scaled(self, values: Values, correlation: Array, slope: Array) -> tuple[Array, Slopes]:
        """The term and its slopes, written over the kernel's."""
        correlation *= values[self.tau2]
        slope *= values[self.tau2]
        return correlation, {self.tau2: correlation, self.beta: slope}


@dataclass
class _Bound:
    term: Stationary
    correlation: Correlation

    def __call__(self, values: Values) -> Array:
        entries = self.correlation(values[self.term.beta])
        entries *= values[self.term.tau2]
        return entries

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        return self.term.scaled(values, *self.correlation.with_slope(values[self.term.beta]))


@dataclass
class _DisplacedKernel(Displaced):
    term: Stationary

    def __call__(self, gaps: Gaps, values: Values) -> Array:
        kernel = self.term.kernel
        entries = kernel(kernel.from_chord(gaps.chords, gaps.geometry), values[self.term.beta])
        entries *= values[self.term.tau2]
        return entries

    def with_gradients(self, gaps: SampledGaps, values: Values) -> Gradients:
        term, kernel = self.term, self.term.kernel
        distance = kernel.from_chord(gaps.chords, gaps.geometry)
        value, slopes = term.scaled(values, *kernel.with_slope(distance, values[term.beta]))
        slope = slopes[term.beta] if kernel.power == 1 else kernel.power * slopes[term.beta]
        return Gradients(value, slopes, gaps.radial(slope, distance, kernel.chordal))
