"""A time axis in any CF calendar, as days since 1850 and as month numbers."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cftime
import numpy as np
from numpy.typing import ArrayLike

from crugp.data.space.places import Floats, Indices

UNITS = "days since 1850-01-01"
GREGORIAN = "proleptic_gregorian"
MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
MONTH_DAYS = 30.44
SHORTEST_MONTH = 26.5  # February, with bounds that name its first and last days


def month_starts(months: ArrayLike, calendar: str) -> Floats:
    """The day on which each month starts. A month's number is 12 × year + (month − 1)."""
    distinct, position = np.unique(months, return_inverse=True)
    with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
        dates = [
            cftime.datetime(month // 12, month % 12 + 1, 1, calendar=calendar, has_year_zero=True)
            for month in distinct.astype(int).tolist()
        ]
        days = cftime.date2num(dates, UNITS, calendar, has_year_zero=True)
    return np.asarray(days, float)[position].reshape(np.shape(months))


def months_of(days: Floats, calendar: str) -> Indices:
    """The number of the month that each day falls in."""
    year_days = float(np.diff(month_starts([12 * 2000, 12 * 2400], calendar))[0]) / 400
    near = np.unique(np.floor(12 * (1850 + days / year_days))).astype(int)
    months = np.unique(near[:, None] + np.arange(-2, 3))
    return months[np.searchsorted(month_starts(months, calendar), days + 1e-6, side="right") - 1]


def month_label(month: int) -> str:
    return f"{MONTH_NAMES[month % 12]} {month // 12:04}"


def day_label(day: float, calendar: str) -> str:
    month = int(months_of(np.array([day]), calendar)[0])
    return f"{int(day + 1e-6 - month_starts(month, calendar)) + 1} {month_label(month)}"


@dataclass(frozen=True)
class Steps:
    """Time stamps in the source's order, with their bounds if it has them.

    `is_scattered` marks samples taken here and there, which no place is expected to repeat.
    The steps of a climatology lie in its last year, and stand for `earlier_years` too.
    """

    stamps: Floats
    bounds: Floats | None = None
    calendar: str = GREGORIAN
    is_scattered: bool = False
    earlier_years: int = 0

    @classmethod
    def of_months(cls, first: Indices, length: int = 1, is_scattered: bool = False) -> "Steps":
        bounds = month_starts(np.column_stack([first, first + length]), GREGORIAN)
        return cls(bounds.mean(axis=1), bounds, GREGORIAN, is_scattered)

    @classmethod
    def joined(cls, parts: Sequence["Steps"]) -> "Steps":
        bounds = [part.bounds for part in parts if part.bounds is not None]
        return cls(
            np.concatenate([part.middles for part in parts]),
            np.concatenate(bounds) if len(bounds) == len(parts) else None,
            parts[0].calendar,
            earlier_years=parts[0].earlier_years,
        )

    def take(self, positions: Indices) -> "Steps":
        """Some steps. A lone one gets the bounds that its neighbours implied."""
        bounds = None if self.bounds is None else self.bounds[positions]
        if bounds is None and len(positions) == 1 and 0 < self.interval < 1.01:
            start = self.stamps[positions] // 1 if self.interval > 0.99 else self.stamps[positions]
            bounds = start[:, None] + [0.0, 1.0 if self.interval > 0.99 else 1 / 86400]
        return replace(self, stamps=self.stamps[positions], bounds=bounds)

    def __len__(self) -> int:
        return len(self.stamps)

    @cached_property
    def middles(self) -> Floats:
        """Bounds outrank stamps, which some models put at the end of their period."""
        return self.stamps if self.bounds is None else self.bounds.mean(axis=1)

    @cached_property
    def order(self) -> Indices:
        return np.argsort(self.middles, kind="stable")

    @cached_property
    def interval(self) -> float:
        """Days from one step to the next, gaps in the record aside; 0 if that is unknown."""
        gaps = np.diff(np.unique(self.middles))
        if len(gaps):
            return float(np.quantile(gaps, 0.25, method="lower"))
        return 0.0 if self.bounds is None else float(np.ptp(self.bounds))

    @cached_property
    def has_month_bounds(self) -> bool:
        return self.bounds is not None and bool(np.median(np.diff(self.bounds)) > SHORTEST_MONTH)

    @cached_property
    def months_per_step(self) -> int:
        """0 for steps shorter than a month."""
        if self.bounds is not None and self.has_month_bounds:
            return round(float(np.median(np.diff(self.bounds))) / MONTH_DAYS)
        return round(self.interval / MONTH_DAYS) if self.interval > SHORTEST_MONTH else 0

    @cached_property
    def month_range(self) -> tuple[Indices, Indices]:
        """The first and the last month of each step."""
        if self.bounds is None or not self.has_month_bounds or self.months_per_step == 1:
            return (months_of(self.middles, self.calendar),) * 2
        first, last = months_of(self.bounds + np.array([13, -13]), self.calendar).T
        return first, last

    @cached_property
    def months(self) -> Indices:
        """The month that each step is filed under: its last, unless it spans several years."""
        if self.months_per_step > 12:
            return months_of(self.middles, self.calendar)
        return self.month_range[1]

    @property
    def cadence(self) -> str:
        if self.is_scattered:
            return "scattered dates"
        if months := self.months_per_step:
            return {1: "monthly", 12: "annual"}.get(months, f"{months}-monthly")
        if not self.interval:
            return "one date"
        if self.interval < 0.99:
            return f"{24 * self.interval:.3g}-hourly"
        return "daily" if self.interval < 1.01 else f"{self.interval:.3g}-daily"

    @property
    def span(self) -> str:
        first, last = self.month_range
        ends = first.min() - 12 * self.earlier_years, last.max()
        return " to ".join(dict.fromkeys(map(month_label, ends)))
