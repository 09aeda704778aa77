"""Which values a hindcast hides, and the table of its scores."""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.errors import InputError
from crugp.model.geometry import Index
from crugp.skill.hindcast_scores import gap_scores
from crugp.skill.zone_tables import ScoredScheme, groups, table_of

log = logging.getLogger(__name__)

Years = tuple[int, int]


class Hindcast(NamedTuple):
    """The years that were tested, those whose coverage they got, and each method's tallies."""

    tested: Years
    earlier: Years
    trials: list[ScoredScheme]
    covariance: str
    yardsticks: list[ScoredScheme]  # of the stationary model, to set beside a learned one

    def table(self) -> pd.DataFrame:
        """What `hindcast.csv` holds."""
        parts = [_scores(trial, self.covariance) for trial in self.trials]
        parts += [_scores(trial, "stationary") for trial in self.yardsticks]
        table = pd.concat(parts, ignore_index=True)
        return table.assign(years=span(self.tested), coverage_years=span(self.earlier))


def hide(record: xr.Dataset, settings: Analysis) -> tuple[Index, xr.Dataset, xr.Dataset]:
    """The steps to test; the record with their earlier gaps; and only the values so hidden."""
    assert settings.hindcast
    (first, last), (earlier, _) = settings.hindcast
    year, month = record["year"].values, record["month"].values
    # A season belongs to the year that it ends in.
    year = year + (month > (settings.months or (12,))[-1])
    position = {date: k for k, date in enumerate(zip(year.tolist(), month.tolist(), strict=True))}
    partners = np.arange(len(year))
    for k in np.flatnonzero((first <= year) & (year <= last)):
        partners[k] = position.get((year[k] - first + earlier, month[k]), k)
    observed = record["observed"]
    was_seen = observed.variable[partners].notnull()
    seen, hidden = (record.assign(observed=observed.where(mask)) for mask in (was_seen, ~was_seen))
    return np.flatnonzero(partners != np.arange(len(year))), seen, hidden


def _scores(trial: ScoredScheme, covariance: str) -> pd.DataFrame:
    table = table_of("zone_scores", [trial]).drop(columns="scheme")
    table.insert(1, "covariance", covariance)
    table[["gap_mean_rmse", "gap_mean_bias", "fields", "seen"]] = pd.DataFrame(
        gap_scores(trial.sums, rows, steps) for *_, rows, steps in groups(trial)
    )
    return table


def touched_years(settings: Analysis) -> range:
    """The years that hold hidden values. Winter's months start in the year before."""
    assert settings.hindcast
    (first, last), months = settings.hindcast[0], settings.months or (1,)
    return range(first - (settings.monthly and max(months) > months[-1]), last + 1)


def baseline_outside(settings: Analysis) -> Years | None:
    """Its longer part outside the tested years, so that no hidden value is in a normal."""
    baseline, tested = settings.baseline, touched_years(settings)
    if baseline is None or baseline[1] < tested[0] or baseline[0] > tested[-1]:
        return baseline
    parts = (baseline[0], tested[0] - 1), (tested[-1] + 1, baseline[1])
    first, last = max(parts, key=lambda part: part[1] - part[0])
    if first > last:
        raise InputError(
            f"`baseline` {span(baseline)} lies within the years that `hindcast` tests, so its "
            "normals would hold the hidden values. Test other years, or widen the baseline."
        )
    log.info("hindcast: the baseline is %d–%d, to leave out the tested years.", first, last)
    return first, last


def check_split(seen: xr.Dataset, hidden: xr.Dataset, tested: Years, earlier: Years) -> None:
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


def span(years: Years) -> str:
    return "-".join(map(str, dict.fromkeys(years)))
