"""`crugp interpolate`: the pipeline for one method, in one process and without Snakemake."""

import logging
from pathlib import Path

from crugp.analysis.pipeline import Pipeline
from crugp.analysis.preflight import preflight
from crugp.analysis.sequence import COMPARE, HINDCAST, LEARN, PREDICT, PREPARE
from crugp.analysis.stage import Task
from crugp.analysis.where import targets_for
from crugp.cli.output_files import OutputFiles
from crugp.config.analysis import Analysis
from crugp.execution.runner import Runner, checkpoints_beside
from crugp.output import exports
from crugp.output.writing import open_result
from crugp.steps.periods import labels_of

log = logging.getLogger(__name__)


def interpolate_file(
    settings: Analysis,
    output: Path,
    *,
    figure: Path | None,
    tables: Path | None,
    cores: int,
    scheduler: str | None,
) -> None:
    """Write the method's file, and perhaps a `figure` and a folder of `tables`."""
    exports.check_suffix(output)
    if figure:
        from crugp.output.figures.draw import check_format

        check_format(figure)
    if tables is None and (settings.boxes or settings.hindcast or settings.changes):
        tables = output.with_name(f"{output.stem}_tables")
    covariance = _place_for_covariance(settings, output)
    with (
        exports.netcdf_behind(output) as netcdf,
        Runner(cores, scheduler, checkpoints_beside(output)) as runner,
    ):
        files = OutputFiles(settings, output, netcdf, covariance, tables, figure)
        files.check()
        pipeline = Pipeline(settings, runner, files)
        preflight(pipeline)
        observations = pipeline.result(Task(PREPARE))
        periods = labels_of(observations)
        layout = targets_for(pipeline.job(PREDICT)).layout
        exports.check_fits(output, layout, len(periods), settings.members)

        pipeline.run(HINDCAST, LEARN)
        if covariance:
            log.info("wrote %s; give it as `learn_from` to use it again", covariance)
        pipeline.run(PREDICT)
        exports.export(netcdf, output, periods)
        pipeline.run(*files.wanted_stages())
        if "truth" in observations:
            pipeline.run(COMPARE)  # Scores on held-out values are logged even without tables.
        if figure:
            _draw(netcdf, figure)
    log.info("wrote %s", ", ".join(str(path) for path in (output, figure, tables) if path))


def _place_for_covariance(settings: Analysis, output: Path) -> Path | None:
    """Beside the output, unless nothing is to be learned."""
    if settings.covariance != "learned":
        return None
    from crugp.analysis.stages.learn import is_saved

    return None if is_saved(settings) else output.with_name(f"{output.stem}_covariance.nc")


def _draw(netcdf: Path, figure: Path) -> None:
    from crugp.output.figures.draw import draw_map

    with open_result(netcdf) as result:
        draw_map(result, figure)
