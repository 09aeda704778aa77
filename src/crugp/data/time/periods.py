"""Turn `years`, `months` and `monthly` into the groups of steps to average."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from crugp.config.data import DataSettings
from crugp.config.spellings import EVERY_YEAR
from crugp.data.field import Field
from crugp.data.space.places import Indices
from crugp.data.time.axis import Steps, month_label, month_starts
from crugp.data.time.period_labels import label_of, season_name
from crugp.data.time.stamps import understood
from crugp.errors import InputError

log = logging.getLogger(__name__)

_MOST_EMPTY_STEPS = 400  # how far to look for data from each end of a record


@dataclass(frozen=True)
class Period:
    """One field of the result. A complete record would have `expected` steps in it."""

    year: int
    month: int  # 0 unless the result is monthly
    steps: Indices
    expected: int
    bounds: tuple[float, float]
    label: str
    months: tuple[int, ...] = ()

    def needed(self, min_fraction: float) -> int:
        return max(math.ceil(min_fraction * self.expected - 1e-9), 1)


TIMELESS = Period(0, 0, np.zeros(1, np.intp), 1, (0.0, 0.0), "")


class Season:
    """Some months of every year, over the steps of one record."""

    def __init__(self, steps: Steps, months: Sequence[int]) -> None:
        self.steps, self.months = steps, tuple(months)
        self._sorted_months = steps.months[steps.order]

    def month_numbers(self, year: int) -> list[int]:
        """A season belongs to the year it ends in."""
        return [12 * (year - (month > self.months[-1])) + month - 1 for month in self.months]

    def steps_in(self, months: Sequence[int]) -> Indices:
        starts = np.searchsorted(self._sorted_months, months, side="left")
        stops = np.searchsorted(self._sorted_months, months, side="right")
        return np.concatenate([self.steps.order[a:b] for a, b in zip(starts, stops, strict=True)])

    def year_range(self) -> tuple[int, int]:
        months = self._sorted_months
        last_is_early = months[-1] % 12 + 1 in self.months and months[-1] % 12 >= self.months[-1]
        return int(months[0] // 12), int(months[-1] // 12 + last_is_early)

    def periods(self, years: range, monthly: bool, within: "Season | None" = None) -> list[Period]:
        """A monthly series stops at the ends of this record, or of the one it lies `within`."""
        months = np.array([self.month_numbers(year) for year in years])
        if monthly:
            first, last = (within or self)._sorted_months[[0, -1]]
            held = months[(first <= months) & (months <= last)]
            months = (held if held.size else months).reshape(-1, 1)
        edges = month_starts(np.stack([months, months + 1], axis=-1), self.steps.calendar)
        return [self._period(*pair, monthly) for pair in zip(months, edges, strict=True)]

    def _period(self, months: Indices, edges: np.ndarray, monthly: bool) -> Period:
        steps, chosen = self.steps, self.steps_in(months.tolist())
        bounds = edges.min(), edges.max()
        first, last = months.min(), months.max()
        if steps.months_per_step > 1 and steps.has_month_bounds and len(chosen):
            assert steps.bounds is not None
            bounds = steps.bounds[chosen].min(), steps.bounds[chosen].max()
            first, last = steps.month_range[0][chosen].min(), steps.month_range[1][chosen].max()
            months = np.arange(first, last + 1)
        year = int(steps.months[chosen[-1]] if len(chosen) and last - first > 11 else last) // 12
        expected = max(len(chosen), self._expected(len(edges), np.diff(edges).sum()))
        return Period(
            year,
            int(last % 12 + 1) if monthly else 0,
            chosen,
            1 if steps.is_scattered else expected,
            (float(bounds[0]), float(bounds[1])),
            label_of(months.tolist()),
            tuple(months.tolist()),
        )

    def _expected(self, months: int, days: float) -> int:
        if self.steps.months_per_step >= 12:
            return 1
        if self.steps.months_per_step > 1:
            return max(len(set(self._sorted_months % 12 + 1) & set(self.months)), 1)
        if self.steps.months_per_step:
            return months
        return max(int(days / self.steps.interval + 0.01), 1) if self.steps.interval else 1


@dataclass(frozen=True)
class Plan:
    periods: list[Period]
    season: Season | None
    years: range


def plan_periods(field: Field, settings: DataSettings, has_data: Callable[[int], bool]) -> Plan:
    """`has_data(step)` lets the default year skip the empty steps that pad some files."""
    steps = field.steps
    if steps is None:
        for key in ("years", "months", "monthly", "baseline"):
            if getattr(settings, key):
                raise InputError(f"{field.origin} has no dates, so `{key}` cannot apply. Drop it.")
        return Plan([TIMELESS], None, range(0))

    steps = understood(field, steps, settings.months)
    _check_steps(steps, settings, field.origin)
    if steps.earlier_years:
        settings = _for_climatology(steps, settings, field.origin)
    is_closed = settings.years and settings.years[1] != EVERY_YEAR[1]
    live = steps.order if is_closed else _without_empty_ends(steps.order, has_data)
    season = Season(steps, settings.months or _months_held(steps, live))
    if settings.years:
        first, last = settings.years if is_closed else _to_the_end(settings.years[0], season, live)
        check_years((first, last), season, "years", field.origin)
    else:
        first = last = _default_year(season, live, settings.months is not None, field.origin)
        if not settings.months:
            in_year = live[steps.months[live] // 12 == last]
            season = Season(steps, _months_held(steps, in_year))
    years = range(first, last + 1)
    periods = season.periods(years, settings.monthly)

    is_whole_record = not settings.years or np.ptp(steps.months // 12) == 0
    if is_whole_record and not settings.months and not settings.monthly:
        periods = [_as_recorded(periods[0], steps)]
    check_once(np.concatenate([period.steps for period in periods]), steps, field.origin)
    return Plan(periods, season, years)


def _to_the_end(first: int, season: Season, live: Indices) -> tuple[int, int]:
    """From a year, or from the record's first, to the last that has data."""
    months = season.steps.months[live]
    months = months[np.isin(months % 12 + 1, season.months)] if len(season.months) < 12 else months
    start, stop = season.year_range()
    if months.size and season.steps.months_per_step <= 1:
        years = months // 12 + (months % 12 >= season.months[-1])
        start, stop = int(years.min()), int(years.max())
    first = start if first == EVERY_YEAR[0] else first
    return first, max(first, stop)


