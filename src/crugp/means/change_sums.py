"""Trends and differences, as weighted sums of years' means. `changes.py` has the weights."""

from collections.abc import Iterable, Iterator

import numpy as np
import xarray as xr

from crugp.inference.mixtures import normal_half_width
from crugp.lasting.sums import YearSum
from crugp.means.areas import Area
from crugp.means.changes import ResolvedChange, steps_by_year
from crugp.means.years import YearMean, area_shares, area_years
from crugp.model.geometry import Array, Index
from crugp.output.change_datasets import ChangeStatistics, area_change_dataset
from crugp.steps.provenance import provenance
from crugp.steps.reconstruction import Summaries
from crugp.steps.setup import Setup


class ChangeSums:
    """Some `changes` at the targets or areas that have these `local_shares` of the remainder."""

    def __init__(self, changes: list[ResolvedChange], local_shares: Array) -> None:
        self._changes = changes
        self._estimates = np.zeros((len(changes), len(local_shares)))
        self._errors = [YearSum(local_shares) for _ in changes]

    def counting(self, years: Iterable[YearMean]) -> Iterator[YearMean]:
        """Add each year as it passes."""
        for year in years:
            self.add(year)
            yield year

    def add(self, year: YearMean) -> None:
        """Add the next year to the changes that it is a part of."""
        for change, estimate, errors in zip(
            self._changes, self._estimates, self._errors, strict=True
        ):
            if weight := change.weights[year.steps].sum():
                estimate += weight * year.estimate
                errors.add(weight, year.errors, year.in_time)

    def statistics(self, level: float) -> ChangeStatistics:
        """The changes of the years added so far, with normal intervals that hold `level`."""
        sd = np.array([errors.sd() for errors in self._errors])
        half_width = normal_half_width(sd, level)
        estimate = self._estimates
        return ChangeStatistics(estimate, sd, estimate - half_width, estimate + half_width)


def years_in(changes: list[ResolvedChange], setup: Setup) -> Index:
    """The years that any of the changes has a weight in, as steps shaped (year, step in year)."""
    if not changes:
        return np.empty((0, 1), int)
    _, years = steps_by_year(setup.observations, setup.settings)
    is_weighted = np.any([change.weights for change in changes], axis=0)
    return years[is_weighted[years].any(1)]


def area_changes(
    summaries: Summaries, areas: dict[str, Area], changes: list[ResolvedChange]
) -> xr.Dataset:
    """What `area_changes.nc` holds, from each method's monthly or yearly area means."""
    setup, _ = summaries[0]
    years = years_in(changes, setup)
    by_method = {}
    for own, summary in summaries:
        local_shares = area_shares(own, areas)
        sums = ChangeSums(changes, local_shares)
        for year in area_years(own, summary, local_shares, years):
            sums.add(year)
        by_method[own.method] = sums.statistics(setup.settings.level)
    return area_change_dataset(
        by_method,
        changes,
        share_mapped={name: area.share_mapped for name, area in areas.items()},
        observations=setup.observations,
        settings=setup.settings,
        origin=provenance(setup.observations, setup.settings),
    )
