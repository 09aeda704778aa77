"""What a record's yearly means show: its leading slow mode, and the baseline of its anomalies."""

import numpy as np
from scipy.interpolate import make_smoothing_spline

from crugp.learning.history import History
from crugp.model.geometry import Array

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


class YearlyMeans:
    """The mean of each year at each place, and its weight, shaped (year, place).

    Attributes
    ----------
    years
        Those that have any step.
    variances
        Of each place's yearly means, with the cushion.
    """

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
