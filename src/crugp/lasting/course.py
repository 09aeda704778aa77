"""The course g of a record's slow change, and each place's own slope on it.

The course is the leading slow mode of the record: the smooth series that, times one number a place,
explains most of the years' means. On a warming record it is the warming. It may as well be a
drying, or a see-saw whose mean is zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_smoothing_spline
from scipy.linalg import cho_factor, cho_solve

from crugp.lasting.nodes import chords, spacing_of
from crugp.learning.history import History
from crugp.model.geometry import Array, Index
from crugp.model.kernels import Matern32

# The years over which the course is smoothed on either side, where the network is fullest. With
# fewer it would follow the weather. A year that tells 1/16 as much is smoothed over twice as many.
_SMOOTHING_YEARS = 4.5
# Rounds of fitting the course and the slopes in turn. A clear change needs two or three.
_ROUNDS = 12
# While the course is sought, each slope leans on the mean slope as if by this share of a whole
# record, so that a short record's wild slope cannot bend it.
_LEANING = 0.05
# A place's variance is raised by this share of the mean one, so that a place that hardly varies
# cannot decide the course alone.
_VARIANCE_CUSHION = 0.1
# A run of years is the baseline if the places that have this share of it have means whose spread is
# below this share of what chance would give. Shorter runs are too many not to find one by chance.
_SEEN_IN_BASELINE = 0.9
_VANISHED = 0.25
_SHORTEST_BASELINE = 5
# A slope is used only if a place's steps tell it from the others with this much to spare.
_RESOLVED = 0.99
# For the rough pattern, neighbouring steps are so alike that each counts as this share of one.
_INDEPENDENT_SHARE = 0.3
# Its range in spacings of the nodes, and the share of its variance that is each place's alone.
_ROUGH_RANGE = 3.0
_ROUGH_NUGGET = 0.1


def harmonics(months: Index) -> Array:
    """Return 1, and the cosine and sine of the time of year, shaped (step, 3).

    The month is zero for one field a year, which has no seasons.
    """
    angles = 2 * np.pi * (months - 0.5) / 12
    seasonal = np.where(months > 0, [np.cos(angles), np.sin(angles)], 0.0)
    return np.column_stack([np.ones(len(months)), *seasonal])


class Course(NamedTuple):
    """g in each of some `years`. It has a range of one, and is zero where the pattern vanishes."""

    years: Index
    values: Array

    def at(self, years: Index | int) -> Array:
        """Return g in any years. Beyond the record it stays at its last value."""
        return np.asarray(np.interp(years, self.years, self.values))


@dataclass(frozen=True)
class PlaceSlopes:
    """Each place's regression on the course, through the year's mean and its two harmonics.

    Attributes
    ----------
    values
        Shaped (harmonic, place), with NaN where a place's steps cannot tell one.
    weights
        What each value counts in each slope, shaped (harmonic, step, place).
    baseline_years
        How many years the normals of its anomalies are means of, or zero if the record shows none.
    """

    record: History
    course: Course
    values: Array
    weights: Array
    baseline_years: int

    @cached_property
    def residuals(self) -> History:
        """The record less each place's own slow change."""
        return without_change(self.record, self.course, np.nan_to_num(self.values))

    def fullest_weights(self, harmonic: int) -> Array:
        """Return what each step counts in the slope of the place that has most values."""
        return self.weights[harmonic, :, self.record.seen.sum(0).argmax()]

    def rough_pattern(self, nodes: Array, points: Array) -> Array:
        """Smooth the slopes, and return them at some `points`, shaped (harmonic, point).

        This is kriging with a guessed covariance, as fine as the `nodes`. It needs nothing learned.
        """
        own_points = self.record.sites.points
        beta = 1 / (_ROUGH_RANGE * spacing_of(nodes))
        among = Matern32()(chords(own_points, own_points), beta)
        cross = Matern32()(chords(points, own_points), beta)
        residuals = self.residuals.centred().values
        variances = np.nansum(residuals**2, 0) / np.maximum(self.record.seen.sum(0), 1)
        pattern = np.zeros((len(self.values), len(points)))
        for harmonic, slopes in enumerate(self.values):
            known = np.flatnonzero(np.isfinite(slopes))
            if not known.size:
                continue
            noise = (variances * np.sum(self.weights[harmonic] ** 2, 0))[known] / _INDEPENDENT_SHARE
            precisions = 1 / (noise + np.median(noise) + 1e-100)
            mean = np.average(slopes[known], weights=precisions)
            spread = np.average((slopes[known] - mean) ** 2, weights=precisions) + 1e-100
            matrix = among[np.ix_(known, known)] + np.diag(_ROUGH_NUGGET + noise / spread)
            solved = cho_solve(cho_factor(matrix), slopes[known] - mean)
            pattern[harmonic] = mean + cross[:, known] @ solved
        return pattern


