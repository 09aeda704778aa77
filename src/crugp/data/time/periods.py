"""Periods: the groups of a record's steps that are each averaged into one field."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from crugp.data.space.places import Floats, Indices
from crugp.data.time.axis import Steps, month_label, month_starts
from crugp.data.time.period_labels import label_of, season_name
from crugp.errors import InputError


@dataclass(frozen=True)
class Period:
    """The stretch of time that one field of the result stands for."""

    year: int  # The year in which it ends.
    month: int  # From 1 to 12 if the result is monthly, and otherwise 0.
    steps: Indices  # The positions, in the source, of the steps that lie in it.
    expected: int  # How many steps a complete record would have in it.
    bounds: tuple[float, float]  # Its start and end, in days since 1850.
    label: str
    months: tuple[int, ...] = ()  # Its months, numbered as `Steps.months` are.

    def needed(self, min_fraction: float) -> int:
        """Return how many steps a place must have, for its mean over this period to count."""
        # The slack keeps rounding from turning a whole number of steps into one more.
        return max(math.ceil(min_fraction * self.expected - 1e-9), 1)


# The one period of a field that has no date.
TIMELESS = Period(
    year=0, month=0, steps=np.zeros(1, np.intp), expected=1, bounds=(0.0, 0.0), label=""
)


class Season:
    """Some calendar months of every year, over the steps of one record.

    The `months` run from 1 to 12, in the order of the season, as (12, 1, 2). A season belongs to
    the year that it ends in.
    """

    def __init__(self, steps: Steps, months: Sequence[int]) -> None:
        self.steps = steps
        self.months = tuple(months)
        self._sorted_months = steps.months[steps.order]

    def month_numbers(self, year: int) -> list[int]:
        """Return the months of one year's season, numbered as `Steps.months` are."""
        numbers = []
        for month in self.months:
            own_year = year - 1 if month > self.months[-1] else year
            numbers.append(12 * own_year + month - 1)
        return numbers

    def steps_in(self, months: Sequence[int]) -> Indices:
        """Return the positions in the source of the steps filed under these month numbers."""
        starts = np.searchsorted(self._sorted_months, months, side="left")
        stops = np.searchsorted(self._sorted_months, months, side="right")
        runs = [self.steps.order[start:stop] for start, stop in zip(starts, stops, strict=True)]
        return np.concatenate(runs)

    def year_range(self) -> tuple[int, int]:
        """Return the record's first year, and the last year whose season it reaches."""
        first_year = int(self._sorted_months[0] // 12)
        last_year = int(self._sorted_months[-1] // 12)
        last_month = self._sorted_months[-1] % 12 + 1
        if last_month in self.months and last_month > self.months[-1]:
            last_year += 1  # As when a December starts the next year's winter.
        return first_year, last_year

    def periods(self, years: range, monthly: bool, within: "Season | None" = None) -> list[Period]:
        """Return a period for each year's season, or for each of its months if `monthly`.

        A monthly series stops at the ends of this record, or of the one that it lies `within`.
        """
        # Each row holds the months of one period.
        months = np.array([self.month_numbers(year) for year in years])
        if monthly:
            first, last = (within or self)._sorted_months[[0, -1]]
            held = months[(first <= months) & (months <= last)]
            months = (held if held.size else months).reshape(-1, 1)
        edges = month_starts(np.stack([months, months + 1], axis=-1), self.steps.calendar)
        return [
            self._period(own_months, own_edges, monthly)
            for own_months, own_edges in zip(months, edges, strict=True)
        ]

    def _period(self, months: Indices, edges: Floats, monthly: bool) -> Period:
        """Return the period of some months. `edges` has a row for each: its start and its end."""
        steps = self.steps
        chosen = self.steps_in(months.tolist())
        start = edges.min()
        end = edges.max()
        if steps.months_per_step > 1 and steps.has_month_bounds and len(chosen):
            # Seasonal or annual steps cannot be split, so the period is whatever they span.
            assert steps.bounds is not None
            start = steps.bounds[chosen].min()
            end = steps.bounds[chosen].max()
            first_months, last_months = steps.month_range
            months = np.arange(first_months[chosen].min(), last_months[chosen].max() + 1)
        spans_years = len(chosen) > 0 and np.ptp(months) > 11
        filed_under = steps.months[chosen[-1]] if spans_years else months.max()
        expected = max(len(chosen), self._expected_steps(len(edges), np.diff(edges).sum()))
        return Period(
            year=int(filed_under) // 12,
            month=int(months.max() % 12 + 1) if monthly else 0,
            steps=chosen,
            expected=1 if steps.is_scattered else expected,
            bounds=(float(start), float(end)),
            label=label_of(months.tolist()),
            months=tuple(months.tolist()),
        )

    def _expected_steps(self, months: int, days: float) -> int:
        """Return how many steps a complete record has in a period of so many months and days."""
        if self.steps.months_per_step >= 12:
            return 1
        if self.steps.months_per_step > 1:
            return max(len(set(self._sorted_months % 12 + 1) & set(self.months)), 1)
        if self.steps.months_per_step:
            return months
        # The hundredth keeps an interval that was rounded up from losing a step.
        return max(int(days / self.steps.interval + 0.01), 1) if self.steps.interval else 1


def check_once(used: Indices, steps: Steps, origin: str) -> None:
    """Refuse a time that comes twice among the `used` steps. Files may overlap in the others."""
    middles, counts = np.unique(steps.middles[used], return_counts=True)
    if (counts > 1).any():
        month = steps.months[np.argmax(steps.middles == middles[counts > 1][0])]
        raise InputError(
            f"{origin}: a time step in {month_label(month)} comes twice. Give files that do not "
            "overlap, and one ensemble member at a time."
        )


def check_years(years: tuple[int, int], season: Season, key: str, origin: str) -> None:
    """Refuse years that reach outside the record. `key` is the setting that gave them."""
    first, last = season.year_range()
    if years[0] < first or years[1] > last:
        raise InputError(
            f"{origin}: `{key}` {_years_text(*years)} is outside the record, which runs from "
            f"{season.steps.span}. Choose within {_years_text(first, last)}."
        )


def series_label(periods: list[Period], season: Season | None, monthly: bool) -> str:
    """Return one name for all the periods, as "Dec–Feb 2009–2011"."""
    if len(periods) == 1 or season is None:
        return periods[0].label
    first_year = periods[0].year - season.steps.earlier_years
    if monthly and periods[0].month > season.months[-1]:
        first_year += 1  # That month belongs to the season that ends in the next year.
    return f"{season_name(season.months)} {_years_text(first_year, periods[-1].year)}".strip()


def _years_text(first: int, last: int) -> str:
    return str(first) if first == last else f"{first}–{last}"
