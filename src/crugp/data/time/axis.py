"""A time axis in any CF calendar.

A time is a number of days since 1 January 1850. A month's number is 12 × year + (month − 1), so
that January 2011 is 24132, and the month after any other is one more.
"""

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
SECONDS_A_DAY = 86400
# The mean length of a month, in days.
MONTH_DAYS = 30.44
# Steps of more days than this are months at least. February spans only 27 if its bounds name its
# first and last days.
SHORTEST_MONTH = 26.5
# Steps between these many days apart are daily. The margin takes in stamps that were rounded.
SHORTEST_DAY = 0.99
LONGEST_DAY = 1.01

# Days added to a time, a tenth of a second, lest a midnight that was rounded fall a day early.
_ROUNDING = 1e-6
# Days by which a step's bounds are drawn in before their months are looked up. It is under half
# of any month, so a bound that is some days off still gives the month that was meant.
_INSIDE_BOUNDS = 13


def month_starts(months: ArrayLike, calendar: str) -> Floats:
    """Return the day on which each of these month numbers starts, in their shape."""
    distinct, position = np.unique(months, return_inverse=True)
    with warnings.catch_warnings(action="ignore", category=cftime.CFWarning):
        dates = [
            cftime.datetime(month // 12, month % 12 + 1, 1, calendar=calendar, has_year_zero=True)
            for month in distinct.astype(int).tolist()
        ]
        days = cftime.date2num(dates, UNITS, calendar, has_year_zero=True)
    return np.asarray(days, float)[position].reshape(np.shape(months))


def months_of(days: Floats, calendar: str) -> Indices:
    """Return the number of the month that each day falls in."""
    # Making a date of each day is slow. The calendar's mean year, over a whole cycle of leap
    # years, gives each month to within two, and only those months' starts are then needed.
    days_a_year = float(np.diff(month_starts([12 * 2000, 12 * 2400], calendar))[0]) / 400
    near = np.unique(np.floor(12 * (1850 + days / days_a_year))).astype(int)
    candidates = np.unique(near[:, None] + np.arange(-2, 3))
    starts = month_starts(candidates, calendar)
    return candidates[np.searchsorted(starts, days + _ROUNDING, side="right") - 1]


def month_label(month: int) -> str:
    """Return the name of a month number, as "Jan 2011"."""
    return f"{MONTH_NAMES[month % 12]} {month // 12:04}"


def day_label(day: float, calendar: str) -> str:
    """Return the name of a day, as "5 Jul 2020"."""
    month = int(months_of(np.array([day]), calendar)[0])
    day_of_month = int(day + _ROUNDING - month_starts(month, calendar)) + 1
    return f"{day_of_month} {month_label(month)}"


@dataclass(frozen=True)
class Steps:
    """Time stamps in the source's order, with their bounds as (step, 2) if it has them.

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
        """Make steps of `length` months, one starting at each month number in `first`."""
        bounds = month_starts(np.column_stack([first, first + length]), GREGORIAN)
        return cls(bounds.mean(axis=1), bounds, GREGORIAN, is_scattered)

    @classmethod
    def joined(cls, parts: Sequence["Steps"]) -> "Steps":
        """Put several files' steps end to end. They keep their bounds only if all have them."""
        bounds = [part.bounds for part in parts if part.bounds is not None]
        return cls(
            stamps=np.concatenate([part.middles for part in parts]),
            bounds=np.concatenate(bounds) if len(bounds) == len(parts) else None,
            calendar=parts[0].calendar,
            earlier_years=parts[0].earlier_years,
        )

    def take(self, positions: Indices) -> "Steps":
        """Return some of the steps.

        A lone step has no neighbours to show its length. So one of daily steps gets the bounds of
        its day, and one of shorter steps gets those of a second.
        """
        stamps = self.stamps[positions]
        bounds = None if self.bounds is None else self.bounds[positions]
        if bounds is None and len(positions) == 1:
            if self.is_daily:
                bounds = stamps[:, None] // 1 + [0.0, 1.0]
            elif 0 < self.interval <= SHORTEST_DAY:
                bounds = stamps[:, None] + [0.0, 1 / SECONDS_A_DAY]
        return replace(self, stamps=stamps, bounds=bounds)

    def __len__(self) -> int:
        return len(self.stamps)

    @cached_property
    def middles(self) -> Floats:
        """The time of each step. Bounds outrank stamps, which some models put at a step's end."""
        return self.stamps if self.bounds is None else self.bounds.mean(axis=1)

    @cached_property
    def order(self) -> Indices:
        """The positions of the steps, from the earliest to the latest."""
        return np.argsort(self.middles, kind="stable")

    @cached_property
    def interval(self) -> float:
        """Days from one step to the next, or 0 if that is unknown."""
        gaps = np.diff(np.unique(self.middles))
        if len(gaps):
            # The lower quartile is blind both to holes in the record and to a stray close pair.
            return float(np.quantile(gaps, 0.25, method="lower"))
        return 0.0 if self.bounds is None else float(np.ptp(self.bounds))

    @property
    def is_daily(self) -> bool:
        return SHORTEST_DAY < self.interval < LONGEST_DAY

    @cached_property
    def has_month_bounds(self) -> bool:
        """Whether the steps have bounds that span a month or more."""
        return self.bounds is not None and bool(np.median(np.diff(self.bounds)) > SHORTEST_MONTH)

    @cached_property
    def months_per_step(self) -> int:
        """The length of a step in whole months, or 0 for steps shorter than a month."""
        if self.bounds is not None and self.has_month_bounds:
            return round(float(np.median(np.diff(self.bounds))) / MONTH_DAYS)
        return round(self.interval / MONTH_DAYS) if self.interval > SHORTEST_MONTH else 0

    @cached_property
    def month_range(self) -> tuple[Indices, Indices]:
        """The numbers of each step's first month, and those of its last."""
        if self.bounds is None or not self.has_month_bounds or self.months_per_step == 1:
            months = months_of(self.middles, self.calendar)
            return months, months
        drawn_in = self.bounds + np.array([_INSIDE_BOUNDS, -_INSIDE_BOUNDS])
        first, last = months_of(drawn_in, self.calendar).T
        return first, last

    @cached_property
    def months(self) -> Indices:
        """The month that each step is filed under: its last, or its middle one if over a year."""
        if self.months_per_step > 12:
            return months_of(self.middles, self.calendar)
        return self.month_range[1]

    @property
    def cadence(self) -> str:
        """How often the steps come, in words, as "monthly" or "6-hourly"."""
        if self.is_scattered:
            return "scattered dates"
        if months := self.months_per_step:
            return {1: "monthly", 12: "annual"}.get(months, f"{months}-monthly")
        if not self.interval:
            return "one date"
        if self.interval < SHORTEST_DAY:
            return f"{24 * self.interval:.3g}-hourly"
        return "daily" if self.interval < LONGEST_DAY else f"{self.interval:.3g}-daily"

    @property
    def span(self) -> str:
        """The record's first and last months, in words, as "Jan 2009 to Dec 2011"."""
        first_months, last_months = self.month_range
        first = month_label(first_months.min() - 12 * self.earlier_years)
        last = month_label(last_months.max())
        return first if first == last else f"{first} to {last}"