def slopes_of(record: History) -> PlaceSlopes:
    """Find a record's course, and regress each of its places on that."""
    yearly = _YearlyMeans(record.centred())
    values = yearly.leading_course()
    slopes, intercepts = yearly.regressed_on(values)

    # Anomalies vanish everywhere in their baseline, so each intercept is the slope times −g there.
    weights = np.sqrt(yearly.information(values))
    design = np.column_stack([np.ones(len(slopes)), -slopes])
    (_, pivot), *_ = np.linalg.lstsq(design * weights[:, None], intercepts * weights)
    pivot = np.clip(pivot, values.min(), values.max())
    course = Course(yearly.years, values - pivot)
    offsets = intercepts + pivot * slopes
    offsets -= np.average(offsets, weights=weights**2 + 1e-300)
    offset_share = np.average(offsets**2 / yearly.variances, weights=weights**2 + 1e-300)
    found, value_weights = _regressed(record, course, slopes, offset_share)
    return PlaceSlopes(record, course, found, value_weights, yearly.baseline_years())


def without_change(record: History, course: Course, pattern: Array) -> History:
    """Return a record less the course times a `pattern`, which is shaped (harmonic, site)."""
    return replace(record, values=record.values - _shapes(record, course) @ pattern)


def _shapes(record: History, course: Course) -> Array:
    return course.at(record.years)[:, None] * harmonics(record.months)


def _regressed(
    record: History, course: Course, rough_slopes: Array, offset_share: float
) -> tuple[Array, Array]:
    """Regress each place on the course and its harmonics, by generalised least squares.

    A place also has an offset of its own, such as the error of its normal, whose variance is
    `offset_share` of a year's. With none the line goes through the course's zero, and with a large
    one it is free. Returns the `values` and the `weights` of `PlaceSlopes`.
    """
    seen = record.seen
    shapes = _shapes(record, course)
    values = np.zeros(seen.shape)
    instruments = np.zeros((shapes.shape[1], *seen.shape))
    for month in record.seasons:
        steps = np.flatnonzero(record.months == month)
        is_seen = seen[steps]
        years = is_seen.sum(0)
        offset_weight = offset_share / (1 + years * offset_share)
        means = offset_weight * (shapes[steps].T @ is_seen)
        instruments[:, steps] = is_seen * (shapes[steps].T[:, :, None] - means[:, None])

        # The month's level is what all places have where the course is zero.
        g = np.broadcast_to(shapes[steps, :1], is_seen.shape)
        left = (record.values[steps] - g * rough_slopes)[is_seen]
        design = np.column_stack([np.ones(len(left)), g[is_seen] - g[is_seen].mean()])
        (mean, slope), *_ = np.linalg.lstsq(design, left)
        level = mean - slope * g[is_seen].mean()
        values[steps] = np.where(is_seen, record.values[steps] - level, 0.0)

    gram = np.einsum("itp,tj->pij", instruments, shapes)
    ridge = (1e-4 * gram[:, 0, 0] + 1e-12)[:, None, None] * np.eye(shapes.shape[1])
    inverse = np.linalg.inv(gram + ridge)
    is_resolved = np.einsum("pij,pji->ip", inverse, gram) > _RESOLVED
    weights = np.einsum("pij,jtp->itp", inverse, instruments)
    slopes = np.where(is_resolved, np.einsum("itp,tp->ip", weights, values), np.nan)
    return slopes, weights


