"""Which values a hindcast hides, and the table of its scores.

A hindcast gives the *tested* years the gaps of as many *earlier* years, month by month.
"""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.errors import InputError
from crugp.model.geometry import Index
from crugp.skill.hindcast_scores import gap_scores
from crugp.skill.region_scores import RegionScores
from crugp.skill.zone_tables import ScoredScheme, groups, table_of
from crugp.steps.periods import periods_of

log = logging.getLogger(__name__)

FirstAndLastYear = tuple[int, int]


class Hindcast(NamedTuple):
    """What a hindcast found.

    Attributes
    ----------
    tested, earlier
        The years that were tested, and those whose coverage they were given.
    trials
        Each method's tallies.
    covariance
        The `covariance` setting of those trials.
    yardsticks
        The tallies of the stationary model, to set beside a learned one's. There may be none.
    regions
        The scores of the second run, which removes regions. There are none if it was not made.
    """

    tested: FirstAndLastYear
    earlier: FirstAndLastYear
    trials: list[ScoredScheme]
    covariance: str
    yardsticks: list[ScoredScheme]
    regions: list[RegionScores]

    def table(self) -> pd.DataFrame:
        """What `hindcast.csv` holds."""
        parts = [_scores(trial, self.covariance) for trial in self.trials]
        parts += [_scores(trial, "stationary") for trial in self.yardsticks]
        table = pd.concat(parts, ignore_index=True)
        return table.assign(years=span(self.tested), coverage_years=span(self.earlier))


def hide(record: xr.Dataset, settings: Analysis) -> tuple[Index, xr.Dataset, xr.Dataset]:
    """Hide from each tested step the places that its earlier partner lacks.

    Returns the steps that have a partner, the record without the hidden values, and a copy of the
    record with only those values.
    """
    assert settings.hindcast
    (first_tested, last_tested), (first_earlier, _) = settings.hindcast
    last_month = settings.months[-1] if settings.months else 12
    dates = []
    for period in periods_of(record):
        assert period.year is not None
        # The months of a season belong to the year that it ends in.
        year = period.year + 1 if period.month > last_month else period.year
        dates.append((year, period.month))
    step_of_date = {date: step for step, date in enumerate(dates)}

    own_steps = np.arange(len(dates))
    partners = own_steps.copy()
    for step, (year, month) in enumerate(dates):
        if first_tested <= year <= last_tested:
            partners[step] = step_of_date.get((year - first_tested + first_earlier, month), step)
    observed = record["observed"]
    partner_has_value = observed.variable[partners].notnull()
    seen = record.assign(observed=observed.where(partner_has_value))
    hidden = record.assign(observed=observed.where(~partner_has_value))
    return np.flatnonzero(partners != own_steps), seen, hidden


def touched_years(settings: Analysis) -> range:
    """The years of the steps that may hold hidden values.

    They are the tested years, and the year before if a monthly series starts in it, as DJF does.
    """
    assert settings.hindcast
    (first, last), _ = settings.hindcast
    months = settings.months
    if settings.monthly and months and max(months) > months[-1]:
        first -= 1
    return range(first, last + 1)


def baseline_outside(settings: Analysis) -> FirstAndLastYear | None:
    """The baseline's longer part outside the tested years, so that no normal has a hidden value."""
    if settings.baseline is None:
        return None
    start, end = settings.baseline
    tested = touched_years(settings)
    if end < tested[0] or start > tested[-1]:
        return settings.baseline
    before = (start, tested[0] - 1)
    after = (tested[-1] + 1, end)
    first, last = max(before, after, key=lambda part: part[1] - part[0])
    if first > last:
        raise InputError(
            f"`baseline` {span(settings.baseline)} lies within the years that `hindcast` tests, so "
            "its normals would hold the hidden values. Test other years, or widen the baseline."
        )
    log.info("hindcast: the baseline is %d–%d, to leave out the tested years.", first, last)
    return first, last


def check_split(
    seen: xr.Dataset, hidden: xr.Dataset, tested: FirstAndLastYear, earlier: FirstAndLastYear
) -> None:
    """Refuse a hindcast that hides none of the tested steps' values, or all of them."""
    start = f"{seen.attrs['source']}: `hindcast` "
    if not hidden["observed"].count():
        raise InputError(
            f"{start}hides nothing, as no place has a value in {span(tested)} that had none in "
            f"{span(earlier)}. Choose earlier years with more gaps, or use `thin`."
        )
    if not seen["observed"].count():
        raise InputError(
            f"{start}hides everything, as no place with a value in {span(tested)} had one in "
            f"{span(earlier)}. Choose years with more data, or set `grid` if the places move."
        )


def span(years: FirstAndLastYear) -> str:
    """Write a range of years as the settings take it.

    >>> span((1981, 1990)), span((1981, 1981))
    ('1981-1990', '1981')
    """
    first, last = years
    return str(first) if first == last else f"{first}-{last}"


def _scores(trial: ScoredScheme, covariance: str) -> pd.DataFrame:
    """A trial's scores by zone and season, with those of its gap means."""
    table = table_of("zone_scores", [trial]).drop(columns="scheme")
    table.insert(1, "covariance", covariance)
    gaps = [gap_scores(trial.sums, group.zones, group.steps) for group in groups(trial)]
    return table.join(pd.DataFrame(gaps))
