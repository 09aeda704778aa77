"""The course g of a record's slow change, and each place's own slope on it.

The course is the leading slow mode of the record: the smooth series that, times one number a place,
explains most of the years' means. On a warming record it is the warming. It may as well be a
drying, or a see-saw whose mean is zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from crugp.lasting.nodes import chords, spacing_of
from crugp.lasting.yearly_means import YearlyMeans
from crugp.learning.history import History
from crugp.model.geometry import Array, Index
from crugp.model.kernels import Matern32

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
    yearly = YearlyMeans(record.centred())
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
