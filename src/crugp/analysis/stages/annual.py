"""The annual stage: how long errors last, and the map of each year that has all its months."""

from collections.abc import Iterator

import xarray as xr

from crugp.analysis.pipeline import Job
from crugp.analysis.sequence import FIT, PREDICT
from crugp.analysis.stages.fit import setup_of
from crugp.means.annual import annual_maps
from crugp.means.persistence import Persistence, complete_years, estimate_persistence
from crugp.output.writing import in_blocks, open_result, write_netcdf


def run(job: Job) -> Persistence | None:
    """Write the annual maps, and return the errors' persistence; or None without a whole year."""
    setup = setup_of(job)
    if not len(complete_years(setup.observations)):
        return None
    persistence = estimate_persistence(setup, job.result(FIT), job.runner)
    years = annual_maps(_monthly_maps(job), setup, persistence)
    job.write(f"{job.method}_annual.nc", write_netcdf, years)
    return persistence


def _monthly_maps(job: Job) -> Iterator[xr.Dataset]:
    """Read the predict stage's file back, a block of steps at a time."""
    job.result(PREDICT)
    path = job.path(f"{job.method}.nc")
    assert path is not None
    with open_result(path) as monthly:
        needed = monthly.drop_vars(["constraint", "observed"], errors="ignore")
        yield from in_blocks(needed, like="members" if "members" in monthly else "estimate")
