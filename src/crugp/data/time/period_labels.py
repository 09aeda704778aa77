"""The names of periods and seasons, as titles and messages show them."""

from collections.abc import Sequence
from itertools import pairwise

from crugp.data.time.axis import MONTH_NAMES, day_label


def label_of(months: Sequence[int]) -> str:
    """Return the name of a period, given its months numbered as `Steps.months` are.

    >>> label_of([24135, 24136, 24137]), label_of([24131, 24132]), label_of(range(24132, 24144))
    ('Apr–Jun 2011', 'Dec–Jan 2011', '2011')
    """
    if len(months) > 12:
        return f"{months[0] // 12}–{months[-1] // 12}"
    return f"{season_name([month % 12 + 1 for month in months])} {months[-1] // 12:04}".strip()


def season_name(months: Sequence[int]) -> str:
    """Return the name of some calendar months, as "Apr–Sep". A whole year has none."""
    names = [MONTH_NAMES[month - 1] for month in months]
    if len(months) == 12 and months[0] in (1, 12):  # Models often start their year in December.
        return ""
    is_run = all(later == earlier % 12 + 1 for earlier, later in pairwise(months))
    return f"{names[0]}–{names[-1]}" if is_run and len(months) > 1 else ", ".join(names)


def days_label(first: float, last: float, calendar: str) -> str:
    """Return the name of a run of days, which are counted from 1850.

    >>> [days_label(first, last, "360_day") for first, last in ((4, 4), (0, 9), (19, 39))]
    ['5 Jan 1850', '1–10 Jan 1850', '20 Jan–10 Feb 1850']
    """
    start = day_label(first, calendar).split()
    end = day_label(last, calendar).split()
    if start == end:
        return " ".join(end)
    # The year, and then the month, are said only once if both ends share them.
    while start[-1] == end[len(start) - 1]:
        start.pop()
    return f"{' '.join(start)}–{' '.join(end)}"
