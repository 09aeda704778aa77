"""The compare stage: the tables of all the methods, and the differences between their maps."""

from collections.abc import Iterator
from contextlib import ExitStack

import xarray as xr

from crugp.analysis.parameter_table import parameter_table
from crugp.analysis.pipeline import Job
from crugp.analysis.sequence import HINDCAST, PREDICT
from crugp.analysis.stages.annual import changes_of
from crugp.analysis.stages.fit import setup_in_time, setup_of
from crugp.analysis.where import areas_for
from crugp.config.analysis import METHODS
from crugp.means.annual import annual_area_means, calendar_years
from crugp.means.area_tables import area_means, area_table
from crugp.means.change_sums import area_changes
from crugp.means.persistence_table import persistence_table
from crugp.output.change_datasets import area_change_table
from crugp.output.datasets import differences
from crugp.output.writing import in_blocks, open_result, write_csv, write_netcdf
from crugp.skill.tables import log_held_out, score_tables, zone_tables
from crugp.steps.reconstruction import Summaries

_UNCOMPARED = ("sd", "constraint", "observed", "members")  # Large, and so better left unread.


def run(job: Job) -> None:
    """Log how the methods scored, and write the tables that are wanted."""
    methods = job.settings.chosen_methods
    summaries = [(setup_of(job, method), job.result(PREDICT, method)) for method in methods]
    tables = score_tables(summaries)
    log_held_out(tables["scores"])
    tables |= zone_tables(summaries, job.result(HINDCAST))
    tables["parameters"] = parameter_table(summaries)
    for name, table in tables.items():
        job.write(f"{name}.csv", write_csv, table)
    if job.path("area_means.nc"):
        _write_means(job, [(setup_in_time(job, each.method), rows) for each, rows in summaries])
    job.write("differences.nc", write_netcdf, _differences(job))


def _write_means(job: Job, summaries: Summaries) -> None:
    """Write the area means, with those of each year and their changes where there are any."""
    areas = areas_for(job)
    setup, _ = summaries[0]
    if areas:
        _write_both_ways(job, "area_means", area_means(summaries, areas))
    if areas and job.settings.changes:
        changes = area_changes(summaries, areas, changes_of(job, setup))
        job.write("area_changes.nc", write_netcdf, [changes])
        job.write("area_changes.csv", write_csv, area_change_table(changes))
    has_years = bool(len(calendar_years(setup)))
    # No annual stage may have run, and the report would take an earlier run's files for ours.
    for method in METHODS:
        if not has_years:
            job.pipeline.store.discard(f"{method}_annual.nc")
        if not job.settings.changes:
            job.pipeline.store.discard(f"{method}_changes.nc")
    if not has_years:
        return
    persistences = {each.method: each.lasting.persistence for each, _ in summaries if each.lasting}
    job.write("persistence.csv", write_csv, persistence_table(persistences))
    if areas:
        _write_both_ways(job, "annual_area_means", annual_area_means(summaries, areas))


def _write_both_ways(job: Job, stem: str, means: xr.Dataset) -> None:
    job.write(f"{stem}.nc", write_netcdf, [means])
    job.write(f"{stem}.csv", write_csv, area_table(means))


def _differences(job: Job) -> Iterator[xr.Dataset]:
    """Read the methods' files side by side, and yield their differences a block at a time."""
    methods = job.settings.chosen_methods
    with ExitStack() as files:
        maps: dict[str, xr.Dataset] = {}
        for method in methods:
            path = job.path(f"{method}.nc")
            assert path is not None
            maps[method] = files.enter_context(open_result(path))
        if len(methods) == 1:
            yield differences(maps)  # It has only coordinates, so no map is read.
            return
        compared = (each.drop_vars(_UNCOMPARED, errors="ignore") for each in maps.values())
        readers = [in_blocks(each, like="estimate") for each in compared]
        for blocks in zip(*readers, strict=True):
            yield differences(dict(zip(methods, blocks, strict=True)))
