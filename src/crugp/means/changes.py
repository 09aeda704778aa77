"""What each of the `changes` means for one series: a weight for each of its steps.

Let ȳ(t) be the plain mean of the steps of the complete year t. Over n years whose middle is t̄,

    the trend per decade is   10 Σ (t − t̄) ȳ(t) / Σ (t − t̄)²,   and the mean is   Σ ȳ(t) / n.

A difference is one period's mean minus another's. So every change is a weighted sum of the steps.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from crugp.config.analysis import Analysis
from crugp.config.changes import FEWEST_TREND_YEARS, Change, YearRun
from crugp.data.field import listing
from crugp.errors import InputError
from crugp.model.geometry import Array, Index
from crugp.output.writing import in_blocks

YEARS_A_DECADE = 10
# A whole step may be shorter than the same step of other years by a leap day, but by no more.
_MOST_DAYS_SHORT = 1.5


class CompleteYears(NamedTuple):
    """A series' complete `years`, in order, and their `steps`, shaped (year, step in the year)."""

    years: Index
    steps: Index


class ResolvedChange(NamedTuple):
    """A change of one series, as Σ `weights` × the field, with a weight for each of its steps.

    The `label` names the years themselves, also where they were asked for as `1979-` or `last 10`.
    """

    label: str
    kind: Literal["trend", "difference"]
    weights: Array


def steps_by_year(observations: xr.Dataset, settings: Analysis) -> CompleteYears:
    """Return the complete years of some dated observations, with the steps of each.

    A year of a monthly series has a step for each of the `months`, and a season belongs to the year
    that it ends in. Any other series has one step a year. The year is complete if each of its steps
    has a value somewhere, and was not cut short by an end of the record.
    """
    years = observations["year"].values.astype(int)
    months = observations["month"].values
    season = settings.months if settings.monthly and settings.months else np.unique(months)
    years = years + (months > season[-1])
    usable = np.flatnonzero(_has_values(observations) & _is_whole(observations))
    found, counts = np.unique(years[usable], return_counts=True)
    complete = found[counts == len(season)]
    steps = usable[np.isin(years[usable], complete)]
    return CompleteYears(complete, steps.reshape(len(complete), len(season)))


def resolve_changes(
    changes: Sequence[Change], observations: xr.Dataset, settings: Analysis
) -> list[ResolvedChange]:
    """Return the weights of each change, or refuse one with a year that is not complete.

    Two changes that come to the same years are returned once.
    """
    if not changes:
        return []
    source = observations.attrs.get("source", "The source")
    if "year" not in observations.variables:
        raise InputError(f"{source} has no dates, so `changes` cannot apply. Drop it.")
    complete = steps_by_year(observations, settings)
    if len(complete.years) < 2:
        raise InputError(
            f"{source}: `changes` needs a series of complete years, and this analysis has "
            f"{len(complete.years)}. Set `years` to a longer range, or to `all`."
        )
    resolved = {}
    for change in changes:
        periods = [period.settled(int(complete.years[-1])) for period in change.periods]
        _check_periods(change, periods, complete.years, source)
        label = Change(*(YearRun(years[0], years[-1]) for years in periods)).label
        weights = np.zeros(observations.sizes["time"])
        by_year = _year_weights(periods, complete.years)
        weights[complete.steps] = by_year[:, None] / complete.steps.shape[1]
        resolved[label] = ResolvedChange(label, change.kind, weights)
    return list(resolved.values())


def trend_weights(years: Index) -> Array:
    """Return the weights that turn these years' means into their least-squares trend per decade.

    >>> trend_weights(np.array([2001, 2002, 2003])).tolist()
    [-5.0, 0.0, 5.0]
    """
    centred = years - years.mean()
    return YEARS_A_DECADE * centred / (centred @ centred)


def _year_weights(periods: Sequence[range], years: Index) -> Array:
    """Return the weight of each of the `years` in one period's trend, or two's difference."""
    is_inside = np.isin(years, periods[0])
    if len(periods) == 2:
        return is_inside / len(periods[0]) - np.isin(years, periods[1]) / len(periods[1])
    weights = np.zeros(len(years))
    weights[is_inside] = trend_weights(years[is_inside])
    return weights


def _check_periods(change: Change, periods: Sequence[range], complete: Index, source: str) -> None:
    """Refuse a change whose `periods`, now that their years are known, cannot give it."""
    span = f"{complete[0]}-{complete[-1]}"
    asked = f"{source}: `changes` asks for {change.label}"
    wanted = sorted(set().union(*periods))
    if wanted[0] < complete[0] or wanted[-1] > complete[-1]:
        raise InputError(
            f"{asked}, but the analysis's complete years are {span}. Choose periods within those, "
            "or widen `years` if the source has more."
        )
    if lacking := np.setdiff1d(wanted, complete).tolist():
        raise InputError(
            f"{asked}, but no place has data for all or part of "
            f"{listing(map(str, lacking), most=8)}. Choose periods without such years."
        )
    if change.kind == "trend" and len(wanted) < FEWEST_TREND_YEARS:
        raise InputError(
            f"{asked}, but a trend needs {FEWEST_TREND_YEARS} years, and the last complete one is "
            f"{complete[-1]}. Start it earlier."
        )
    if change.kind == "difference" and periods[0] == periods[1]:
        raise InputError(f"{asked}, but those are the same years. Give two different periods.")


def _has_values(observations: xr.Dataset) -> Index:
    """Say whether each step has a value at any place. A large record is read in blocks."""
    found = []
    for block in in_blocks(observations[["observed"]]):
        values = block["observed"].values
        found.append(np.isfinite(values).reshape(len(values), -1).any(axis=1))
    return np.concatenate(found)


def _is_whole(observations: xr.Dataset) -> Index:
    """Say whether each step lasts as long as the same month, season or year usually does."""
    days = np.ptp(observations["time_bnds"].values, axis=1)
    months = observations["month"].values
    usual_days = np.empty(len(days))
    for month in np.unique(months):
        usual_days[months == month] = np.median(days[months == month])
    return days >= usual_days - _MOST_DAYS_SHORT
