"""A learned covariance at one step, as terms. None has a parameter left to fit.

The departure is known only as an average over location errors, so it cannot follow HMC's draws of
the true positions. `Moving` is the share of the background that can be taken out to follow them,
and `Held` is all the rest of the field.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crugp.covariance.displaced import Displaced, Gaps, Gradients, SampledGaps, Slopes
from crugp.covariance.learned.entries import held_entries, kernel_entries
from crugp.covariance.learned.kept import fields_at
from crugp.covariance.learned.model import Background, Era, Learned
from crugp.covariance.learned.weighted_sums import covariances_with_sum, variance_of_sum
from crugp.covariance.noise import Known
from crugp.covariance.pairs import Ends, Mean, Pairs
from crugp.covariance.parameters import Parameter, Values
from crugp.covariance.terms import Bound, Term
from crugp.model.geometry import Array, quick_arc
from crugp.model.sites import Sites
from crugp.model.summands import Sum


def learned_terms(
    learned: Learned, year: int | None, month: int, *, is_exact: bool, is_mean_known: bool
) -> Sum:
    """Return the covariance of one step, whose `month` is zero if it stands for its year.

    `is_exact` is for the methods that ignore location error and counts. If `is_mean_known`, the
    field's level gets a wide variance instead, lest the maps shrink towards that mean.
    """
    season = learned.in_month(month)
    era = learned.era(year)
    held = Held(
        season,
        era,
        kernel_share=learned.held_share,
        level_variance=learned.level_variance if is_mean_known else 0.0,
    )
    return Moving(season, era) + held + LearnedNugget(season, era, is_exact)


def tail_heaviness_of(terms: Iterable[Term]) -> float:
    """Return the `tail_heaviness` that was learned with some terms, or zero if none was learned."""
    for term in terms:
        if isinstance(term, _LearnedTerm):
            return term.learned.tail_heaviness
    return 0.0


@dataclass
class _MadeOnDemand:
    """Entries with no parameters. Most are wanted once, so none is kept until it is asked again."""

    make: Callable[[], Array]
    was_asked: bool = False
    kept: Array | None = None

    def __call__(self, values: Values) -> Array:
        if not self.was_asked:
            self.was_asked = True
            return self.make()
        if self.kept is None:
            self.kept = self.make()
        return self.kept.copy()

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        return self(values), {}


@dataclass(frozen=True)
class _LearnedTerm(Term):
    """A term of one season's `learned` covariance, in one year's `era`."""

    learned: Learned
    era: Era

    def sd(self, sites: Sites) -> Array:
        """Return √κ s, the year's sd at each site's recorded place."""
        return self.era.scale**0.5 * fields_at(self.learned, sites).sd


class Moving(_LearnedTerm):
    """The share of the background's kernels that follows the values' true positions."""

    moves = True

    def bind(self, pairs: Pairs) -> Bound:
        factor = self.era.scale * self.learned.moving_share
        if isinstance(pairs, Mean):
            return Known(factor * variance_of_sum(self.learned, pairs).kernels)
        return _MadeOnDemand(lambda: kernel_entries(self.learned, pairs, factor))

    def with_mean(self, sites: Sites, mean: Mean, values: Values) -> Array:
        factor = self.era.scale * self.learned.moving_share
        return factor * covariances_with_sum(self.learned, sites, mean).kernels

    def displace(self, ends: Ends) -> Displaced:
        sd_products = self.sd(ends.a)[ends.i] * self.sd(ends.b)[ends.j]
        return _DisplacedBackground(
            self.learned.background, factors=self.learned.moving_share * sd_products
        )

    def merged_with(self, following: Term) -> Term | None:
        if not isinstance(following, Held):
            return None
        if following.learned is not self.learned or following.era != self.era:
            return None
        return replace(following, kernel_share=following.kernel_share + self.learned.moving_share)


@dataclass
class _DisplacedBackground(Displaced):
    """The background's kernels between true positions, times a factor for each pair."""

    background: Background
    factors: Array

    def __call__(self, gaps: Gaps, values: Values) -> Array:
        # KALE's exact intervals spend most of their time here, mostly in single precision.
        smooth, *exponentials = self.background.kernels
        total = smooth.kernel(gaps.chords, smooth.beta)
        total *= smooth.variance
        arcs = quick_arc(gaps.chords)
        for kernel, variance, beta in exponentials:
            total += variance * kernel(arcs, beta)
        return self.factors.astype(total.dtype) * total

    def with_gradients(self, gaps: SampledGaps, values: Values) -> Gradients:
        total: Any = 0.0
        radial: Any = 0.0
        for kernel, variance, beta in self.background.kernels:
            distance = kernel.from_chord(gaps.chords, gaps.geometry)
            value, slope = kernel.with_slope(distance, beta)
            total = total + variance * value
            radial = radial + gaps.radial(variance * slope, distance, kernel.chordal)
        return Gradients(value=self.factors * total, slopes={}, radial=self.factors * radial)


