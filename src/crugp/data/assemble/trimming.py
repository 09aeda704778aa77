"""Fit each period's name and bounds to the data that it turned out to hold."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from crugp.data.field import listing
from crugp.data.space.places import Indices
from crugp.data.time.axis import Steps, month_label, month_starts, months_of
from crugp.data.time.period_labels import days_label, label_of
from crugp.data.time.periods import Period

log = logging.getLogger(__name__)

# Days taken off an end that is excluded, about a second, so that it falls on the last day held.
_INSTANT = 1e-5


def as_observed(
    periods: Sequence[Period],
    steps: Steps,
    empty: Collection[int],
    min_fraction: float,
    origin: str,
) -> list[Period]:
    """Return the periods without any ends in which no place has data, and warn of such months.

    `empty` holds the steps that are missing everywhere. The periods of a climatology are also
    stretched back over all of its years.
    """
    can_be_trimmed = steps.months_per_step <= 1 and not steps.is_scattered and steps.interval > 0
    fitted = []
    missing_months = []
    for period in periods:
        live = np.array([step for step in period.steps.tolist() if step not in empty], np.intp)
        if can_be_trimmed and len(live) >= period.needed(min_fraction):
            held = set(steps.months[live].tolist())
            missing_months += [month for month in period.months if month not in held]
            period = _trimmed_to_months(period, steps, live)
            if not steps.months_per_step:
                period = _trimmed_to_days(period, steps, live)
        fitted.append(_over_all_years(period, steps) if steps.earlier_years else period)
    if missing_months:
        log.warning(
            "%s: no place has data in %s. The mean is of the other months, and so is not "
            "comparable with that of a whole period.",
            origin,
            listing(map(month_label, missing_months), most=8),
        )
    return fitted


def _trimmed_to_months(period: Period, steps: Steps, live: Indices) -> Period:
    """Cut a period to run from the first month of its `live` steps to their last."""
    first = steps.months[live].min()
    last = steps.months[live].max()
    months = [month for month in period.months if first <= month <= last]
    if len(months) == len(period.months):
        return period
    start, end = month_starts([first, last + 1], steps.calendar).tolist()
    return replace(period, bounds=(start, end), label=label_of(months))


def _trimmed_to_days(period: Period, steps: Steps, live: Indices) -> Period:
    """Cut a period to the days of its `live` steps, if those stop well short of either end."""
    times = steps.stamps[live] if steps.bounds is None else steps.bounds[live]
    first = float(times.min())
    last = float(times.max())
    start, end = period.bounds
    # Stamps lie up to a step inside a complete period, so a shortfall of two steps is let pass.
    if max(first - start, end - last) <= 2 * steps.interval and len(live) > 1:
        return period
    if steps.bounds is None and steps.is_daily:
        first = first // 1
        last = last // 1 + 1
    excludes_end = last > first and (steps.bounds is not None or steps.is_daily)
    label = days_label(first, last - _INSTANT if excludes_end else last, steps.calendar)
    return replace(period, bounds=(first, last), label=label)


def _over_all_years(period: Period, steps: Steps) -> Period:
    """Stretch a period of a climatology's last year back to its first."""
    start, end = period.bounds
    month = months_of(np.array([start]), steps.calendar)[0]
    in_first_year, in_last_year = month_starts(
        [month - 12 * steps.earlier_years, month], steps.calendar
    )
    season, _, year = period.label.rpartition(" ")
    return replace(
        period,
        bounds=(start - float(in_last_year - in_first_year), end),
        label=f"{season} {int(year) - steps.earlier_years}–{year}".strip(),
    )
