"""The annual stage: the map of each complete year, and the maps of `changes` over the years."""

from collections.abc import Callable, Iterable, Iterator

import xarray as xr

from crugp.analysis.pipeline import Job
from crugp.analysis.sequence import FIT, PREDICT
from crugp.analysis.stages.fit import setup_in_time, setup_of
from crugp.analysis.stages.learn import check_has_model_in_time
from crugp.analysis.where import targets_for
from crugp.means.annual import annual_maps, calendar_years
from crugp.means.change_sums import ChangeSums, years_in
from crugp.means.changes import ResolvedChange, resolve_changes
from crugp.means.years import MapYears
from crugp.output.change_datasets import ChangeStatistics, change_map_dataset
from crugp.output.writing import in_blocks, open_result, write_netcdf
from crugp.steps.provenance import provenance
from crugp.steps.reconstruction import Reconstruction
from crugp.steps.setup import Setup

# Gives the method's maps, in consecutive blocks of steps, each time that it is called.
StepMaps = Callable[[], Iterable[xr.Dataset]]


def run(job: Job) -> None:
    """Write the annual maps and the changes, in one pass over the years where they share them."""
    years = YearResults(job, lambda: _written_maps(job))
    if len(years.calendar_years):
        job.write(f"{job.method}_annual.nc", write_netcdf, years.annual_maps())
    if job.settings.changes:
        job.write(f"{job.method}_changes.nc", write_netcdf, [years.change_maps()])


def changes_of(job: Job, setup: Setup) -> list[ResolvedChange]:
    """The job's `changes`, or a refusal if the covariance cannot give them."""
    check_has_model_in_time(job.settings, job.given.learn_from)
    return resolve_changes(job.settings.changes, setup.observations, job.settings)


class YearResults:
    """What one method's `maps` give when they are summed over years."""

    def __init__(self, job: Job, maps: StepMaps) -> None:
        self._job = job
        self._maps = maps
        self._changes = changes_of(job, setup_of(job))
        # HMC's errors last as those of its kriging do, so its chains are not needed.
        self._fitted = Reconstruction(setup_in_time(job), job.result(FIT))
        self._sums: ChangeSums | None = None
        self.calendar_years = calendar_years(self._fitted.setup)

    def annual_maps(self) -> Iterator[xr.Dataset]:
        """Yield each calendar year's map. Any changes of those years are summed on the way."""
        januaries = years_in(self._changes, self._fitted.setup)[:, 0]
        are_shared = bool(self._changes) and set(januaries) <= set(self.calendar_years[:, 0])
        years = MapYears(self._fitted, targets_for(self._job), self.calendar_years, are_shared)
        means = years.of(self._maps(), self._job.runner)
        if not are_shared:
            yield from annual_maps(years, means)
            return
        sums = ChangeSums(self._changes, years.local_shares())
        yield from annual_maps(years, sums.counting(means))
        self._sums = sums

    def change_maps(self) -> xr.Dataset:
        """Return the maps of the changes."""
        setup = self._fitted.setup
        targets = targets_for(self._job)
        years = MapYears(self._fitted, targets, years_in(self._changes, setup), with_loadings=True)
        sums = self._sums
        if sums is None:
            sums = ChangeSums(self._changes, years.local_shares())
            for year in years.of(self._maps(), self._job.runner):
                sums.add(year)
        statistics = sums.statistics(setup.settings.level)
        return change_map_dataset(
            ChangeStatistics(*map(years.spread, statistics)),
            self._changes,
            targets=targets.layout,
            observations=setup.observations,
            settings=setup.settings,
            origin=provenance(setup.observations, setup.settings) | {"method": setup.method},
        )


def _written_maps(job: Job) -> Iterator[xr.Dataset]:
    """Read the predict stage's file back, a block of steps at a time."""
    job.result(PREDICT)
    path = job.path(f"{job.method}.nc")
    assert path is not None
    with open_result(path) as monthly:
        needed = monthly.drop_vars(["constraint", "observed"], errors="ignore")
        yield from in_blocks(needed, like="members" if "members" in monthly else "estimate")