@dataclass(frozen=True)
class Held(_LearnedTerm):
    """The part of the field that stays at its average over the location errors.

    It is the departure, the background's constant, `kernel_share` of the background's kernels, and
    a level that is the same everywhere, whose variance is in the data's units squared.
    """

    kernel_share: float
    level_variance: float

    def bind(self, pairs: Pairs) -> Bound:
        if isinstance(pairs, Mean):
            kernels, rest = variance_of_sum(self.learned, pairs)
            level = self.level_variance * pairs.weights.sum() ** 2
            return Known(self.era.scale * (self.kernel_share * kernels + rest) + level)
        return _MadeOnDemand(lambda: self._entries(pairs))

    def with_mean(self, sites: Sites, mean: Mean, values: Values) -> Array:
        kernels, rest = covariances_with_sum(self.learned, sites, mean)
        level = self.level_variance * mean.weights.sum()
        return self.era.scale * (self.kernel_share * kernels + rest) + level

    def _entries(self, pairs: Pairs) -> Array:
        entries = held_entries(self.learned, pairs, self.kernel_share, factor=self.era.scale)
        if self.level_variance:
            entries += self.level_variance
        return entries


@dataclass(frozen=True)
class LearnedNugget(_LearnedTerm):
    """A value's own variance, by place and year: (κ s² n + ν) / counts."""

    is_noise = True
    is_diagonal = True
    is_exact: bool

    def bind(self, pairs: Pairs) -> Bound:
        of_place = self.sd(pairs.a) ** 2 * fields_at(self.learned, pairs.a).nugget
        of_station = _station_variance(self.learned, self.era, of_place, self.is_exact)
        return Known(of_station / pairs.a.counts)


class Typical(Term):
    """A term that adds nothing. Its fixed parameters describe a typical place, for the results."""

    is_noise = True
    is_diagonal = True
    parameters = (
        Parameter("tau2", meaning="learned variance at a typical place", units="{squared}"),
        Parameter("beta", meaning="decay rate of the background's correlation", units="km-1"),
        Parameter(
            "nugget", is_log=False, meaning="learned nugget at a typical place", units="{squared}"
        ),
    )

    def bind(self, pairs: Pairs) -> None:
        return None

    @staticmethod
    def values(learned: Learned, year: int | None, month: int, *, is_exact: bool) -> Values:
        """Return the parameters of one step, at the anchors' median sd and median nugget."""
        season = learned.in_month(month)
        era = learned.era(year)
        variance = era.scale * float(np.median(season.sd)) ** 2
        of_place = np.array(variance * np.median(season.nugget))
        return {
            "tau2": variance * learned.background.variance,
            "beta": 1 / learned.background.smooth_range,
            "nugget": float(_station_variance(season, era, of_place, is_exact)),
        }


def _station_variance(learned: Learned, era: Era, of_place: Array, is_exact: bool) -> Array:
    """Add the year's noise ν to the nugget of a place, κ s² n.

    A method that `is_exact` has no location error and no counts. Its nugget is widened in place of
    the first, and its noise is that of the year's usual number of stations.
    """
    if is_exact:
        return of_place * learned.exact_nugget + era.noise * era.station_share
    return of_place + era.noise