class _YearlyMeans:
    """The mean of each year at each place, and its weight, shaped (year, place)."""

    def __init__(self, record: History) -> None:
        self.years, year_of_step = np.unique(record.years, return_inverse=True)
        in_year = (year_of_step == np.arange(len(self.years))[:, None]).astype(float)
        counts = in_year @ record.seen
        self._means = in_year @ np.nan_to_num(record.values) / np.maximum(counts, 1)
        shares = counts / counts.max()
        totals = shares.sum(0) + 1e-300
        about_mean = self._means - np.sum(shares * self._means, 0) / totals
        variances = np.sum(shares * about_mean**2, 0) / totals
        self.variances = variances + _VARIANCE_CUSHION * variances.mean() + 1e-100
        self._weights = shares * (self.variances.mean() / self.variances)

    def leading_course(self) -> Array:
        """Fit the course and the places' slopes in turn, starting from equal slopes."""
        slopes = np.ones(self._means.shape[1])
        intercepts = self._mean_over_years(self._means)
        for _ in range(_ROUNDS):
            precisions = self._weights @ slopes**2 + 1e-300
            raw = (self._weights * (self._means - intercepts)) @ slopes / precisions
            course = self._smoothed(raw, precisions)
            slopes, intercepts = self.regressed_on(course)
        return course

    def regressed_on(self, course: Array) -> tuple[Array, Array]:
        """Return each place's slope and intercept."""
        middles = self._mean_over_years(course[:, None])
        products = np.sum(self._weights * (course[:, None] - middles) * self._means, 0)
        information = self.information(course)
        mean_slope = products.sum() / (information.sum() + 1e-300)
        leaning = _LEANING * self._weights.max(0) * len(course) * course.var() + 1e-300
        slopes = (products + leaning * mean_slope) / (information + leaning)
        return slopes, self._mean_over_years(self._means) - slopes * middles

    def information(self, course: Array) -> Array:
        """Return how much each place's years tell of its slope."""
        about_middles = course[:, None] - self._mean_over_years(course[:, None])
        return np.sum(self._weights * about_middles**2, 0)

    def baseline_years(self) -> int:
        """Return the length of the run of years over which the places' means vanish, or zero.

        Files of anomalies seldom say what their baseline is, but it shows. The mean of n other
        years differs among places by at least 1/n of the variance from year to year.
        """
        is_seen = self._weights > 0
        start = np.zeros((1, is_seen.shape[1]))
        counts = np.cumsum(np.vstack([start, is_seen]), axis=0)
        totals = np.cumsum(np.vstack([start, self._means]), axis=0)
        steps = np.diff(self._means, axis=0) * is_seen[1:] * is_seen[:-1]
        yearly_variances = np.sum(steps**2, 0) / (2 * np.maximum(np.count_nonzero(steps, 0), 1))
        precisions = 1 / (yearly_variances + _VARIANCE_CUSHION * yearly_variances.mean() + 1e-100)
        least = _VANISHED
        found = 0
        for length in range(_SHORTEST_BASELINE, len(self.years) + 1):
            seen = counts[length:] - counts[:-length]
            means = (totals[length:] - totals[:-length]) / np.maximum(seen, 1)
            weights = (seen >= _SEEN_IN_BASELINE * length) * precisions
            places = np.count_nonzero(weights, 1)
            shared = np.sum(weights * means, 1) / (weights.sum(1) + 1e-300)
            spread = (
                length * np.sum(weights * (means - shared[:, None]) ** 2, 1) / np.maximum(places, 1)
            )
            # A few places' means may vanish by chance.
            best = spread[places >= max(places.max() / 2, _SHORTEST_BASELINE)].min(initial=np.inf)
            if best < least:
                least = best
                found = length
        return found

    def _mean_over_years(self, values: Array) -> Array:
        return np.sum(self._weights * values, 0) / (self._weights.sum(0) + 1e-300)

    def _smoothed(self, raw: Array, precisions: Array) -> Array:
        """Smooth a series by a spline, and give it a mean of zero, a range of one and a rise."""
        weights = np.maximum(precisions / np.quantile(precisions, 0.9), 1e-6)
        years = self.years - self.years.mean()
        smooth = make_smoothing_spline(years, raw, weights, lam=_SMOOTHING_YEARS**4)(years)
        smooth -= smooth.mean()
        sign = 1.0 if smooth @ years >= 0 else -1.0
        return sign * smooth / (np.ptp(smooth) + 1e-300)