def check_once(used: Indices, steps: Steps, origin: str) -> None:
    """Files may overlap, but not in the steps that are read."""
    middles, counts = np.unique(steps.middles[used], return_counts=True)
    if (counts > 1).any():
        month = steps.months[np.argmax(steps.middles == middles[counts > 1][0])]
        raise InputError(
            f"{origin}: a time step in {month_label(month)} comes twice. Give files that do not "
            "overlap, and one ensemble member at a time."
        )


def check_years(years: tuple[int, int], season: Season, key: str, origin: str) -> None:
    first, last = season.year_range()
    if years[0] < first or years[1] > last:
        asked, held = ("–".join(map(str, dict.fromkeys(pair))) for pair in (years, (first, last)))
        raise InputError(
            f"{origin}: `{key}` {asked} is outside the record, which runs from "
            f"{season.steps.span}. Choose within {held}."
        )


def _check_steps(steps: Steps, settings: DataSettings, origin: str) -> None:
    if steps.months_per_step == 1 and len(np.unique(steps.months)) < len(np.unique(steps.middles)):
        log.warning("%s: some months hold two monthly steps. Check its time axis.", origin)
    if not steps.interval and len(settings.months or ()) > 1:
        log.warning("%s has one date, which is taken to stand for all the `months`.", origin)
    if steps.months_per_step <= 1:
        return
    if settings.monthly:
        raise InputError(f"{origin}: its steps are {steps.cadence}. Drop `monthly`.")
    if not settings.months:
        return
    wanted = set(settings.months)
    if steps.has_month_bounds:
        pairs = set(zip(*steps.month_range, strict=True))
        spans = [{month % 12 + 1 for month in range(a, b + 1)} for a, b in pairs]
        fits = set().union(*(span for span in spans if span & wanted)) == wanted
    else:
        stamped = wanted & set(steps.months % 12 + 1)
        fits = len(stamped) * steps.months_per_step == len(wanted) or stamped == wanted
        if fits:
            log.warning("%s has no time bounds: taking its steps by their stamps' months.", origin)
    if not fits:
        raise InputError(
            f"{origin}: its steps are {steps.cadence}, and do not make up the `months` asked "
            "for. Drop `months`, or use monthly data."
        )


def _without_empty_ends(order: Indices, has_data: Callable[[int], bool]) -> Indices:
    def empty_run(steps: Indices) -> int:
        return next((i for i, step in enumerate(steps[:_MOST_EMPTY_STEPS]) if has_data(step)), 0)

    return (
        order if len(order) == 1 else order[empty_run(order) : len(order) - empty_run(order[::-1])]
    )


def _months_held(steps: Steps, chosen: Indices) -> list[int]:
    """The calendar months that "every step of the year" means for this record."""
    if steps.months_per_step > 1:
        return list(range(1, 13))
    return (np.unique(steps.months[chosen] % 12) + 1).tolist()


def _default_year(season: Season, live: Indices, months_are_set: bool, origin: str) -> int:
    first, last = season.year_range()
    is_live = np.isin(np.arange(len(season.steps)), live)
    shares = {}
    for year in range(last, first - 1, -1):
        (period,) = season.periods(range(year, year + 1), monthly=False)
        shares[year] = is_live[period.steps].sum() / period.expected
        if shares[year] >= 1:
            if first < last:
                log.info("Using %d, the last complete year; set `years` for another.", year)
            return year
    year = max(shares, key=shares.__getitem__)
    if first < last:
        part = "season" if months_are_set else "year"
        log.warning("%s has no complete %s. Using the fullest, %d.", origin, part, year)
    return year


def _as_recorded(period: Period, steps: Steps) -> Period:
    """With no months asked for, a short record is complete as it stands."""
    chosen, bounds = period.steps, period.bounds
    if not steps.months_per_step and len(chosen) == 1:
        times = steps.stamps[chosen] if steps.bounds is None else steps.bounds[chosen]
        bounds = float(times.min()), float(times.max())
    return replace(period, expected=1 if steps.is_scattered else max(len(chosen), 1), bounds=bounds)


def _for_climatology(steps: Steps, settings: DataSettings, origin: str) -> DataSettings:
    """A climatology is filed under its last year, and answers to all of its years."""
    if settings.baseline:
        raise InputError(f"{origin} is a climatology, of {steps.span}. Drop `baseline`.")
    last = int(steps.months.max() // 12)
    first = last - steps.earlier_years
    if settings.years and first <= settings.years[0] <= settings.years[1] <= last:
        return settings.model_copy(update={"years": (last, last)})
    return settings


def series_label(periods: list[Period], season: Season | None, monthly: bool) -> str:
    if len(periods) == 1 or season is None:
        return periods[0].label
    first = periods[0].year + (monthly and periods[0].month > season.months[-1])
    first -= season.steps.earlier_years
    years = "–".join(map(str, dict.fromkeys([first, periods[-1].year])))
    return f"{season_name(season.months)} {years}".strip()
