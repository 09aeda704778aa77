"""Turn `years`, `months` and `monthly` into the periods to average a field over.

A step is "live" unless it is one of the empty steps with which some files pad their ends.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from crugp.config.data import DataSettings
from crugp.config.spellings import EVERY_YEAR
from crugp.data.assemble.stamps import interpret_stamps
from crugp.data.field import Field
from crugp.data.space.places import Indices
from crugp.data.time.axis import Steps
from crugp.data.time.periods import TIMELESS, Period, Season, check_once, check_years
from crugp.errors import InputError

log = logging.getLogger(__name__)

# How far to look for data from each end of a record. Each step looked at is a read, so this
# covers a year's padding of daily steps, and does not read an empty record through.
_MOST_EMPTY_STEPS = 400


@dataclass(frozen=True)
class Plan:
    """The periods to make, and the season and years that they come from.

    A field without dates has one period, no season and no years.
    """

    periods: list[Period]
    season: Season | None
    years: range


def plan_periods(field: Field, settings: DataSettings, has_data: Callable[[int], bool]) -> Plan:
    """Return the periods that the settings ask of a field, or refuse those that it cannot give.

    `has_data(step)` lets a default or open-ended choice of years skip the steps that are not live.
    """
    if field.steps is None:
        for key in ("years", "months", "monthly", "baseline"):
            if getattr(settings, key):
                raise InputError(f"{field.origin} has no dates, so `{key}` cannot apply. Drop it.")
        return Plan([TIMELESS], season=None, years=range(0))

    steps = interpret_stamps(field, field.steps, settings.months)
    _check_steps(steps, settings, field.origin)
    if steps.earlier_years:
        settings = _for_climatology(steps, settings, field.origin)
    season, years = _season_and_years(steps, settings, has_data, field.origin)
    periods = season.periods(years, settings.monthly)

    is_whole_record = not settings.years or np.ptp(steps.months // 12) == 0
    if is_whole_record and not settings.months and not settings.monthly:
        periods = [_as_recorded(periods[0], steps)]
    check_once(np.concatenate([period.steps for period in periods]), steps, field.origin)
    return Plan(periods, season, years)


def _season_and_years(
    steps: Steps, settings: DataSettings, has_data: Callable[[int], bool], origin: str
) -> tuple[Season, range]:
    """Return the season and years to map, with the record filling in what the settings leave."""
    has_last_year = settings.years and settings.years[1] != EVERY_YEAR[1]
    live = steps.order if has_last_year else _live_steps(steps.order, has_data)
    season = Season(steps, settings.months or _months_held(steps, live))
    if settings.years:
        years = settings.years if has_last_year else _to_the_end(settings.years[0], season, live)
        check_years(years, season, "years", origin)
        return season, range(years[0], years[1] + 1)

    year = _default_year(season, live, settings.months is not None, origin)
    if not settings.months:
        in_year = live[steps.months[live] // 12 == year]
        season = Season(steps, _months_held(steps, in_year))
    return season, range(year, year + 1)


def _to_the_end(first: int, season: Season, live: Indices) -> tuple[int, int]:
    """Return the years from `first` to the last whose season has data.

    If `first` stands for every year, they start with the first whose season has data.
    """
    months = season.steps.months[live]
    months = months[np.isin(months % 12 + 1, season.months)]
    earliest, latest = season.year_range()
    if months.size and season.steps.months_per_step <= 1:
        is_in_next_years_season = months % 12 + 1 > season.months[-1]
        years = months // 12 + is_in_next_years_season
        earliest = int(years.min())
        latest = int(years.max())
    if first == EVERY_YEAR[0]:
        first = earliest
    return first, max(first, latest)


def _check_steps(steps: Steps, settings: DataSettings, origin: str) -> None:
    """Refuse `monthly` or `months` that the steps are too long for, and warn of doubtful steps."""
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
    if not _steps_make_up(steps, settings.months):
        raise InputError(
            f"{origin}: its steps are {steps.cadence}, and do not make up the `months` asked "
            "for. Drop `months`, or use monthly data."
        )
    if not steps.has_month_bounds:
        log.warning("%s has no time bounds: taking its steps by their stamps' months.", origin)


def _steps_make_up(steps: Steps, months: Sequence[int]) -> bool:
    """Return whether whole steps, each of several months, cover just these calendar months."""
    wanted = set(months)
    if not steps.has_month_bounds:
        stamped = wanted & set(steps.months % 12 + 1)
        return len(stamped) * steps.months_per_step == len(wanted) or stamped == wanted
    covered: set[int] = set()
    for first, last in zip(*steps.month_range, strict=True):
        spanned = {month % 12 + 1 for month in range(first, last + 1)}
        if spanned & wanted:
            covered |= spanned
    return covered == wanted


def _live_steps(order: Indices, has_data: Callable[[int], bool]) -> Indices:
    """Return the steps in time order, without the empty ones at either end."""

    def leading_empty(steps: Indices) -> int:
        for count, step in enumerate(steps[:_MOST_EMPTY_STEPS]):
            if has_data(step):
                return count
        return 0

    if len(order) == 1:
        return order
    return order[leading_empty(order) : len(order) - leading_empty(order[::-1])]


def _months_held(steps: Steps, chosen: Indices) -> list[int]:
    """Return the calendar months that "every step of the year" means for the `chosen` steps."""
    if steps.months_per_step > 1:
        return list(range(1, 13))
    return (np.unique(steps.months[chosen] % 12) + 1).tolist()


def _default_year(season: Season, live: Indices, months_are_set: bool, origin: str) -> int:
    """Return the last year whose season is complete, or else the year whose season is fullest."""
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
    fullest = max(shares, key=lambda year: shares[year])
    if first < last:
        part = "season" if months_are_set else "year"
        log.warning("%s has no complete %s. Using the fullest, %d.", origin, part, fullest)
    return fullest


def _as_recorded(period: Period, steps: Steps) -> Period:
    """Return a period that is complete as it stands, for when no months were asked for."""
    chosen = period.steps
    bounds = period.bounds
    if not steps.months_per_step and len(chosen) == 1:
        times = steps.stamps[chosen] if steps.bounds is None else steps.bounds[chosen]
        bounds = float(times.min()), float(times.max())
    return replace(period, expected=1 if steps.is_scattered else max(len(chosen), 1), bounds=bounds)


def _for_climatology(steps: Steps, settings: DataSettings, origin: str) -> DataSettings:
    """Return settings that ask for a climatology's last year, if they ask for any of its years.

    Its steps are filed under that last year.
    """
    if settings.baseline:
        raise InputError(f"{origin} is a climatology, of {steps.span}. Drop `baseline`.")
    last = int(steps.months.max() // 12)
    first = last - steps.earlier_years
    if settings.years and first <= settings.years[0] <= settings.years[1] <= last:
        return settings.model_copy(update={"years": (last, last)})
    return settings
