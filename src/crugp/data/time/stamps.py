"""What time stamps without bounds stand for, where that could be read in two ways."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from crugp.data.field import Field
from crugp.data.time.axis import MONTH_NAMES, Steps, month_starts

log = logging.getLogger(__name__)

_LONGER = re.compile(
    r"(?i)annual|yearly|year(mean|sum|m[ai][xn]|avg)|seas(on|mean|sum)|summer|winter|spring|autumn"
    r"|(?<![a-z])(ann|yr|p1y|djf|mam|jjas?|son)(?![a-z])"
)


def understood(field: Field, steps: Steps, months: Sequence[int] | None) -> Steps:
    """The steps, with bounds if they are one month of each year. `months` are those asked for."""
    if steps.has_month_bounds or len(steps) < 2:
        return steps
    days = steps.middles - month_starts(steps.months, steps.calendar)
    calendar_months = steps.months[steps.order] % 12 + 1
    if steps.months_per_step == 1 and steps.bounds is None and not days.round(3).any():
        _note_end_stamps(calendar_months[0] == 2, calendar_months[-1] == 1, field.origin)
    month = int(calendar_months[0])
    if steps.months_per_step != 12 or np.ptp(calendar_months):
        return steps

    name = MONTH_NAMES[month - 1]
    if months is None:
        words = f"{Path(field.origin).name} {field.name} {field.long_name} {field.about}"
        if _LONGER.search(words) or _marks_a_year(month, days):
            log.info(
                "%s has one step a year, in %s, and no time bounds: taking each for its year. "
                "If it is one month, set `months: %s`.",
                *(field.origin, name, name),
            )
            return steps
        log.warning(
            "%s has one step a year, in %s, and no time bounds: taking each for that month. If "
            "they are annual means, set `months: 1-12`.",
            *(field.origin, name),
        )
    elif tuple(months) != (month,):
        return steps
    bounds = month_starts(np.column_stack([steps.months, steps.months + 1]), steps.calendar)
    return Steps(steps.stamps, bounds, steps.calendar)


def _marks_a_year(month: int, days: np.ndarray) -> bool:
    """Whether the stamps are at the start, the very middle or the end of the year."""
    low, high = {1: (0, 0.99), 6: (29, 30), 7: (0.25, 2), 12: (29, 31)}.get(month, (1, 0))
    return bool(((days >= low) & (days <= high)).all())


def _note_end_stamps(starts_in_february: bool, ends_in_january: bool, origin: str) -> None:
    if starts_in_february or ends_in_january:
        log.log(
            logging.WARNING if starts_in_february and ends_in_january else logging.INFO,
            "%s: each step is taken for the month that starts at its stamp. If the stamps mark "
            "the end of a month, as CESM's do, all are a month late: add time bounds, or shift "
            "them back, as with `cdo shifttime,-1day`.",
            origin,
        )
