"""A learned covariance at one step, as terms. None has a parameter left to fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from crugp.covariance.displaced import Displaced, Gaps, Gradients, SampledGaps, Slopes
from crugp.covariance.learned.entries import (
    fields_at,
    held_entries,
    kernel_entries,
    mean_links,
    mean_variances,
)
from crugp.covariance.learned.model import Era, Learned
from crugp.covariance.noise import Known
from crugp.covariance.pairs import Ends, Mean, Pairs
from crugp.covariance.parameters import Parameter, Values
from crugp.covariance.terms import Bound, Sum, Term
from crugp.model.geometry import Array
from crugp.model.sites import Sites


def learned_terms(
    learned: Learned, year: int | None, month: int, *, is_exact: bool, is_mean_known: bool
) -> Sum:
    """The covariance of one step, whose `month` is zero if it stands for its year.

    `is_exact` is for the methods that ignore location error and counts. If `is_mean_known`, the
    field's level gets a wide variance instead, lest the maps shrink towards that mean.
    """
    season, era = learned.in_month(month), learned.era(year)
    level = learned.level_variance if is_mean_known else 0.0
    return Moving(season, era) + Held(season, era, level) + LearnedNugget(season, era, is_exact)


@dataclass
class _Made:
    """Entries with no parameters. Most are wanted once, so none is kept until it is asked again."""

    make: Callable[[], Array]
    is_asked: bool = False
    kept: Array | None = None

    def __call__(self, values: Values) -> Array:
        if not self.is_asked:
            self.is_asked = True
            return self.make()
        if self.kept is None:
            self.kept = self.make()
        return self.kept.copy()

    def with_slopes(self, values: Values) -> tuple[Array, Slopes]:
        return self(values), {}


@dataclass(frozen=True)
class _Scaled(Term):
    learned: Learned  # Of one season.
    era: Era

    def sd(self, sites: Sites) -> Array:
        return self.era.scale**0.5 * fields_at(self.learned, sites)[0]

    def products(self, ends: Ends) -> Array:
        return self.sd(ends.a)[ends.i] * self.sd(ends.b)[ends.j]


class Moving(_Scaled):
    """The share of the background's kernels that follows the values' true positions."""

    moves = True

    def bind(self, pairs: Pairs) -> Bound:
        share = self.learned.moving_share
        if isinstance(pairs, Mean):
            return Known(self.era.scale * share * mean_variances(self.learned, pairs)[:1])
        return _Made(lambda: kernel_entries(self.learned, pairs, self.era.scale * share))

    def with_mean(self, sites: Sites, mean: Mean, values: Values) -> Array:
        return self.era.scale * self.learned.moving_share * mean_links(self.learned, sites, mean)[0]

    def displace(self, ends: Ends) -> Displaced:
        learned = self.learned
        return _DisplacedLearned(learned, learned.moving_share * self.products(ends))


@dataclass
class _DisplacedLearned(Displaced):
    learned: Learned
    products: Array

    def __call__(self, gaps: Gaps, values: Values) -> Array:
        return self.products * sum(
            variance * kernel(kernel.from_chord(gaps.chords, gaps.geometry), beta)
            for kernel, variance, beta in self.learned.background.kernels
        )

    def with_gradients(self, gaps: SampledGaps, values: Values) -> Gradients:
        total: Any = 0.0
        radial: Any = 0.0
        for kernel, variance, beta in self.learned.background.kernels:
            distance = kernel.from_chord(gaps.chords, gaps.geometry)
            value, slope = kernel.with_slope(distance, beta)
            total = total + variance * value
            radial = radial + gaps.radial(variance * slope, distance, kernel.chordal)
        return Gradients(self.products * total, {}, self.products * radial)


@dataclass(frozen=True)
class Held(_Scaled):
    """The rest of the background and the learned departure, averaged over location errors."""

    level_variance: float

    def bind(self, pairs: Pairs) -> Bound:
        if isinstance(pairs, Mean):
            share = 1 - self.learned.moving_share
            variance = mean_variances(self.learned, pairs)[None] @ np.array([share, 1.0])
            return Known(self.era.scale * variance + self.level_variance * pairs.weights.sum() ** 2)
        return _Made(lambda: self._entries(pairs))

    def _entries(self, pairs: Pairs) -> Array:
        entries = held_entries(self.learned, pairs, self.era.scale)
        if self.level_variance:
            entries += self.level_variance
        return entries

    def with_mean(self, sites: Sites, mean: Mean, values: Values) -> Array:
        kernels, rest = self.era.scale * mean_links(self.learned, sites, mean)
        level = self.level_variance * mean.weights.sum()
        return (1 - self.learned.moving_share) * kernels + rest + level


@dataclass(frozen=True)
class LearnedNugget(_Scaled):
    """Each station's own variance, by place and year."""

    is_noise = is_diagonal = True
    is_exact: bool

    def bind(self, pairs: Pairs) -> Bound:
        own = self.sd(pairs.a) ** 2 * fields_at(self.learned, pairs.a)[1]
        return Known(_nugget(self.learned, self.era, own, self.is_exact) / pairs.a.counts)


class Typical(Term):
    """Adds nothing. Its fixed parameters describe a typical place, for a method's results."""

    is_noise = is_diagonal = True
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
        season, era = learned.in_month(month), learned.era(year)
        variance = era.scale * float(np.median(season.sd)) ** 2
        nugget = _nugget(season, era, np.array(variance * np.median(season.nugget)), is_exact)
        return {
            "tau2": variance * learned.background.variance,
            "beta": 1 / learned.background.smooth_range,
            "nugget": float(nugget),
        }


def _nugget(learned: Learned, era: Era, own: Array, is_exact: bool) -> Array:
    if is_exact:
        return own * learned.exact_nugget + era.noise * era.station_share
    return own + era.noise
