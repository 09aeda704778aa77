"""Name a period, and fit its name and bounds to the data that it holds."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from crugp.data.field import listing
from crugp.data.time.axis import MONTH_NAMES, Steps, day_label, month_label, month_starts, months_of

if TYPE_CHECKING:
    from crugp.data.time.periods import Period

log = logging.getLogger(__name__)


def label_of(months: Sequence[int]) -> str:
    """
    >>> label_of([24135, 24136, 24137]), label_of([24131, 24132]), label_of(range(24132, 24144))
    ('Apr–Jun 2011', 'Dec–Jan 2011', '2011')
    """
    if len(months) > 12:
        return f"{months[0] // 12}–{months[-1] // 12}"
    return f"{season_name([month % 12 + 1 for month in months])} {months[-1] // 12:04}".strip()


def season_name(months: Sequence[int]) -> str:
    names = [MONTH_NAMES[month - 1] for month in months]
    if len(months) == 12 and months[0] in (1, 12):  # models often start their year in December
        return ""
    if len(months) > 1 and all(b == a % 12 + 1 for a, b in pairwise(months)):
        return f"{names[0]}–{names[-1]}"
    return ", ".join(names)


def as_observed(
    periods: Sequence["Period"],
    steps: Steps,
    empty: Collection[int],
    min_fraction: float,
    origin: str,
) -> list["Period"]:
    """The periods without the ends that are missing everywhere, as the `empty` steps are."""
    fitted, missing = [], []
    for period in periods:
        live = np.array([step for step in period.steps.tolist() if step not in empty], np.intp)
        if (
            len(live) >= period.needed(min_fraction)
            and steps.months_per_step <= 1
            and not steps.is_scattered
        ):
            held = set(steps.months[live].tolist())
            if steps.interval:
                missing += [month for month in period.months if month not in held]
                period = _trimmed(period, steps, live)
        fitted.append(_over_years(period, steps) if steps.earlier_years else period)
    if missing:
        log.warning(
            "%s: no place has data in %s. The mean is of the other months, and so is not "
            "comparable with that of a whole period.",
            *(origin, listing(map(month_label, missing), most=8)),
        )
    return fitted


def _trimmed(period: "Period", steps: Steps, live: np.ndarray) -> "Period":
    first, last = steps.months[live].min(), steps.months[live].max()
    months = [month for month in period.months if first <= month <= last]
    start, end = period.bounds
    if len(months) < len(period.months):
        start, end = month_starts([first, last + 1], steps.calendar).tolist()
        period = replace(period, bounds=(start, end), label=label_of(months))
    if steps.months_per_step:
        return period

    times = steps.stamps[live] if steps.bounds is None else steps.bounds[live]
    low, high = float(times.min()), float(times.max())
    if max(low - start, end - high) <= 2 * steps.interval and len(live) > 1:
        return period
    if steps.bounds is None and 0.99 < steps.interval < 1.01:
        low, high = low // 1, high // 1 + 1
    is_open = high > low and (steps.bounds is not None or 0.99 < steps.interval < 1.01)
    return replace(period, bounds=(low, high), label=_days(low, high - 1e-5 * is_open, steps))


def _days(first: float, last: float, steps: Steps) -> str:
    """As 5 Jul 2020, 1–10 Jul 2020 or 20 Jun–10 Jul 2020."""
    start, end = (day_label(day, steps.calendar).split() for day in (first, last))
    shared = next(n for n in (3, 2, 1, 0) if start[3 - n :] == end[3 - n :])
    return "–".join(filter(None, [" ".join(start[: 3 - shared]), " ".join(end)]))


def _over_years(period: "Period", steps: Steps) -> "Period":
    """Stretch a period of a climatology's last year back to its first."""
    month = months_of(np.array(period.bounds[:1]), steps.calendar)
    moved = np.diff(month_starts(np.r_[month - 12 * steps.earlier_years, month], steps.calendar))
    season, _, year = period.label.rpartition(" ")
    return replace(
        period,
        bounds=(period.bounds[0] - float(moved[0]), period.bounds[1]),
        label=f"{season} {int(year) - steps.earlier_years}–{year}".strip(),
    )
