"""Decide what time stamps without bounds stand for, where they could be read in two ways."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from crugp.data.field import Field
from crugp.data.space.places import Floats, Indices
from crugp.data.time.axis import MONTH_NAMES, Steps, month_starts

log = logging.getLogger(__name__)

# Words with which a file says that each of its steps is longer than a month.
_LONGER_THAN_A_MONTH = re.compile(
    r"(?i)annual|yearly|year(mean|sum|m[ai][xn]|avg)|seas(on|mean|sum)|summer|winter|spring|autumn"
    r"|(?<![a-z])(ann|yr|p1y|djf|mam|jjas?|son)(?![a-z])"
)
# Where annual means are stamped: by calendar month, the least and most days since its start.
# Midnight on 1 July is left out, as that is also how a series of Julys is stamped.
_STAMPS_OF_A_YEAR = {
    1: (0, 0.99),  # The year's start.
    6: (29, 30),  # Its middle.
    7: (0.25, 2),
    12: (29, 31),  # Its end.
}


def interpret_stamps(field: Field, steps: Steps, months: Sequence[int] | None) -> Steps:
    """Return the steps, with a month's bounds if each stands for one month of its year.

    One stamp a year, always in July, may mark annual means or Julys. The `months` asked for decide
    if there are any, and otherwise the file's words and the stamps' days do.
    """
    if steps.has_month_bounds or len(steps) < 2:
        return steps
    days_into_month = steps.middles - month_starts(steps.months, steps.calendar)
    calendar_months = steps.months[steps.order] % 12 + 1
    if steps.months_per_step == 1 and steps.bounds is None and not days_into_month.round(3).any():
        _note_possible_end_stamps(calendar_months, field.origin)
    if steps.months_per_step != 12 or np.ptp(calendar_months):
        return steps

    month = int(calendar_months[0])
    if months is None:
        is_one_month = _guess_one_month(field, month, days_into_month)
    else:
        is_one_month = tuple(months) == (month,)
    if not is_one_month:
        return steps
    bounds = month_starts(np.column_stack([steps.months, steps.months + 1]), steps.calendar)
    return Steps(steps.stamps, bounds, steps.calendar)


def _guess_one_month(field: Field, month: int, days_into_month: Floats) -> bool:
    """Guess whether yearly stamps in `month` stand for that month alone, and log the guess."""
    name = MONTH_NAMES[month - 1]
    words = f"{Path(field.origin).name} {field.name} {field.long_name} {field.about}"
    if _LONGER_THAN_A_MONTH.search(words) or _marks_a_year(month, days_into_month):
        log.info(
            "%s has one step a year, in %s, and no time bounds: taking each for its year. "
            "If it is one month, set `months: %s`.",
            field.origin,
            name,
            name,
        )
        return False
    log.warning(
        "%s has one step a year, in %s, and no time bounds: taking each for that month. If "
        "they are annual means, set `months: 1-12`.",
        field.origin,
        name,
    )
    return True


def _marks_a_year(month: int, days_into_month: Floats) -> bool:
    """Return whether the stamps are all at the start, the very middle or the end of the year."""
    if month not in _STAMPS_OF_A_YEAR:
        return False
    least, most = _STAMPS_OF_A_YEAR[month]
    return bool(((days_into_month >= least) & (days_into_month <= most)).all())


def _note_possible_end_stamps(calendar_months: Indices, origin: str) -> None:
    """Say if monthly stamps at midnight on the 1st may mark the end of the month before.

    Whole years that are stamped so run from a February to a January.
    """
    starts_in_february = calendar_months[0] == 2
    ends_in_january = calendar_months[-1] == 1
    if starts_in_february or ends_in_january:
        log.log(
            logging.WARNING if starts_in_february and ends_in_january else logging.INFO,
            "%s: each step is taken for the month that starts at its stamp. If the stamps mark "
            "the end of a month, as CESM's do, all are a month late: add time bounds, or shift "
            "them back, as with `cdo shifttime,-1day`.",
            origin,
        )
